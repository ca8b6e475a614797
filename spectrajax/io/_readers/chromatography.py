"""Exports of chromatography systems that are more than one table: Shimadzu's, EZChrom's, and ANDI netCDF."""

import io
import re

import numpy as np

from spectrajax._core.spectrum import Spectrum
from spectrajax.io._readers.delimited import find_table, split
from spectrajax.io._readers.lines import decode, split_lines
from spectrajax.io._readers.numbers import decimal_mark, header_number, is_number, plain_columns, plain_numbers, value
from spectrajax.io._readers.records import label
from spectrajax.io._readers.source import Source, damage, pick, picked

_NULL = -9999  # ANDI's missing value
_PER_NANOMETRE = 100  # Shimadzu's wavelengths are whole numbers


def _pairs(lines: dict[int, str]) -> dict[str, str]:
    found = (re.fullmatch(r'"?([^\t,;"]+)"?[\t,;](.*)', line) for line in lines.values())
    return {pair[1].strip(): pair[2].strip(' \t,;"') for pair in found if pair and not is_number(pair[1])}


def _diode_array(rows: list[str], facts: dict[str, str]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Parse a row of wavelengths and a row for each time into times, wavelengths and a chromatogram per wavelength."""
    delimiter = next((mark for mark in "\t;," if rows and mark in rows[0]), None)
    marks = str.maketrans({",": ".", '"': " ", delimiter or " ": " "})
    table = [row for row in (row.translate(marks) for row in rows) if row.strip()]
    wavelengths = plain_numbers(table.pop(0).split() if table else []) / _PER_NANOMETRE
    for name, count in (("# of Time Axis Points", len(table)), ("# of Wavelength Axis Points", len(wavelengths))):
        if not count or count != header_number(facts.get(name, str(count)), name):
            raise ValueError(f"the 3D data have {count} for the {name}, so they are truncated or corrupt")
    if len(columns := plain_columns(table)) != len(wavelengths) + 1:
        raise ValueError("the rows of the 3D data do not fit their wavelengths, so they are truncated or corrupt")
    return columns[0], wavelengths, columns[1:]


def read_shimadzu(source: Source) -> Spectrum:
    """The ASCII export of LabSolutions: sections in brackets, some of which are traces."""
    sections: dict[str, dict[int, str]] = {}
    lines: dict[int, str] = {}
    for number, line in split_lines(decode(source.content())).items():
        if title := re.fullmatch(r'"?\[(.+)\][\t,;" ]*', line):
            lines = sections.setdefault(title[1], {})
        else:
            lines[number] = line
    starts = {name: [k for k, line in sections[name].items() if re.match(r'"?R(et)?\.Time', line)] for name in sections}
    names = sorted((name for name in sections if starts[name]), key=lambda name: "Status" in name)
    if not names:
        raise ValueError("the Shimadzu export holds no chromatogram")
    index = pick(names, source.signal)
    lines, start = sections[names[index]], starts[names[index]][0]
    facts = _pairs({k: line for k, line in lines.items() if k < start})
    general = [sections.get(name, {}) for name in ("Header", "File Information", "Sample Information")]
    metadata = _pairs({k: line for part in general for k, line in part.items()}) | facts | picked(names, index)
    factor = header_number(facts.get("Intensity Multiplier", "1"), "Intensity Multiplier")
    if names[index].endswith("3D") or "# of Wavelength Axis Points" in facts:
        rows = [re.sub(r'^"?R(et)?\.Time[^\t,;]*', "", line) for k, line in lines.items() if k >= start]
        x, wavelengths, y = _diode_array([row for row in rows if row.strip()], facts)
        unit = facts.get("Intensity Units", "µAU" if names[index].startswith("PDA") else "")
        return Spectrum(x, y * factor, "min", unit, {"wavelength": wavelengths}, metadata | {"wavelength unit": "nm"})
    values = find_table(
        {k: line for k, line in lines.items() if k > start}, source.decimal, comma_is_decimal=True
    ).values
    if len(values) != header_number(facts.get("# of Points", str(len(values))), "# of Points") or values.shape[1] < 2:
        raise ValueError(f"{names[index]} has {len(values)} of {facts.get('# of Points')} points, so it is truncated")
    return Spectrum(values[:, 0], values[:, 1] * factor, "min", facts.get("Intensity Units", ""), {}, metadata)


def read_ezchrom(source: Source) -> Spectrum:
    """Read an EZChrom export: a header with a column per channel, and then each channel's values in turn."""
    lines = {k: line.strip() for k, line in split_lines(decode(source.content())).items() if line.strip()}
    header = {
        pair[1]: split(pair[2], "\t" if "\t" in line else ",")[1:]
        for line in lines.values()
        if (pair := re.fullmatch(r"([A-Za-z][^:]*):(.*)", line))
    }
    cells = [(k, line) for k, line in lines.items() if ":" not in line]
    for number, cell in cells:
        if not is_number(cell):
            raise ValueError(f"line {number} has {cell[:40]!r}, which is not a number")
    counts = [int(cell) for cell in header.get("Total Data Points", []) if cell.isdecimal()]
    if not counts or sum(counts) != len(cells):
        raise ValueError(f"the file has {len(cells)} of {sum(counts)} points, so it is truncated or corrupt")
    names = [f"channel {k + 1}" for k in range(len(counts))]
    index, mark = pick(names, source.signal), decimal_mark(cells, source.decimal)

    def own(name: str, default: str = "") -> str:
        return [*header.get(name, []), *[default] * len(counts)][index]

    rate, x_factor, y_factor = (
        header_number(own(name), name) for name in ("Sampling Rate", "X Axis Multiplier", "Y Axis Multiplier")
    )
    if rate <= 0:
        raise ValueError(f"the sampling rate is {rate:g}")
    y = np.array([value(cell, mark) for _, cell in cells[sum(counts[:index]) :][: counts[index]]])
    metadata = {name: " ".join(cells) for name, cells in header.items()} | picked(names, index)
    return Spectrum(
        np.arange(len(y)) / rate * x_factor, y * y_factor, own("X Axis Title"), own("Y Axis Title"), {}, metadata
    )


def _ion_current(arrays: dict[str, np.ndarray]) -> np.ndarray:
    """The total ion current as the file states it, or else the sum of each scan."""
    stated = arrays.get("total_intensity", np.full(arrays["scan_acquisition_time"].shape, np.nan))
    stated = stated if (stated > 0).any() else np.full_like(stated, np.nan)
    if not np.isnan(stated).any() or not {"intensity_values", "scan_index"} <= arrays.keys():
        return stated
    values, starts = arrays["intensity_values"], arrays["scan_index"]
    ends = starts + arrays.get("point_count", np.diff(starts, append=len(values)))
    if starts.shape != stated.shape or not np.all((starts >= 0) & (starts <= ends) & (ends <= len(values))):
        raise ValueError("the ANDI file's scans do not fit its intensities, so it is truncated or corrupt")
    sums = [np.nansum(values[int(start) : int(end)]) for start, end in zip(starts, ends, strict=True)]
    return np.where(np.isnan(stated), sums, stated)


def read_andi(source: Source) -> Spectrum:
    """ASTM E1947 for chromatograms, and the total ion current of E2077 for mass spectra."""
    from scipy.io import netcdf_file

    pick([""], source.signal)
    content = source.content()
    with damage("netCDF"), netcdf_file(io.BytesIO(content)) as file:
        arrays = {
            name: np.where(one.data == _NULL, np.nan, one.data.astype(float)) * float(getattr(one, "scale_factor", 1))
            for name, one in file.variables.items()
            if one.typecode() != "c" and name not in ("mass_values", "time_values")
        }
        metadata = {k: label(v) if isinstance(v, bytes) else str(v) for k, v in file._attributes.items()}
    if "ordinate_values" in arrays:
        y, x = arrays["ordinate_values"], arrays.get("raw_data_retention")
        if x is None or x.shape != y.shape or not np.ptp(x) > 0:
            step, delay = (
                arrays.get(name, np.array(0.0)).item() for name in ("actual_sampling_interval", "actual_delay_time")
            )
            if not step > 0:
                raise ValueError("the ANDI file states neither its times nor its sampling interval")
            x = np.nan_to_num(delay) + step * np.arange(len(y))
        units = metadata.get("retention_unit", "seconds"), metadata.get("detector_unit", "")
    elif "scan_acquisition_time" in arrays:
        y, x, units = _ion_current(arrays), arrays["scan_acquisition_time"], ("seconds", "counts")
    else:
        raise ValueError("the file is netCDF, but not an ANDI chromatogram")
    if np.isnan(y).all():
        raise ValueError("the ANDI file marks every intensity as missing")
    return Spectrum(x, y, *units, {}, metadata)
