"""What went wrong with a spectrum or with one of its peaks, as flags."""

import enum
from collections.abc import Iterable
from typing import TYPE_CHECKING, cast

if TYPE_CHECKING:
    from jax import Array


class Status(enum.IntFlag):
    """What went wrong with a spectrum, as flags that combine with ``|``.

    Results hold the flags as an integer, which is 0 if none is set. Test for one with
    ``result.status & Status.POOR_FIT``.

    Attributes:
        NO_DATA: Too few usable samples.
        NOT_CONVERGED: The fit stopped before it converged, or the MCMC chains have not mixed.
        TOO_MANY_PEAKS: There are more peaks than slots.
        POOR_FIT: Much of the signal is unexplained.
        SATURATED: The signal is clipped.
        INVALID_ARGUMENT: A traced argument is out of range, or a user's function is not finite.
        DIVERGED: A chain of ``bayes.nuts`` diverged.
        CORRELATED_NOISE: The residuals are more correlated than the posterior's noise model assumes.

    Examples:
        >>> import spectrajax as sj
        >>> print(sj.Status(1).explain())
        NO_DATA: too few usable samples to analyse.
    """

    OK = 0
    NO_DATA = 1
    NOT_CONVERGED = 2
    TOO_MANY_PEAKS = 4
    POOR_FIT = 8
    SATURATED = 16
    INVALID_ARGUMENT = 32
    DIVERGED = 64
    CORRELATED_NOISE = 128

    def explain(self) -> str:
        """A line of plain words for each flag that is set."""
        return "\n".join(f"{flag.name}: {_MEANINGS[flag]}" for flag in list(self) or [Status.OK])


_MEANINGS = {
    Status.OK: "nothing to report.",
    Status.NO_DATA: "too few usable samples to analyse.",
    Status.NOT_CONVERGED: "the fit was still moving when it stopped; overlapping peaks may be off.",
    Status.TOO_MANY_PEAKS: "there are more peaks than max_peaks allows, and the least distinct are left out.",
    Status.POOR_FIT: (
        "the table as a whole is not to be trusted: much of the signal is unexplained; "
        "look at the residual, and try another shape or a narrower range."
    ),
    Status.SATURATED: "the signal is clipped; those samples are left out, and a clipped peak is fitted to its flanks.",
    Status.INVALID_ARGUMENT: "an argument is out of range, or a given function is not finite, so nothing was analysed.",
    Status.DIVERGED: "a chain diverged, so the draws may miss a part of the posterior; raise target_accept.",
    Status.CORRELATED_NOISE: (
        "the residual is more correlated than the posterior allows for, so its intervals are too narrow; "
        "leave the noise to be estimated, or mend the line shape."
    ),
}


class PeakFlag(enum.IntFlag):
    """Reasons to doubt a single peak, as flags that combine with ``|``. ``Status`` describes the whole spectrum.

    ``Analysis.flags`` holds an integer for each peak, ``[..., peaks]``, which is 0 if no flag is set. Test for one with
    ``result.flags & PeakFlag.MISFIT``. Tables show the flags' names, joined by ``|``.

    Attributes:
        MISFIT: Near the peak, the signal departs from the fitted shape by more than the noise and a few percent of the
            peak's height, or the baseline has absorbed such a departure.
        OVERLAPPED: A neighbour overlaps the peak, so the split of their total area depends on the line shape.
        SATURATED: Some of the peak's samples are clipped.
        AT_EDGE: The peak is cut off by an end of the signal or by a gap.
        AT_BOUND: The peak's position, height or FWHM is at a bound.
        NOT_DETECTED: The peak's height is not significant.
        UNRESOLVED: The signal does not decide whether this band is one peak or two.

    Examples:
        >>> import spectrajax as sj
        >>> sj.PeakFlag(3).name
        'MISFIT|OVERLAPPED'
        >>> print(sj.PeakFlag(32).explain())
        NOT_DETECTED: the peak's height is not significant.
    """

    MISFIT = 1
    OVERLAPPED = 2
    SATURATED = 4
    AT_EDGE = 8
    AT_BOUND = 16
    NOT_DETECTED = 32
    UNRESOLVED = 64

    def explain(self) -> str:
        """A line of plain words for each flag that is set, and no text if none is."""
        return "\n".join(f"{flag.name}: {_PEAK_MEANINGS[flag]}" for flag in self)


_PEAK_MEANINGS = {
    PeakFlag.MISFIT: (
        "near the peak, the signal departs from the fitted shape by more than the noise and a few percent of its "
        "height."
    ),
    PeakFlag.OVERLAPPED: "a neighbour overlaps the peak, so how they share their area depends on the shape.",
    PeakFlag.SATURATED: "clipped samples lie on the peak.",
    PeakFlag.AT_EDGE: "an end of the signal, or a gap, cuts the peak off.",
    PeakFlag.AT_BOUND: "the peak's position, height or FWHM rests on a bound.",
    PeakFlag.NOT_DETECTED: "the peak's height is not significant.",
    PeakFlag.UNRESOLVED: "one peak and two explain this band about equally well; name the peaks that you expect.",
}


def flags(**conditions: "Array") -> "Array":
    """Combine boolean arrays into ``Status`` values. Each keyword is the name of a flag in lower case."""
    return _combined(Status, conditions)


def peak_flags(**conditions: "Array") -> "Array":
    """Combine boolean arrays into ``PeakFlag`` values. Each keyword is the name of a flag in lower case."""
    return _combined(PeakFlag, conditions)


def _combined(kind: type[enum.IntFlag], conditions: dict[str, "Array"]) -> "Array":
    return cast(
        "Array", sum(condition.astype("int32") * int(kind[name.upper()]) for name, condition in conditions.items())
    )


def in_words(values: Iterable[int]) -> list[str]:
    """Each peak's flags as a table holds them: ``"MISFIT|OVERLAPPED"``, or empty for none."""
    return [PeakFlag(int(value)).name or "" for value in values]
