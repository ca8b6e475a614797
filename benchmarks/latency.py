"""What a user waits for: the command's first and later runs, and the gradient of analyze against its value."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
from report import say
from timing import in_turns

import spectrajax as sj


def command():
    example = Path(__file__).parents[1] / "examples" / "simulated_raman.csv"
    with tempfile.TemporaryDirectory() as cache:

        def python(*arguments):
            environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}
            return lambda: subprocess.run(
                [sys.executable, *arguments], env=environment, check=True, capture_output=True
            )

        seconds, first, _ = in_turns(
            analyze=python("-m", "spectrajax", "analyze", example),
            help=python("-m", "spectrajax", "--help"),
            jax=python("-c", "import jax; jax.numpy.zeros(1)"),
        )
    say(
        f"The command's first run takes {first['analyze']:.0f} s. A later one takes {seconds['analyze']:.1f} s,",
        f"which is {seconds['analyze'] / seconds['jax']:.1f} times as long as starting JAX.",
        f"`--help` takes {seconds['help']:.1f} s.",
    )


def gradient():
    task = sj.simulate.standard(jax.random.key(0), 128)

    def area(y):
        return sj.analyze(y, task.x).peaks.area.sum()

    value, slope = jax.jit(area), jax.jit(jax.grad(area))
    seconds, first, _ = in_turns(value=lambda: value(task.y), slope=lambda: slope(task.y))
    say(
        f"Inside a user's `jit`, `analyze` takes {1e3 * seconds['value'] / 128:.1f} ms a spectrum on one core, after",
        f"{first['value']:.0f} s for the first call. Its gradient takes {seconds['slope'] / seconds['value']:.1f}",
        f"times as long, after {first['slope']:.0f} s.",
    )


if __name__ == "__main__":
    command()
    gradient()
