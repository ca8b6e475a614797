"""The command that reruns the benchmarks."""

import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_the_page_runs_every_benchmark():
    scripts = {path.name for path in ROOT.glob("benchmarks/*.py") if "__main__" in path.read_text("utf-8")}
    pages = "".join((ROOT / "docs" / name).read_text("utf-8") for name in ("benchmarks.md", "files.md"))
    named = re.findall(r"^<!-- (\S+\.py)", pages, re.MULTILINE)
    assert set(named) == scripts - {"all.py"}


def test_the_opening_table_repeats_the_figures_of_its_sections():
    opening, *sections = (ROOT / "docs" / "benchmarks.md").read_text("utf-8").split("\n## ")
    by_anchor = {text.split("\n")[0].replace("`", "").replace(" ", "-").lower(): text for text in sections}
    rows, number = re.findall(r"^\| \[.*?\]\(#(.*?)\) \|.*?\|.*?\|(.*)", opening, re.MULTILINE), r"\d+(?:\.\d+)?"
    assert len(rows) >= 5
    for anchor, figures in rows:
        assert set(re.findall(number, figures)) <= set(re.findall(number, by_anchor[anchor])), anchor


def test_only_what_ran_through_is_rewritten(tmp_path):
    script, page = tmp_path / "one.py", tmp_path / "page.md"
    script.write_text(r"import sys; print('new \\1 \u03bb'); sys.exit(int(sys.argv[1]))")
    blocks = [f"Before {word}\n\n<!-- {script} {word} -->\nold {word}\n<!-- end -->\n" for word in ("1", "0", "DATA")]
    page.write_text("".join(blocks), "utf-8")
    done = subprocess.run([sys.executable, ROOT / "benchmarks/all.py", "--page", page], capture_output=True, text=True)
    text = page.read_text("utf-8")
    assert done.returncode == 1
    assert f"keep their old figures: {script} 1" in done.stderr
    assert text.startswith(blocks[0] + "Before 0")
    assert text.endswith(blocks[2])
    assert "new \\1 λ" in text
    assert "old 0" not in text
