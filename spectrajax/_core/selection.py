"""The keys of ``fixed``, ``shared``, ``bounds`` and ``tie``, which name parameters of peaks."""

from collections.abc import Collection, Mapping

import numpy as np


def listed(chosen: object) -> Collection:
    """The keys of a ``fixed`` or ``shared`` argument, which may be a single one."""
    single = isinstance(chosen, tuple) and len(chosen) == 2 and not isinstance(chosen[1], str | tuple)
    if chosen is None:
        return []
    return chosen if isinstance(chosen, Mapping | list | tuple | set) and not single else [chosen]


def keyed(chosen: object) -> dict:
    """A ``fixed`` argument in the form of a dictionary."""
    return dict(chosen) if isinstance(chosen, Mapping) else dict.fromkeys(listed(chosen), True)


def target(argument: str, key: object, names: tuple[str, ...], count: int, whole: tuple[str, ...] = ()) -> tuple:
    """Resolve a key such as ``"fwhm"`` or ``("fwhm", 1)`` to a parameter and its peaks.

    The names in ``whole`` belong to the whole spectrum, not to a peak.
    """
    names += whole
    name, peak = key if isinstance(key, tuple) and len(key) == 2 else (key, slice(None))
    if not isinstance(name, str) or name not in names:
        raise ValueError(f"{argument} names {name!r}, but must name one of {', '.join(names)}, or (name, peak)")
    if name in whole and name != "baseline" and not isinstance(peak, slice):
        raise ValueError(f"{argument} names {key!r}, but the variable {name!r} belongs to no peak")
    if not isinstance(peak, slice) and not (isinstance(peak, int | np.integer) and -count <= peak < count):
        raise ValueError(f"{argument} names peak {peak!r}, but the peaks are numbered 0 to {count - 1}")
    return name, peak if isinstance(peak, slice) else int(peak) % count
