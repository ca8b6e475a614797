"""Results as xarray datasets, in netCDF or Zarr."""

import io
import json
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from spectrajax._core.extras import optional
from spectrajax._core.replace import check_replaceable, drafting, locked, replace_store, write_whole
from spectrajax._core.spectrum import Spectrum
from spectrajax._results.fields import Fields, fields, peak_fields, split_names
from spectrajax._results.status import PeakFlag
from spectrajax.io._provenance import check_version, provenance

if TYPE_CHECKING:
    import xarray
    from jaxtyping import PyTree

_VERSION = 1
_IN_X, _IN_Y = ("position", "fwhm", "start", "end"), ("height", "baseline", "fitted", "noise", "corrected")


def describe_field(name: str, arrays: Fields, spectrum: Spectrum) -> tuple[tuple[str, ...], dict[str, Any]]:
    """The dimensions and attributes of a field whose first axis is the spectra."""
    sizes, base = arrays[name].shape[1:], re.sub("_(stderr|lower|upper)$", "", name)
    if name in (*peak_fields(arrays), "present", "score") or (base in _IN_X + _IN_Y[:1] and "present" in arrays):
        last = "peak"
    else:
        last = "x" if sizes[-1:] == spectrum.x.shape else f"{name}_{len(sizes)}"
    dimensions = ("spectrum", *(f"{name}_{k}" for k in range(1, len(sizes))), last)[: len(sizes) + 1]
    if name == "flags" and last == "peak":  # as the CF conventions describe bit fields
        masks = np.array(list(PeakFlag), arrays[name].dtype)
        return dimensions, {"flag_masks": masks, "flag_meanings": " ".join(PeakFlag.__members__)}
    unit = spectrum.x_unit if base in _IN_X else spectrum.y_unit if base in _IN_Y else ""
    if base in ("area", "integrated_area") and (spectrum.x_unit or spectrum.y_unit):
        unit = f"({spectrum.y_unit or 1}) ({spectrum.x_unit or 1})"
    return dimensions, {"units": unit} if unit else {}


def flat_coords(spectrum: Spectrum) -> dict[str, np.ndarray]:
    """Each coordinate, flattened to one value per spectrum. Several leading axes without coordinates get indices."""
    leading = spectrum.y.shape[:-1]
    indices: Any = np.indices(leading) if len(leading) > 1 else []
    coords = spectrum.coords or {f"axis {k}": index for k, index in enumerate(indices)}
    return {name: np.broadcast_to(values, leading).ravel() for name, values in coords.items()}


def frame(spectrum: Spectrum, options: dict[str, Any] | None, arrays: Fields) -> "xarray.Dataset":
    """The dataset with its coordinates and the peaks' names, but no fields.

    A coordinate that is named like a field gets a prefix.
    """
    xarray = optional("xarray", "datasets")
    coords: dict[str, Any] = {"x": ("x", spectrum.x, {"units": spectrum.x_unit} if spectrum.x_unit else {})}
    if (names := split_names(arrays)[0]) is not None:
        coords["name"] = ("peak", names.copy())
    for name, values in flat_coords(spectrum).items():
        safe, unit = re.sub(r"\W", "_", name), spectrum.metadata.get(f"{name} unit")
        # The file system may ignore case.
        clash = safe.lower() in {*arrays, "x", "peak", "spectrum"} or not safe[:1].isalpha()
        text = values.dtype.kind in "UST"
        coords[f"coord_{safe}" if clash else safe] = (
            "spectrum",
            values.astype(object) if text else values,
            {"units": unit} if unit else {},
        )
    facts = {"leading_shape": json.dumps(spectrum.y.shape[:-1]), "metadata": json.dumps(spectrum.metadata)}
    return xarray.Dataset(coords=coords, attrs=provenance(_VERSION, options) | facts)


def to_dataset(result: "PyTree", spectrum: Spectrum, *, options: dict[str, Any] | None = None) -> "xarray.Dataset":
    """Convert a result to an xarray dataset with the dimensions ``spectrum``, ``x`` and ``peak``.

    All leading axes are flattened into ``spectrum``.

    Args:
        result: any of the library's results, or a dict of arrays, with the leading axes of ``spectrum.y``.
        spectrum: the ``Spectrum`` that was analysed. It supplies the axis, the units, the coordinates and the metadata.
        options: the options that produced the result, which are stored as JSON.

    Returns:
        A dataset with a variable for each field, with its unit. ``peaks.area`` is named ``area``, and ``stderr.area``
        is named ``area_stderr``. The names of a model's peaks are the coordinate ``name``. The attributes hold the
        options, the metadata, the library's version and the leading shape.

    Raises:
        ValueError: if the leading axes differ.
        ImportError: if the extra ``datasets`` is not installed.

    Examples:
        >>> import numpy as np, spectrajax as sj
        >>> spectrum = sj.Spectrum(np.arange(5.0), np.ones((2, 3, 5)))
        >>> dict(sj.io.to_dataset({"corrected": spectrum.y - 1}, spectrum)["corrected"].sizes)
        {'spectrum': 6, 'x': 5}

    References:
        Hoyer and Hamman, "xarray: N-D labeled arrays and datasets in Python", Journal of Open Research Software 5, 10
        (2017). https://doi.org/10.5334/jors.148
    """
    leading = spectrum.y.shape[:-1]
    arrays = fields(result)
    for name, values in arrays.items():
        if values.shape[: len(leading)] != leading:
            raise ValueError(f"result must have the spectrum's leading axes {leading}, but {name} has {values.shape}")
        arrays[name] = values.reshape(-1, *values.shape[len(leading) :])
    described = {name: describe_field(name, arrays, spectrum) for name in split_names(arrays)[1]}
    return frame(spectrum, options, arrays).assign(
        {k: (dims, arrays[k], attrs) for k, (dims, attrs) in described.items()}
    )


def write_dataset(dataset: "xarray.Dataset", path: str | os.PathLike) -> None:
    """Write a dataset as Zarr if the name ends in ``.zarr``, and as netCDF-4 otherwise.

    An existing file or store is replaced atomically.

    Args:
        dataset: as from ``to_dataset``.
        path: the file, or the folder of the store.

    Raises:
        OSError: if it cannot be written, if a store would replace anything but another store, or if another run is
            writing that store.

    Examples:
        >>> import os, tempfile
        >>> import xarray, spectrajax as sj
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     sj.io.write_dataset(xarray.Dataset({"noise": ("spectrum", [0.5])}), f"{folder}/map.nc")
        ...     os.listdir(folder)
        ['map.nc']
    """
    dataset = dataset.assign_attrs(
        provenance(_VERSION, dataset.attrs.get("options")) if isinstance(dataset.attrs.get("options", {}), dict) else {}
    )
    if Path(path).suffix.lower() == ".zarr":
        optional("zarr", "datasets")
        check_replaceable(path)
        with locked(path), drafting(path) as draft:
            dataset.to_zarr(draft, consolidated=False)
            replace_store(draft, path)
    else:
        content = io.BytesIO()  # built in memory, because HDF5 does not recover from a full disk
        with optional("h5netcdf", "datasets").File(content, "w") as file:
            dataset.dump_to_store(optional("xarray", "datasets").backends.H5NetCDFStore(file))
        write_whole(path, content.getvalue())


def read_dataset(path: str | os.PathLike) -> "xarray.Dataset":
    """Read what ``write_dataset``, ``batch.map`` or the command line wrote. A Zarr store is opened lazily.

    Args:
        path: the netCDF file, or the folder of the store.

    Returns:
        The dataset, laid out as by ``to_dataset``, with the options and versions in its ``attrs``.

    Raises:
        ValueError: if a later release wrote it in a format that this one does not know.

    Examples:
        >>> import tempfile
        >>> import xarray, spectrajax as sj
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     sj.io.write_dataset(xarray.Dataset({"noise": ("spectrum", [0.5])}), f"{folder}/map.nc")
        ...     sj.io.read_dataset(f"{folder}/map.nc")["noise"].values.tolist()
        [0.5]
    """
    xarray = optional("xarray", "datasets")
    if Path(path).is_dir():
        dataset = xarray.open_dataset(path, engine="zarr", consolidated=False, decode_timedelta=False)
    else:
        dataset = xarray.load_dataset(path, engine="h5netcdf", decode_timedelta=False)
    dataset.attrs = check_version(path, dataset.attrs, _VERSION)
    return dataset
