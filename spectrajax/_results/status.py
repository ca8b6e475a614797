"""What went wrong with a spectrum, as flags."""

import enum
from typing import Any


class Status(enum.IntFlag):
    """Flags that combine with ``|``. Results hold them as integers: test with ``result.status & Status.POOR_FIT``."""

    OK = 0
    NO_DATA = 1
    NOT_CONVERGED = 2
    TOO_MANY_PEAKS = 4
    POOR_FIT = 8
    SATURATED = 16
    INVALID_ARGUMENT = 32

    def explain(self) -> str:
        """A line of plain words for each flag that is set."""
        return "\n".join(f"{flag.name}: {_MEANINGS[flag]}" for flag in list(self) or [Status.OK])


_MEANINGS = {
    Status.OK: "nothing to report.",
    Status.NO_DATA: "too few usable samples to analyse.",
    Status.NOT_CONVERGED: "the fit was still moving when it stopped; overlapping peaks may be off.",
    Status.TOO_MANY_PEAKS: "there are more peaks than max_peaks allows, and the least distinct are left out.",
    Status.POOR_FIT: (
        "somewhere the fit misses the signal by far more than the noise, which the errors do not include; "
        "look at the residual, and try another shape or a narrower range."
    ),
    Status.SATURATED: "the signal is clipped; those samples are left out, and a clipped peak is fitted to its flanks.",
    Status.INVALID_ARGUMENT: "an argument is out of range, or a given function is not finite, so nothing was analysed.",
}


def flags(**conditions: Any) -> Any:
    """The status of arrays of conditions, each named for its flag."""
    return sum(condition.astype("int32") * int(Status[name.upper()]) for name, condition in conditions.items())
