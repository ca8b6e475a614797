"""The file formats, and how each is recognised from its content."""

import re
import zipfile
from collections.abc import Callable
from pathlib import Path

from spectrajax._core.spectrum import Spectrum
from spectrajax.io._readers import (
    arrays,
    chemstation,
    chromatography,
    diffraction,
    emsa,
    gsas,
    iec,
    jcamp,
    matlab,
    mzml,
    omnic,
    opus,
    ortec,
    perkinelmer,
    spc,
    specs,
    text,
    vamas,
    wdf,
    workbook,
)
from spectrajax.io._readers.lines import decode
from spectrajax.io._readers.source import Source, damage

READERS: dict[str, Callable[[Source], Spectrum]] = {
    "text": text.read_text,
    "shimadzu": chromatography.read_shimadzu,
    "ezchrom": chromatography.read_ezchrom,
    "andi": chromatography.read_andi,
    "chemstation": chemstation.read_chemstation,
    "mzml": mzml.read_mzml,
    "jcamp": jcamp.read_jcamp,
    "spc": spc.read_spc,
    "wdf": wdf.read_wdf,
    "opus": opus.read_opus,
    "omnic": omnic.read_omnic,
    "perkinelmer": perkinelmer.read_perkinelmer,
    "peds": perkinelmer.read_peds,
    "xrdml": diffraction.read_xrdml,
    "ras": diffraction.read_ras,
    "rasx": diffraction.read_rasx,
    "brml": diffraction.read_brml,
    "gsas": gsas.read_gsas,
    "vamas": vamas.read_vamas,
    "specs": specs.read_specs,
    "emsa": emsa.read_emsa,
    "ortec": ortec.read_ortec,
    "iec": iec.read_iec,
    "matlab": matlab.read_matlab,
    "npy": arrays.read_npy,
    "npz": arrays.read_npz,
    "zarr": arrays.read_zarr,
    "xlsx": workbook.read_xlsx,
}
_HEAD = 2**16  # bytes that are read to recognise the format
_SPC_ZEROS = 512  # an SPC header has runs of zeros within this many bytes, which text never has
_SIGNATURES = {
    "wdf": rb"WDF1",
    "opus": rb"\n\n\xfe\xfe",
    "andi": rb"CDF[\x01\x02]",
    "npy": rb"\x93NUMPY",
    "omnic": rb"Spectral Data File[\r\n]*\0",
    "perkinelmer": rb"PEPE[\s\S]{0,40}\0",
    "chemstation": rb"\x01\d|\x02\d\d|\x03\d\d\d",
    "matlab": rb"(?s)MATLAB \d.{116}(\0[\x01\x02]IM|[\x01\x02]\0MI)",
}
_MEMBERS = {
    "xlsx": re.compile(r"xl/workbook\.xml"),
    "rasx": diffraction.RIGAKU_SCAN,
    "brml": diffraction.BRUKER_SCAN,
    "npz": re.compile(r".*\.npy"),
}
# No pattern may repeat a group that can match in several ways, or backtracking on a long header would never end.
_CONTENT_PATTERNS = {
    "emsa": r"(?im)^#FORMAT\W{1,20}EMSA",
    "jcamp": r"(?im)^[ \t]*##[ \t]*(JCAMP.?DX|XY.?DATA|XY.?POINTS|PEAK.?TABLE|NTUPLES)[ \t]*=",
    "vamas": r"\A\s*VAMAS\sSurface\sChemical\sAnalysis",
    "ortec": r"(?m)^\$(SPEC_ID|SPEC_REM|MEAS_TIM|DATA):[ \t]*$",
    "iec": r"\A\s*A004.*\n+A004[ \d]",
    "peds": r'\A[\s"]*PE .{0,60}ASCII +PEDS',
    "ras": r"\A\s*\*RAS_DATA_START",
    "gsas": rf"(?m)(^ *|\A(.{{80}})+){gsas.BANK}",
    "specs": r"(?m)^#[ \t]*(Created by:[ \t]*SpecsLab|Values/Curve:)",
    "xrdml": r"<(\w+:)?xrdMeasurements\b",
    "mzml": r"<(\w+:)?(indexed)?mzML\b",
    "shimadzu": r"\[Header\]\W{0,99}Application Name|\[LC Chromatogram\(|\[PDA 3D\]",
    "ezchrom": r"(?s)\A(?=.*Total Data Points:).*Y Axis Multiplier:",
}
_MARKUP = r"(?is)\s*<(\?xml|!DOCTYPE|[\w!].*(</\w|/>))"  # a tag must close, as some tables start with "<2Theta> <I>"


def _archive_format(path: Path) -> str:
    with damage("zip"), zipfile.ZipFile(path) as archive:
        members = archive.namelist()
    for name, pattern in _MEMBERS.items():
        if any(map(pattern.fullmatch, members)):
            return name
    raise ValueError(f"the file is a zip archive of no known format, with {', '.join(members[:3])[:80]!r}; unpack it")


def format_of(path: Path) -> str:
    if path.is_dir() and any((path / name).exists() for name in ("zarr.json", ".zarray", ".zgroup")):
        return "zarr"
    if path.exists() and not (path.is_file() or path.is_dir()):
        raise ValueError("it is a pipe or a device; save it to a file first")
    with open(path, "rb") as stream:
        head = stream.read(_HEAD)
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _archive_format(path)
    if found := [name for name, pattern in _SIGNATURES.items() if re.match(pattern, head)]:
        return found[0]
    if head[1:2] and head[1] in spc.VERSIONS and b"\0" * 4 in head[:_SPC_ZEROS]:
        return "spc"
    start = decode(head).replace("\r", "\n")
    if found := [name for name, pattern in _CONTENT_PATTERNS.items() if re.search(pattern, start)]:
        return found[0]
    if re.match(_MARKUP, start):
        raise ValueError("the file is XML or HTML of no known format; export the spectrum as text")
    return "text"
