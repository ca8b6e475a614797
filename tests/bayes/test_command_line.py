import numpy as np
import signals
from click.testing import CliRunner

import spectrajax as sj
from spectrajax._cli import main


def test_credible_intervals_in_the_table(tmp_path, monkeypatch):
    monkeypatch.setattr("spectrajax._cli.cache.folder", lambda: None)
    monkeypatch.chdir(tmp_path)
    np.savez("in.npz", x=signals.X, y=np.stack([signals.plain(), signals.LINE + signals.noise(1)]))
    done = CliRunner().invoke(main, "analyze in.npz --method svi -o peaks.csv --plot fit.png", catch_exceptions=False)
    assert done.exit_code == 0, done.output
    assert "spectrum 0: 1 peak; posterior means and 95% credible intervals" in done.output
    assert "spectrum 1: 0 peaks" in done.output
    row = sj.io.read_table("peaks.csv").iloc[0]
    for field, truth in zip(signals.FIELDS, (250.3, 10, 12, signals.AREA), strict=True):
        assert abs(row[field] - truth) < 3.5 * row[f"{field}_stderr"]
        assert 3.5 < (row[f"{field}_upper"] - row[f"{field}_lower"]) / row[f"{field}_stderr"] < 4.3
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
