"""Rerun the benchmarks, and rewrite the page of figures.

The page names each command in a comment, and that command's output replaces all up to the next `<!-- end -->`.
"""

import argparse
import functools
import multiprocessing
import os
import platform
import re
import subprocess
import sys
from pathlib import Path

import jax

from spectrajax._runtime.dispatch import cores

FOLDER = Path(__file__).resolve().parent
BLOCK = re.compile(r"^<!-- (\S+\.py.*?) -->\n(?s:.*?)^<!-- end -->$", re.MULTILINE)


@functools.cache
def machine():
    """Asked in another process, as this one would keep the accelerator from the benchmarks."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(device_name)


def device_name():
    device, info = jax.devices()[0], Path("/proc/cpuinfo")
    if device.platform != "cpu":
        return device.device_kind
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    name = re.sub(r"\((R|TM)\)| Processor", "", named[1]) if named else platform.machine()
    return f"{name}, {cores()} logical core{'s' * (cores() > 1)}"


def rerun(page, command, data):
    """Whether it ran through. If not, its figures stay as they were."""
    script, *words = command.split()
    words = [word.replace("DATA", str(data)) for word in words]
    cold = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    line = [sys.executable, "-X", "utf8", FOLDER / script, *words]
    done = subprocess.run(line, stdout=subprocess.PIPE, encoding="utf-8", env=cold)
    if done.returncode == 0:
        caption = f"<sub>`{command}`, on {machine()}, with JAX {jax.__version__}</sub>"
        new = f"<!-- {command} -->\n\n{done.stdout.strip()}\n\n{caption}\n<!-- end -->"
        text = BLOCK.sub(lambda old: new if old[1] == command else old[0], page.read_text("utf-8"))
        page.write_text(text, "utf-8")
    return done.returncode == 0


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="run just the commands that start so")
    parser.add_argument("--data", type=Path, help="the measured signals: arrays/NAME.npz and expected.json")
    parser.add_argument("--page", type=Path, default=FOLDER.parent / "docs" / "benchmarks.md")
    given = parser.parse_args()
    commands, failed = BLOCK.findall(given.page.read_text("utf-8")), []
    for start in given.only:
        if not any(command.startswith(start) for command in commands):
            parser.error(f"no command of the page starts with {start!r}")
    for command in (command for command in commands if command.startswith(tuple(given.only) or "")):
        if "DATA" in command and given.data is None:
            print(f"{command}: left as it was, for want of --data", flush=True)
            continue
        print(command, flush=True)
        if not rerun(given.page, command, given.data):
            failed.append(command)
    if failed:
        sys.exit("These failed, and keep their old figures: " + "; ".join(failed))


if __name__ == "__main__":
    main()
