"""The model of ``spectrajax fit`` and ``spectrajax quantify``, from a file or from options."""

import copy
from typing import Any

import click
import numpy as np

import spectrajax as sj
from spectrajax._cli.inputs import Input
from spectrajax._cli.options import Peak
from spectrajax._cli.terminal import say
from spectrajax._core.signal import LEAST_SAMPLES
from spectrajax._results import model_record
from spectrajax._results.fields import detected_slots, fields
from spectrajax._results.model import Model, from_record

_SETTINGS = ("shape", "baseline", "loss", "polarity")


def loaded(path: str) -> Model | None:
    """Load a model. On failure, report it and return None."""
    try:
        return Model.load(path)
    except (OSError, ValueError) as error:
        say(f"{path}: {error.strerror}" if isinstance(error, OSError) else str(error), err=True)
        return None


def of_options(peaks: tuple[Peak, ...]) -> Model:
    try:
        return Model([peak.position for peak in peaks], name=[peak.name for peak in peaks])
    except ValueError as error:
        raise click.BadParameter(str(error), param_hint="--peak") from None


def with_settings(model: Model, options: dict[str, Any]) -> Model:
    """Override the model's settings with the options that were given. They stay in ``options``, to be recorded."""
    record = copy.deepcopy(model._record)
    given = {name: options[name] for name in _SETTINGS if options[name] is not None}
    if "baseline" in given:
        record["lam"], given["baseline"] = None, None if given["baseline"] == "none" else given["baseline"]
    if shape := given.pop("shape", None):
        record["peaks"] = [peak | {"shape": shape} for peak in record["peaks"]]
    try:
        return from_record(record | given)
    except ValueError as error:
        raise click.UsageError(f"the model does not go with these options: {error}") from None


def polarity(model: Model) -> str:
    """The polarity of the peaks, from the model's setting or else from its heights."""
    signs = {np.sign(peak["start"].get("height", 0)) for peak in model._record["peaks"]} - {0}
    return model._record["polarity"] or ("positive" if -1 not in signs else "both" if 1 in signs else "negative")


def has_negative_peaks(model: Model) -> bool:
    """Whether the model's peaks point down, in which case transmittance must not be converted to absorbance."""
    tallest = max((peak["start"].get("height", 0) for peak in model._record["peaks"]), key=abs, default=0)
    return tallest < 0 or model._record["polarity"] == "negative"


def slot(model: Model, peak: str | float, option: str) -> int:
    """The index of the peak that an option identifies by name or position."""
    names = [name for name in model.names if name == peak or (isinstance(peak, float) and name == f"{peak:g}")]
    try:
        return model_record.find(model._record["peaks"], names[0] if names else peak)
    except ValueError as error:
        raise click.BadParameter(str(error), param_hint=option) from None


def with_mean_widths(model: Model, one: Input) -> Model:
    """Give each peak that has no FWHM the width and the height that it has in a map's mean spectrum.

    Where a band is absent, one spectrum says nothing of its width or sign, and it could grow into the background.
    """
    record = copy.deepcopy(model._record)
    if all("fwhm" in peak["start"] for peak in record["peaks"]):
        return model
    mean = fields(sj.fit(one.mean(), one.spectrum.x, where=one.where, model=model))
    for k in np.flatnonzero(detected_slots(mean)):
        if "fwhm" not in (start := record["peaks"][k]["start"]):
            record["peaks"][k]["start"] = {name: float(mean[name][k]) for name in ("height", "fwhm")} | start
    return from_record(record)


def within(model: Model, one: Input) -> Input:
    """The input, limited to the model's ranges, so that figures and curves are too."""
    if model._record["ranges"] is None:
        return one
    low, high = np.array(model._record["ranges"]).T[:, :, None]
    x = one.spectrum.x
    where = one.where & ((x >= low) & (x <= high)).any(0)
    if where.sum() < LEAST_SAMPLES:
        raise ValueError(f"the model's ranges hold {where.sum()} samples; x runs from {x.min():g} to {x.max():g}")
    return one._replace(where=where)
