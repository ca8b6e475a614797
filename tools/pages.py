"""Run the examples of the manual's pages, and renew their figures and outputs: python tasks.py figures [PAGE ...]

A page runs from top to bottom in an empty folder that has a copy of `examples`. What its parts mean:

| Part | Meaning |
| --- | --- |
| A `python` block | It is run. All of a page's blocks share their variables. |
| A `sh` block | Its `spectrajax ...` and `python examples/...` lines are run. |
| A `shell` block | Its `spectrajax ...` lines need files or a cluster of the reader's, so they are only parsed. |
| A `toml` block that starts with `# NAME.toml` | It is written to that file. |
| An `output` block | It shows what the block before it printed. |
| An image in `img/` | It shows the variable `figure` of the block before it, or the file of that block's `--plot`. |
| An image in `./img/` | It is another page's figure, and is left alone. |
"""

import argparse
import contextlib
import io
import re
import runpy
import shlex
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import matplotlib
from click.testing import CliRunner
from matplotlib import pyplot
from matplotlib.figure import Figure
from PIL import Image

from spectrajax._cli import main as command_line

ROOT = Path(__file__).resolve().parents[1]
PAGES = sorted((ROOT / "docs").rglob("*.md"))
_PART = re.compile(
    r"^```(?P<kind>\w+)\n(?P<text>.*?)^```$|^!\[[^\]]*\]\((?P<image>(?:\.\./)?img/[\w.]+)\)$", re.DOTALL | re.MULTILINE
)
_WIDTH = 1000  # pixels: a little more than the site's column has
_COLOURS = 128  # of a figure's palette, which keeps its file small


def parts(page: Path) -> list[re.Match]:
    return list(_PART.finditer(page.read_text("utf-8")))


def commands(block: str) -> Iterator[list[str]]:
    """The words of each line of a shell's block."""
    return filter(None, (shlex.split(line, comments=True) for line in block.replace("\\\n", " ").splitlines()))


def _run_command(words: list[str]) -> None:
    if words[0] == "python" and words[1].startswith("examples/"):
        runpy.run_path(words[1], run_name="__main__")
    elif words[0] == "spectrajax":
        # In this process and without the command's own cache, so that commands and Python share compiled programs.
        with mock.patch("spectrajax._cli.cache.start"):
            done = CliRunner().invoke(command_line, words[1:], catch_exceptions=False)
        if done.exit_code:
            raise RuntimeError(f"{shlex.join(words)} ended with status {done.exit_code}:\n{done.output}")
        print(done.output)


def _run_block(kind: str, text: str, name: str, variables: dict[str, Any]) -> None:
    if kind == "python":
        exec(compile(text, name, "exec"), variables)
    elif kind == "toml" and (named := re.match(r"# (\w+\.toml)\n", text)):
        Path(named[1]).write_text(text, "utf-8")
    elif kind == "sh":
        for words in commands(text):
            _run_command(words)
            if "--plot" in words:
                variables["figure"] = Path(words[words.index("--plot") + 1])
    elif kind == "shell":
        for program, command, *words in commands(text):
            if program == "spectrajax":
                command_line.commands[command].make_context(command, words)


def run(page: Path, found: list[re.Match], variables: dict[str, Any]) -> Iterator[tuple[re.Match, Any]]:
    """Run these parts in the current folder. Yields each output with its text, and each image with its figure."""
    shutil.copytree(ROOT / "examples", "examples")
    printed = io.StringIO()
    for part in found:
        if part["image"]:
            yield part, variables.pop("figure")
        elif part["kind"] == "output":
            yield part, "\n".join(map(str.rstrip, printed.getvalue().strip("\n").splitlines())) + "\n"
        else:
            with contextlib.redirect_stdout(printed := io.StringIO()):
                _run_block(part["kind"], part["text"], page.name, variables)
    pyplot.close("all")


def _save(figure: Figure | Path, path: Path) -> None:
    source: Path | io.BytesIO = figure if isinstance(figure, Path) else io.BytesIO()
    if isinstance(figure, Figure):
        figure.savefig(source, format="png", dpi=min(_WIDTH / figure.get_figwidth(), 130))
    with Image.open(source) as image:
        small = image.convert("RGB")
    small.thumbnail((_WIDTH, 4 * _WIDTH), Image.Resampling.LANCZOS)
    small.quantize(_COLOURS, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(path, optimize=True)


def renew(page: Path) -> None:
    """Run a page as far as its last figure or output, and write those."""
    found, text, growth = parts(page), page.read_text("utf-8"), 0
    while found and not (found[-1]["image"] or found[-1]["kind"] == "output"):
        found.pop()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for part, shown in run(page, found, {"__name__": "example"}):
            if part["image"]:
                _save(shown, page.parent / part["image"])
            else:
                start, end = (place + growth for place in part.span("text"))
                text, growth = text[:start] + shown + text[end:], growth + len(shown) - (end - start)
    page.write_text(text, "utf-8")


if __name__ == "__main__":
    import jax

    by_name = {page.stem: page for page in PAGES}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="PAGE", help="such as graphene; by default all pages")
    names = parser.parse_args().names or list(by_name)
    if unknown := set(names) - set(by_name):
        parser.error(f"there is no page {', '.join(sorted(unknown))}; choose from {', '.join(by_name)}")
    matplotlib.use("agg")
    for name in names:
        print(name, flush=True)
        renew(by_name[name])
        jax.clear_caches()  # the pages compile more programs than one process may keep
