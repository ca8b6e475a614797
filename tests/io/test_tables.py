import pandas
import pytest

import spectrajax as sj
from spectrajax._core.replace import replacing


def test_text_stays_text_and_comes_back(tmp_path):
    names = ["=1+1", "-2", "@a", "'quoted", "007", "NA", "a,b\n"]
    table = pandas.DataFrame({"file": names, "height": [-0.1] * 7})
    sj.io.write_table(table, tmp_path / "peaks.csv")
    assert pandas.read_csv(tmp_path / "peaks.csv")["file"].tolist()[:3] == ["'=1+1", "'-2", "'@a"]
    pandas.testing.assert_frame_equal(sj.io.read_table(tmp_path / "peaks.csv"), table)


def test_format_version_1_opens_and_a_later_one_is_refused(tmp_path):
    (tmp_path / "peaks.csv").write_bytes(b"file,spectrum,position,format_version\r\n'=a,0,1.5,1\r\n")
    assert sj.io.read_table(tmp_path / "peaks.csv").to_dict("records") == [
        {"file": "=a", "spectrum": 0, "position": 1.5}
    ]
    (tmp_path / "peaks.csv").write_text("position,format_version\n1.5,2\n")
    with pytest.raises(ValueError, match="later release"):
        sj.io.read_table(tmp_path / "peaks.csv")


def test_a_failed_write_leaves_the_old_file(tmp_path):
    def write_half():
        with replacing(tmp_path / "old") as stream:
            stream.write(b"half")
            raise OSError("disk full")

    (tmp_path / "old").write_text("kept")
    with pytest.raises(OSError, match="disk full"):
        write_half()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["kept"]
