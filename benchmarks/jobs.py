"""The command line of a script that trains or measures a network."""

import argparse
from pathlib import Path


def run(parser: argparse.ArgumentParser, data, *functions):
    """Call the functions that the command names, each with its options. ``data`` describes ``--data``, if any."""
    jobs = {job.__name__: job for job in functions}
    parser.add_argument("jobs", nargs="+", choices=jobs)
    if data:
        parser.add_argument("--data", type=Path, help=data)
    parser.add_argument("--output", type=Path, default=Path("build"), help="the folder for figures and the checkpoint")
    given = parser.parse_args()
    if "measured" in given.jobs and given.data is None:
        parser.error("measured needs --data")
    given.output.mkdir(parents=True, exist_ok=True)
    for job in given.jobs:
        jobs[job](given)
