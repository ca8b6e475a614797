"""An estimate of an H100's speed, where none is to be had: python benchmarks/gpu_estimate.py

The program that is lowered for CUDA runs on the CPU, under a profiler that counts its kernels as they run. Each loop
thus takes as many turns as the slowest spectrum needs. XLA fuses differently for a GPU, so the counts are rough.
A loop stands in for cuSOLVER's Cholesky factorisation, and counts as many kernels where that has few.
"""

import math
import re
import tempfile
from pathlib import Path
from unittest import mock

import jax
import numpy as np
from accelerator import CASES
from report import table

SPECTRA, CHUNK = 128, 2048  # that are run, and that go side by side on an accelerator
LAUNCH, BANDWIDTH = 3e-6, 2.5e12  # assumed: seconds for a kernel, and bytes a second, of the card's 3.35e12
TRAFFIC = 3  # times the bytes that a kernel writes, as it reads about two arrays of that size
AIMS = {"analyze": 15_000, "fit": 30_000, "arpls": 200_000, "infer": 300_000}
INSTRUCTION = re.compile(r"^\s*(?:ROOT )?%(\S+) = (.*?) ([a-z\-]+)\((.*)", re.MULTILINE)


def written(program):
    """The bytes that each kernel writes, by name. A loop, a branch or a plain call is no kernel.

    One that updates an array in place writes too little to count.
    """
    return {
        name: ("update-slice" not in name)
        * sum(
            (1 if kind == "pred" else 4) * math.prod(map(int, filter(None, sizes.split(","))))
            for kind, sizes in re.findall(r"(\w+)\[([\d,]*)\]", shape)
        )
        for name, shape, operation, rest in INSTRUCTION.findall(program.as_text())
        if operation not in ("while", "conditional", "call") or "small_call" in rest
    }


def counted(function, y):
    """The kernels that run one after another, and the bytes that they write."""
    anywhere = [jax.export.DisabledSafetyCheck.platform()]
    with (
        mock.patch("jax.default_backend", return_value="gpu"),
        mock.patch("spectrajax._engine.linear.cores", return_value=1),
    ):
        exported = jax.export.export(jax.jit(function), platforms=["cuda"], disabled_checks=anywhere)(y)
    program = jax.jit(exported.call).lower(y).compile()
    sizes = written(program)
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            jax.block_until_ready(program(y))
        trace = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    events = (event.name for plane in trace.planes for line in plane.lines for event in line.events)
    ran = [sizes[name] for name in events if name in sizes]
    return len(ran), sum(ran)


def row(name):
    simulate, function = CASES[name]
    kernels, size = counted(function, np.asarray(simulate(SPECTRA)))
    seconds = kernels * LAUNCH + CHUNK * TRAFFIC * size / SPECTRA / BANDWIDTH
    return (
        f"`{name}`",
        f"{kernels:,}",
        f"{size / SPECTRA / 1e6:.1f}",
        f"{float(f'{CHUNK / seconds:.1g}'):,.0f}",
        f"{AIMS[name]:,}",
    )


if __name__ == "__main__":
    table(
        ["For CUDA", "Kernels in turn", "MB written a spectrum", "Spectra a second, estimated", "The aim"],
        map(row, AIMS),
    )
