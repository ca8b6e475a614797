"""Set up and run, with only Python and pip: python tasks.py example | test | lint | docs | figures [PAGE ...]

Everything is installed into .venv, beside this file.
"""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / ".venv"
SCRIPTS = ENVIRONMENT / ("Scripts" if os.name == "nt" else "bin")
TASKS = {
    "example": [["spectrajax", "analyze", "examples/simulated_raman.csv", "--plot", "example.png"]],
    "test": [["pytest", "-n", "2", "--dist", "loadfile"]],
    "lint": [["ruff", "check", "."], ["ruff", "format", "--check", "."], ["mypy"], ["lint-imports"]],
    "docs": [["mkdocs", "build"]],
    "figures": [["python", "tools/pages.py"]],
}


def run(*command: str | Path) -> None:
    if status := subprocess.run(command, cwd=ROOT).returncode:
        sys.exit(status)


def install() -> None:
    """Once, and again when the requirements change."""
    stamp, wanted = ENVIRONMENT / "installed", (ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)
    if stamp.exists() and stamp.read_bytes() == wanted:
        return
    print("Installing into .venv, which takes a few minutes.", flush=True)
    python = SCRIPTS / ("python.exe" if os.name == "nt" else "python")
    pip: list[str | Path] = [python, "-m", "pip"]
    if subprocess.run([sys.executable, "-m", "venv", "--clear", ENVIRONMENT], capture_output=True).returncode:
        run(sys.executable, "-m", "venv", "--clear", "--without-pip", ENVIRONMENT)  # Debian ships ensurepip apart
        pip = [sys.executable, "-m", "pip", "--python", python]
    run(*pip, "install", "--quiet", "--editable", ".[dev]")
    stamp.write_bytes(wanted)


if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1] not in TASKS:
        sys.exit(__doc__)
    install()
    for program, *arguments in TASKS[sys.argv[1]]:
        run(SCRIPTS / program, *arguments, *sys.argv[2:])
