"""The work of ``spectrajax train``."""

import zlib
from pathlib import Path
from typing import Any

import jax
import numpy as np

from spectrajax import amortized
from spectrajax._cli.inputs import Input
from spectrajax._cli.job import Job
from spectrajax._cli.terminal import is_watched, say
from spectrajax._core.signal import LEAST_SAMPLES
from spectrajax.training._loop import ForeignCheckpointError

_FEWEST = 32  # the fewest spectra to train on; a guide would memorise a smaller set
_MOST_SAMPLES = 2**23  # the most samples kept in memory; a default run draws each only a few times
_BATCH, _BATCH_SAMPLES = 32, 2**14  # the most spectra and samples per step, so a step takes about as long at any length


def _spectra(inputs: list[Input]) -> tuple[np.ndarray, np.ndarray]:
    """Rows of y and x, sampled evenly from all files. Short rows are padded as missing, and empty ones are left out."""
    n = max(len(one.where) for one in inputs)
    stride, y, x = -(-sum(one.count for one in inputs) * n // _MOST_SAMPLES), [], []
    for one in inputs:
        more = (0, n - len(one.where))
        for k in range(0, one.count, stride):
            row = np.where(one.where, one.signal(k), np.nan)
            if np.isfinite(row).sum() >= LEAST_SAMPLES:
                y.append(np.pad(row, more, constant_values=np.nan))
                x.append(np.pad(one.spectrum.x, more, "edge"))
    if len(y) < _FEWEST:
        raise ValueError(f"too few spectra to train on: {len(y)} with data, where {_FEWEST} are needed")
    return np.array(y), np.array(x)


def run(files: tuple[str, ...], output: Path, checkpoint: Path, guide: str | None, seed: int, **options: Any) -> int:  # noqa: ANN401
    """Returns the exit status."""
    job = Job(options)
    for file in files:
        job.read(file)

    def train(start: amortized.Guide) -> None:
        y, x = _spectra(job.inputs)
        # A checkpoint is tied to its key, so folding in the options ties it to them too.
        key = jax.random.fold_in(jax.random.key(seed), zlib.crc32(repr(sorted(options.items())).encode()))
        size = int(np.clip(_BATCH_SAMPLES // y.shape[-1], 2, _BATCH))
        say(f"{'Resuming' if checkpoint.exists() else 'Training'} on {len(y)} spectra, by way of {checkpoint}.")
        try:
            trained = amortized.train(
                key, y, x, guide=start, batch_size=size, checkpoint=checkpoint, progress=is_watched(), **options
            )
        except ForeignCheckpointError as error:
            raise ValueError(
                f"{checkpoint} is of a run with other files or options; delete it to start anew"
            ) from error
        trained.save(output)
        checkpoint.unlink(missing_ok=True)
        say(f"Use it with: spectrajax analyze --method amortized --shape {options['shape']} --guide {output}")

    start = (
        amortized.shipped_guide(options["shape"])
        if guide is None
        else job.attempt(guide, lambda: amortized.Guide.load(guide))
    )
    if not job.failed:
        job.attempt(output, lambda: train(start))
    return job.failed
