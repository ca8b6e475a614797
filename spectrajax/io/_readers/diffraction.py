"""Diffractometers' files: Malvern Panalytical's XRDML, Rigaku's .ras, and the archives of Rigaku and Bruker.

Scans over one axis are a batch, with the positions that differ between them as coordinates.
"""

import re
import zipfile
from typing import NamedTuple, TypeVar
from xml.etree.ElementTree import Element

import numpy as np

from spectrajax._core.spectrum import Spectrum
from spectrajax.io._readers import markup
from spectrajax.io._readers.lines import decode, split_lines
from spectrajax.io._readers.numbers import plain_columns
from spectrajax.io._readers.source import LARGEST_XML, Source, batch_or_one, check_archive, damage

RIGAKU_SCAN = re.compile(r"Data(\d+)/Profile(\d+)\.txt")
BRUKER_SCAN = re.compile(r"Experiment(\d+)/RawData(\d+)\.xml")
_XRDML_FACTS = ("kAlpha1", "kAlpha2", "ratioKAlpha2KAlpha1", "anodeMaterial", "commonCountingTime", "startTimeStamp")
_RIGAKU_FACTS = ("SampleName", "TargetName", "WavelengthKalpha1", "WavelengthKalpha2", "AxisName", "StartTime")
_RIGAKU_AXIS = re.compile(r"MEAS_COND_AXIS_NAME_INTERNAL-\d+")
_BRUKER_FACTS = ("TubeMaterial", "WaveLengthAlpha1", "WaveLengthAlpha2", "WaveLengthRatio", "TimeStampStarted")
_BRUKER_BLANK = -9999  # a step that was not measured

_Part = TypeVar("_Part")


class _Scan(NamedTuple):
    spectrum: Spectrum
    positions: dict[str, float]  # the positions of the axes that did not move


def _together(scans: list[_Scan], signal: str | int | None) -> Spectrum:
    if not scans:
        raise ValueError("the file holds no scan")
    places = {name: np.array([scan.positions.get(name, np.nan) for scan in scans]) for name in scans[0].positions}
    coords = {name: values for name, values in places.items() if np.ptp(values) > 0}
    return batch_or_one([scan.spectrum for scan in scans], "scan", signal, coords)


def _required(part: _Part | None, name: str) -> _Part:
    if part is None:
        raise ValueError(f"it has no {name}")
    return part


def _facts(root: Element, names: tuple[str, ...]) -> dict[str, str]:
    found = {name: element for name in names if (element := root.find(f".//{{*}}{name}")) is not None}
    return {name: text for name, element in found.items() if (text := element.get("Value") or element.text)}


def _numbers(parent: Element, *tags: str) -> np.ndarray | None:
    found = next((element for tag in tags for element in parent.iterfind(f"{{*}}{tag}")), None)
    return None if found is None else np.array(_required(found.text, f"values of {tags[0]}").split(), float)


def _xrdml_scan(scan: Element, metadata: dict[str, str]) -> _Scan:
    points = _required(scan.find("{*}dataPoints"), "dataPoints")
    y, unit, times = _numbers(points, "intensities"), "counts", _numbers(points, "countingTimes")
    if y is None:  # unlike intensities, counts are not yet corrected for the attenuator
        factors = _numbers(points, "beamAttenuationFactors", "commonBeamAttenuationFactor")
        y = _required(_numbers(points, "counts"), "counts") * (1 if factors is None else factors)
    if times is not None and np.ptp(times) > 0:  # raw counts would jump where the counting time changes
        y, unit = y / np.where(times > 0, times, np.nan).reshape(y.shape), "counts/s"
    axes = {axis: axis.findtext("{*}commonPosition") for axis in points.iterfind("{*}positions")}
    moving = [axis for axis, position in axes.items() if position is None]
    axis = min(moving, key=lambda axis: (axis.get("axis") != scan.get("scanAxis"), axis.get("axis") != "2Theta"))
    x = _numbers(axis, "listPositions")
    if x is None:
        first, last = (float(_required(axis.findtext(f"{{*}}{end}"), end)) for end in ("startPosition", "endPosition"))
        x = np.linspace(first, last, len(y))
    positions = {axis.get("axis", ""): float(position) for axis, position in axes.items() if position}
    positions["counting time"] = float(points.findtext("{*}commonCountingTime", "nan"))
    return _Scan(Spectrum(x.reshape(y.shape), y, axis.get("unit", ""), unit, {}, metadata), positions)


def read_xrdml(source: Source) -> Spectrum:
    content = source.content()
    with damage("XRDML"):
        root = markup.root(content)
        sample = root.findtext("{*}sample/{*}name") or root.findtext("{*}sample/{*}id") or ""
        metadata = _facts(root, _XRDML_FACTS) | {"sample": sample}
        scans = [_xrdml_scan(scan, metadata) for scan in root.iterfind(".//{*}scan")]
    return _together(scans, source.signal)


def _members(archive: zipfile.ZipFile, pattern: re.Pattern) -> list[re.Match]:
    """The archive's members that match ``pattern``, in numerical order."""
    found = filter(None, map(pattern.fullmatch, set(archive.namelist())))
    return sorted(found, key=lambda name: (int(name[1]), int(name[2])))


def _rigaku_scan(rows: list[str], units: list[str], facts: dict[str, str], places: dict[str, str]) -> _Scan:
    """Parse a scan. Each row holds the angle, the intensity, and the attenuator's factor."""
    if len(columns := plain_columns(rows)) < 2:
        raise ValueError("a scan has one column, so it is truncated or corrupt")
    factor = np.where(columns[2] > 0, columns[2], 1) if len(columns) > 2 else 1
    spectrum = Spectrum(columns[0], columns[1] * factor, units[0], units[1], {}, facts)
    return _Scan(spectrum, {axis: float(text) for axis, text in places.items() if re.fullmatch(r"-?\d+\.?\d*", text)})


def read_ras(source: Source) -> Spectrum:
    scans, facts, rows = list[_Scan](), dict[str, str](), list[str]()
    for line in map(str.strip, split_lines(decode(source.content())).values()):
        name, _, text = line.partition(" ")
        if name == "*RAS_DATA_END":
            return _together(scans, source.signal)
        if name == "*RAS_INT_START":
            rows = []
        elif name == "*RAS_INT_END":
            axes = {key.rpartition("-")[2]: axis for key, axis in facts.items() if _RIGAKU_AXIS.fullmatch(key)}
            places = {axis: facts.get(f"MEAS_COND_AXIS_POSITION-{k}", "") for k, axis in axes.items()}
            units = [facts.get(f"MEAS_SCAN_UNIT_{axis}", "") for axis in "XY"]
            scans += [_rigaku_scan(rows, units, facts, places)] if any(rows) else []  # a scan may be empty
            facts = {}
        elif not name.startswith("*"):
            rows.append(line.replace(",", "."))
        elif text := text.strip(' "'):
            facts[name[1:]] = text
    raise ValueError("the Rigaku file has no *RAS_DATA_END, so it is truncated")


def _rasx_scan(archive: zipfile.ZipFile, name: re.Match) -> _Scan:
    rows = archive.read(name[0]).decode("utf-8-sig").splitlines()
    root = markup.root(archive.read(f"Data{name[1]}/MesurementConditions{name[2]}.xml"))  # sic
    units = [root.findtext(f"ScanInformation/{kind}Unit", "") for kind in ("Position", "Intensity")]
    places = {axis.attrib["Name"]: axis.get("Position", "") for axis in root.iterfind("Axes/Axis")}
    return _rigaku_scan(rows, units, _facts(root, _RIGAKU_FACTS), places)


def read_rasx(source: Source) -> Spectrum:
    with damage("Rigaku"), zipfile.ZipFile(source.path) as archive:
        check_archive(source.path, LARGEST_XML)
        scans = [_rasx_scan(archive, name) for name in _members(archive, RIGAKU_SCAN)]
    return _together(scans, source.signal)


def _first_column(view: Element) -> int:
    return int(_required(view.get("Start"), "Start of a view"))


def _bruker_scan(root: Element) -> _Scan:
    route = min(root.iterfind("DataRoutes/DataRoute"), key=lambda route: route.get("RouteFlag") != "Measured")
    columns = plain_columns([_required(datum.text, "values in a Datum") for datum in route.iterfind("Datum")], ",")
    views = route.findall("DataViews/RawDataView")
    counter = next(view for view in views if view.find("Recording") is not None)
    if counter.get("Length") != "1":
        raise ValueError("it holds a detector's frames, not one count for each step")
    # The counts are already corrected for the absorber. The file does not say whether they are corrected for a varying
    # counting time.
    for times in (columns[_first_column(view)] for view in views if view.get("LogicName") == "MeasuredTime"):
        if len(np.unique(times[times > 0])) > 1:
            raise ValueError("its counting time changes along the scan; export it as .xy")
    stepped = next(view for view in views if view.find("Varying/FieldDefinitions") is not None)
    axes = list(enumerate(stepped.iterfind("Varying/FieldDefinitions"), _first_column(stepped)))
    place, axis = min(axes, key=lambda pair: (np.ptp(columns[pair[0]]) == 0, pair[1].get("FieldName") != "TwoTheta"))
    x, y = columns[place], columns[_first_column(counter)]
    x, y = x[x != _BRUKER_BLANK], np.where(y == _BRUKER_BLANK, np.nan, y)[x != _BRUKER_BLANK]
    unit = next((limits.get("Unit", "") for limits in axis.iterfind("Restriction")), "")
    metadata = {item.get("Name", ""): text for item in root.iterfind(".//InfoItem") if (text := item.get("Value"))}
    metadata |= _facts(root, (*_BRUKER_FACTS, "TimePerStep")) | {"axis": axis.get("FieldName", "")}
    drives = root.iterfind("FixedInformation/Drives/InfoData[Position]")
    places = {drive.get("LogicName", ""): drive.findall("Position")[0].get("Value") for drive in drives}
    positions = {name: float(_required(text, f"position of {name}")) for name, text in places.items()}
    return _Scan(Spectrum(x, y, "deg" if unit == "°" else unit, "counts", {}, metadata), positions)


def read_brml(source: Source) -> Spectrum:
    with damage("Bruker"), zipfile.ZipFile(source.path) as archive:
        check_archive(source.path, LARGEST_XML)
        scans = [_bruker_scan(markup.root(archive.read(name[0]))) for name in _members(archive, BRUKER_SCAN)]
    return _together(scans, source.signal)
