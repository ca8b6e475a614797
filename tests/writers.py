"""A small writer for each format that we parse, after its specification. Each takes an even x and whole numbers y."""

import base64
import io
import struct
import zipfile
import zlib

import numpy as np
from scipy.io import savemat


def _text(*lines):
    return "".join(f"{line}\r\n" for line in lines).encode()


def _rows(values, width, separator=" "):
    return [separator.join(map(str, values[k : k + width])) for k in range(0, len(values), width)]


def _placed(size, places):
    content = bytearray(size)
    for start, field in places.items():
        content[start : start + len(field)] = field
    return bytes(content)


def archive(members):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as file:
        for name, member in members.items():
            file.writestr(zipfile.ZipInfo(name), member)
    return content.getvalue()


def table(x, y):
    return _text("Shift;Intensity", *(f"{a};{b}".replace(".", ",") for a, b in zip(x, y, strict=True)))


def stepped(x, y):
    return _text(f"{x[0]} {x[1] - x[0]} {x[-1]} a title", *_rows(y, 10))


def spc(x, y, order="<", flags=0, exponent=30, own=None, planes=(0, 0.0), z=(0.0, 0.0), log=b""):
    """``own`` are the exponents that the subfiles state."""
    y = np.atleast_2d(y)
    flags |= 4 * (len(y) > 1)
    axis, bits = np.array(x, f"{order}f4").tobytes(), 16 if flags & 1 else 32
    parts = []
    for k, (row, stated) in enumerate(zip(y, own or [exponent] * len(y), strict=True)):
        used = stated if flags & 4 else exponent
        stored = (
            row.astype(f"{order}f4") if used == -128 else (row * 2.0 ** (bits - used)).astype(f"{order}i{bits // 8}")
        )
        head = struct.pack(f"{order}BbHfffIIf4x", 0, stated, k, *(z if k == 0 else (0, 0)), 0, len(x), 0, 7)
        parts.append(head + axis * bool(flags & 64) + stored.tobytes())
    body, points = axis * (flags & 192 == 128) + b"".join(parts), len(x)
    if flags & 64:  # stored last to first, with a directory
        places = 512 + len(parts[0]) * np.arange(len(parts))[::-1]
        points, body = 512 + len(body), b"".join(parts[::-1])
        body += b"".join(struct.pack(f"{order}IIf", place, len(parts[0]), 0) for place in places)
    version = b"KL"[order == ">"]
    start = struct.pack(f"{order}BBBbIddIBB", flags, version, 0, exponent, points, x[0], x[-1], len(y), 13, 4)
    places = {
        0: start,
        248: struct.pack(f"{order}I", (512 + len(body)) * bool(log)),
        316: struct.pack(f"{order}If", *planes),
    }
    return (
        _placed(512, places) + body + (struct.pack(f"{order}III52x", 65 + len(log), 4096, 64) + log + b"\0") * bool(log)
    )


def spc_old(x, y):
    head = _placed(256, {0: struct.pack("<BBhfffBB", 0, 0x4D, 30, len(x), x[0], x[-1], 13, 4)})
    return head + b"".join(struct.pack("<hH", 4 * value >> 16, 4 * value & 0xFFFF) for value in y.tolist())


def wdf(x, y, code=1):
    """``code`` is used for every type and unit."""

    def block(name, body):
        return struct.pack("<4sIQ", name, 0, 16 + len(body)) + body

    y = np.atleast_2d(y)
    sizes = struct.pack("<IQQIIII", len(x), len(y), len(y), 1, 1, len(x), 1)
    head = _placed(512, {60: sizes, 128: struct.pack("<II", code, code), 152: struct.pack("<If", code, 1e7 / 532)})
    origin = struct.pack("<III16s", 1, code | 1 << 31, code, b"Place") + (2.5 * np.arange(len(y))).tobytes()
    axis = struct.pack("<II", code, code) + x.astype("<f4").tobytes()
    parts = {b"WDF1": head[16:], b"DATA": y.astype("<f4").tobytes(), b"ORGN": origin, b"XLST": axis}
    return b"".join(block(*part) for part in parts.items())


def omnic(x, y):
    directory = struct.pack("<HII6xHII", 2, 400, 140, 3, 540, 4 * len(y))
    head = struct.pack("<4xIIIff", len(y), 1, 17, x[0], x[-1])
    places = {0: b"Spectral Data File\r\n", 30: b"A title", 294: b"\2", 304: directory, 400: head}
    return _placed(540, places) + y.astype("<f4").tobytes()


def perkinelmer(x, y):
    members = {
        35698: struct.pack("<Hdd", 29981, x[0], x[-1]),
        35701: struct.pack("<HI", 29995, len(y)),
        35703: struct.pack("<HH", 29987, 2) + b"nm",
        35708: struct.pack("<HI", 29974, 8 * len(y)) + y.astype("<f8").tobytes(),
    }
    body = b"".join(struct.pack("<Hi", number, len(member)) + member for number, member in members.items())
    return b"PEPE2D constant interval DataSet file".ljust(44, b"\0") + struct.pack("<Hi", 120, len(body)) + body


def chemstation(x, y, version):
    """The values are stored as four times their distance from 3."""
    stored, body, last, slope = (4 * (y - 3)).tolist(), [], 0, 0
    for k, value in enumerate(stored if version != 179 else []):
        step = value - last
        if version == 181:
            whole = abs(step - slope) > 30000
            body.append(b"\x7f\xff" + struct.pack(">q", value)[2:] if whole else struct.pack(">h", step - slope))
            slope = 0 if whole else step
        else:
            body.append(bytes([16, min(len(stored) - k, 25)]) * (k % 25 == 0))
            body.append(struct.pack(">hi", -0x8000, value) if abs(step) > 30000 else struct.pack(">h", step))
        last = value
    data = np.array(stored, "<f8").tobytes() if version == 179 else b"".join(body) + b"\0\0"
    ends, scale = (round(60000 * x[0]), round(60000 * x[-1])), struct.pack(">dd", 3, 0.25)
    places = {
        0: bytes([len(str(version))]) + str(version).encode(),
        282: struct.pack(">ii" if version < 179 else ">ff", *ends),
    }
    if version == 30:
        return _placed(1024, places | {580: b"\3mAU", 636: scale}) + data
    period = struct.pack(">HH", round(60 * (x[1] - x[0])), 1)
    return _placed(6144, places | {4122: period, 4172: b"\3" + "mAU".encode("utf-16-le"), 4724: scale}) + data


def _packed(number, letters):
    return letters[int(str(abs(number))[0]) * (1 if number >= 0 else -1)] + str(abs(number))[1:]


def _differences(x, y):
    """Each line repeats the last value of the one before."""
    values, steps = "@ABCDEFGHIihgfedcba", "%JKLMNOPQRrqponmlkj"
    return [
        f"{x[k] / 0.5}{_packed(y[k], values)}" + "".join(_packed(step, steps) for step in np.diff(y[k : k + 9]))
        for k in [*range(0, len(y) - 1, 8), len(y) - 1]
    ]


def jcamp(x, y):
    facts = {"Title": "t", "JCAMP-DX": 5, "FIRSTX": x[0], "LASTX": x[-1], "XFACTOR": 0.5, "NPOINTS": len(x)}
    return _text(*(f"##{k}={v}" for k, v in facts.items()), "##XYDATA=(X++(Y..Y))", *_differences(x, y), "##END=")


def jcamp_peaks(x, y):
    peaks = [f"{a},{b},0.5" for a, b in zip(x, y, strict=True)]
    return _text("##TITLE=t", f"##NPOINTS={len(x)}", "##PEAK TABLE=(XYW..XYW)", *_rows(peaks, 3, "; "), "##END")


def jcamp_pages(x, y):
    head = [
        "##TITLE=t",
        "##NTUPLES=NMR",
        "##VAR_NAME=TIME,SHIFT,REAL",
        "##SYMBOL=T,F2,Y",
        f"##VAR_DIM=1,{len(x)},{len(x)}",
    ]
    head += [f"##FIRST=0,{x[0]},0", f"##LAST=0,{x[-1]},0", "##FACTOR=1,0.5,0.5", "##UNITS=S,HZ,"]
    for k, row in enumerate(np.atleast_2d(y)):
        head += [f"##PAGE=T={k / 2}", "##DATA TABLE=(F2++(Y..Y)), PROFILE", *_differences(x, 2 * row)]
    return _text(*head, "##END NTUPLES=NMR", "##END=")


def emsa(x, y, pairs=False):
    facts = {"FORMAT": "EMSA/MAS Spectral Data File", "NPOINTS": f"{len(x)}.", "DATATYPE": "XY" if pairs else "Y"}
    facts |= {"XPERCHAN -eV": x[1] - x[0], "OFFSET": 0 if pairs else x[0], "CHOFFSET": 7, "SPECTRUM": "Starts here"}
    rows = _rows(np.c_[x, y].ravel() if pairs else y, 4, ", ")
    return _text(*(f"#{name:12}: {text}" for name, text in facts.items()), *rows, "#ENDOFDATA   :")


def ortec(x, y):
    """The first channel is 4."""
    step = x[1] - x[0]
    calibration = ["$ENER_FIT:", "0 1", "$MCA_CAL:", 3, f"{x[0] - 4 * step} {step} 0 keV"]
    return _text("$SPEC_ID:", "A title", "$DATA:", f"4 {len(y) + 3}", *y, *calibration)


def specs(x, y):
    lines = ["# Created by: SpecsLab Prodigy", "# Region: C 1s", f"# Values/Curve: {len(x)}"]
    for k, row in enumerate(np.atleast_2d(y)):
        lines += ["", f"# Cycle: 0, Curve: 0, Scan: {k}", "# ColumnLabels: energy counts/s", "#"]
        lines += [f"{a}  {b}" for a, b in zip(x, row, strict=True)]
    other = ["# Region: O 1s", "# Values/Curve: 2", "# ColumnLabels: energy counts/s", "531 5", "530 6"]
    return _text(*lines, *other)


def vamas(x, y, mode="NORM", regular=True):
    y, is_map, is_profile = np.atleast_2d(y), mode.startswith("MAP"), mode.endswith("DP")
    lines = ["VAMAS Surface Chemical Analysis Standard Data Transfer Format 1988 May 4", "a", "b", "", "d", 1, "remark"]
    lines += [mode, "REGULAR" if regular else "IRREGULAR", 1, *[1] * 3 * is_map, 1, "Etch", "s", 0, 1, 14, 0, 0, len(y)]
    for k, row in enumerate(y):
        columns = {"Energy": x} if not regular else {}
        columns |= {"Intensity": row, "Transmission": np.full(len(x), 0.5)}
        lines += [f"C 1s {k}", "sample", 2020, 1, 2, 3, 4, 5, 0, 0, "XPS", *[k, 2] * is_map, 30 * k, "Al"]
        lines += [*[18, 1, 1] * is_profile, 1486.6, 1, 1, 1, *[1, 1] * is_map, 0, 0, "FAT", 20, 1, 4.5, 0, 1, 1, 0, 0]
        lines += ["C", "1s", -1, *["Energy", "eV", x[0], x[1] - x[0]] * regular, len(columns)]
        lines += [item for name in columns for item in (name, "eV" if name == "Energy" else "d")]
        lines += ["pulse counting", 0.1, 1, 0, *[1, 1, 1, 1, 0, 0, "cyclic"] * is_profile, 0, 0, 0, 1, "Extra", "d", 5]
        lines += [len(columns) * len(x), *[0, 1] * len(columns), *np.column_stack(list(columns.values())).ravel()]
    return _text(*lines, "end of experiment")


def mzml(x, y, packing=("MS:1000574", "zlib compression")):
    def array(values, kind, number):
        data = base64.b64encode(zlib.compress(values.tobytes())).decode()
        return f"""<binaryDataArray><referenceableParamGroupRef ref="packed"/><cvParam accession="{number}"/>
        <cvParam accession="{kind}" unitAccession="UO:0000031"/><binary>{data}</binary></binaryDataArray>"""

    arrays = array(y.astype("<f4"), "MS:1000515", "MS:1000521") + array(x.astype("<f8"), "MS:1000595", "MS:1000523")
    return f"""<?xml version="1.0"?><indexedmzML xmlns="http://psi.hupo.org/ms/mzml"><mzML>
    <referenceableParamGroup id="packed">
    <cvParam accession="{packing[0]}" name="{packing[1]}"/></referenceableParamGroup>
    <chromatogram id="TIC" defaultArrayLength="{len(x)}">{arrays}</chromatogram></mzML></indexedmzML>""".encode()


def xrdml(x, y, times=None):
    times = "" if times is None else f"<countingTimes>{' '.join(map(str, times))}</countingTimes>"
    return f"""<xrdMeasurements xmlns="urn:x"><scan><dataPoints><positions axis="2Theta" unit="deg">
    <startPosition>{x[0]}</startPosition><endPosition>{x[-1]}</endPosition></positions>{times}
    <counts>{" ".join(map(str, y))}</counts></dataPoints></scan></xrdMeasurements>""".encode()


def rasx(x, y):
    members = {}
    for k, row in enumerate(np.atleast_2d(y)):
        profile = (f"{a}\t{b / 2 ** (j % 3)}\t{2 ** (j % 3)}" for j, (a, b) in enumerate(zip(x, row, strict=True)))
        members[f"Data{k}/Profile{k}.txt"] = b"\xef\xbb\xbf" + _text(*profile)
        members[f"Data{k}/MesurementConditions{k}.xml"] = f'<M><Axes><Axis Name="Omega" Position="{k}.5"/></Axes></M>'
    return archive(dict(sorted(members.items())))


def brml(x, y, setting="AbsorptionFactor", values=1):
    factors = np.broadcast_to(values, len(x))
    data = "".join(f"<Datum>{f},{a / 2},{a},{b}</Datum>" for f, a, b in zip(factors, x, y, strict=True))
    scan = f"""<RawData><DataRoutes><DataRoute RouteFlag="Measured">{data}<DataViews>
    <RawDataView Start="0" Length="1" LogicName="{setting}"/><RawDataView Start="1" Length="2"><Varying>
    <FieldDefinitions FieldName="Theta"/><FieldDefinitions FieldName="TwoTheta"/></Varying></RawDataView>
    <RawDataView Start="3" Length="1"><Recording/></RawDataView></DataViews></DataRoute></DataRoutes></RawData>"""
    return archive({"Experiment0/RawData0.xml": scan})


def mat(variables, compressed=False):
    savemat(content := io.BytesIO(), variables, do_compression=compressed)
    return b"MATLAB 5.0 MAT-file".ljust(116) + content.getvalue()[116:]  # without the date


def data_set(x, y, **more):
    scales = np.array([[np.empty(0), ""], [x, "nm"]], object)
    return mat({"map": {"name": "A title", "data": y, "axisscale": scales, **more}})


def shimadzu_3d(x, y, delimiter="\t", mark="."):
    y = np.atleast_2d(y)
    lines = ["[Header]", "Application Name|LabSolutions", "[PDA 3D]", f"# of Time Axis Points|{len(x)}"]
    lines += [
        f"# of Wavelength Axis Points|{len(y)}",
        "R.Time (min)",
        "".join(f"|{19050 + 125 * k}" for k in range(len(y))),
    ]
    lines += ["|".join([str(time).replace(".", mark), *map(str, row)]) for time, row in zip(x, y.T, strict=True)]
    return _text(*lines, "", "[Fraction Collection Report]").replace(b"|", delimiter.encode())


def ezchrom(x, y):
    """Its times start at zero."""
    facts = {"Sampling Rate": 4, "Total Data Points": len(y), "X Axis Multiplier": 4 * (x[1] - x[0])}
    return _text(*(f"{name}:\t{text}" for name, text in facts.items()), "Y Axis Multiplier:\t0.5", *2 * y)


def ras(x, y, attenuation=4):
    lines = ["*RAS_DATA_START"]
    for k, row in enumerate(np.atleast_2d(y)):
        facts = {"MEAS_COND_AXIS_NAME_INTERNAL-0": "Omega", "MEAS_COND_AXIS_POSITION-0": k + 0.5}
        facts |= {"MEAS_SCAN_UNIT_X": "deg", "MEAS_SCAN_UNIT_Y": "counts"}
        lines += ["*RAS_HEADER_START", *(f'*{name} "{fact}"' for name, fact in facts.items()), "*RAS_HEADER_END"]
        points = (f"{a} {b / attenuation} {attenuation}" for a, b in zip(x, row, strict=True))
        lines += ["*RAS_INT_START", *points, "*RAS_INT_END"]
    return _text(*lines, "*RAS_DATA_END")


def iec(x, y, pairs=()):
    """``pairs`` of an energy and a channel take the place of the polynomial."""
    terms = (0, 0, 0, 0) if pairs else (x[0], x[1] - x[0], 0, 0)
    head = ["SYSTEM   HPGE   0   0     0", f"{10:12.2f}{11:12.2f}{len(y):6}", "01/02/03 04:05:06"]
    head += ["".join(f"{term:14.8E}" for term in terms), "", "A sample", "", "", "", ""]
    head += ["".join(f"{number:16.9E}" for number in pair) for pair in pairs]
    counts = [*y, *[0] * (-len(y) % 5)]
    rows = [f"{k:6}" + "".join(f"{count:10}" for count in counts[k : k + 5]) for k in range(0, len(y), 5)]
    return _text(*(f"A004{record:64}" for record in [*head, *[""] * (58 - len(head)), *rows]))


def peds(x, y):
    head = ["PE IR       SPECTRUM    SPECTRUM    ASCII       PEDS        1.60", "  -1", "A.SP", "01/02/03", "1 0 0"]
    head += ["#HDR", -1, -1, "#GR", "CM-1", "A", 2.4e-5, 0.0, x[0], x[1] - x[0], len(x), 8, max(y), min(y), "#DATA"]
    return _text(*head, *(f"{a:f}\t{b:f}" for a, b in zip(x, y, strict=True)))


def gsas(x, y, packing="STD", field="{:8d}"):
    lines = ["A title", "# Wavelength = 1.54"]
    for k, row in enumerate(np.atleast_2d(y)):
        if packing.startswith("FXY"):
            points = zip(100 * x, row, [2.5] * len(x), strict=True)
            rows = [" ".join(map(str, point[: len(packing) - 1])) for point in points]
        else:
            cells = [field.format(count) + "     2.5" * (packing == "ESD") for count in [*row, *[0] * (-len(x) % 5)]]
            rows = _rows(cells, 5 if packing == "ESD" else 10, "")
        lines += [f"BANK {k + 1} {len(x)} {len(rows)} CONS {100 * x[0]} {100 * (x[1] - x[0])} 0 0 {packing}", *rows]
    return _text(*(line.ljust(80) for line in lines))


WRITERS = {
    **{one.__name__: one for one in (table, stepped, spc, spc_old, wdf, omnic, perkinelmer, jcamp, jcamp_peaks)},
    **{one.__name__: one for one in (jcamp_pages, emsa, ortec, specs, vamas, mzml, xrdml, rasx, brml, data_set)},
    **{one.__name__: one for one in (shimadzu_3d, ezchrom, ras, iec, peds, gsas)},
    **{f"chemstation_{v}": lambda x, y, v=v: chemstation(x, y, v) for v in (30, 130, 179, 181)},
    "spc_big_endian": lambda x, y: spc(x, y, ">", flags=128, exponent=-128, log=b"a=b\r\n"),
    "spc_directory": lambda x, y: spc(x, y, flags=192),
    "gsas_fxye": lambda x, y: gsas(x, y, "FXYE"),
    "emsa_pairs": lambda x, y: emsa(x, y, pairs=True),
    "vamas_irregular": lambda x, y: vamas(x, y, "MAPDP", regular=False),
    "mat": lambda x, y: mat({"shift": x, "counts": y}),
    "mat_compressed": lambda x, y: mat({"run": {"shift": x, "counts": y}}, compressed=True),
}
