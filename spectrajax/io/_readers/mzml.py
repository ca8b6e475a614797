"""The chromatograms of mzML. Its metadata are terms of the PSI-MS vocabulary, given by their accession numbers."""

import base64
import zlib
from xml.etree.ElementTree import Element

import numpy as np

from spectrajax._core.spectrum import Spectrum
from spectrajax.io._readers.markup import elements
from spectrajax.io._readers.source import MOST_SAMPLES, Source, damage, pick, picked

_TYPES = {"MS:1000521": "<f4", "MS:1000523": "<f8", "MS:1000519": "<i4", "MS:1000522": "<i8"}
_ZLIB, _UNCOMPRESSED, _TIME, _TARGET = "MS:1000574", "MS:1000576", "MS:1000595", "MS:1000827"
_SIGNALS = ("MS:1000515", "MS:1000821", "MS:1000820", "MS:1000822")  # intensity, pressure, flow rate, temperature
_UNITS = {"UO:0000010": "s", "UO:0000031": "min", "UO:0000028": "ms", "MS:1000038": "min", "MS:1000131": "counts"}

Terms = dict[str, dict[str, str]]


def _terms(element: Element, groups: dict[str, Terms]) -> Terms:
    shared = [groups[link.attrib["ref"]] for link in element.iterfind("{*}referenceableParamGroupRef")]
    own = {term.attrib["accession"]: dict(term.attrib) for term in element.iterfind("{*}cvParam")}
    return {accession: term for terms in (*shared, own) for accession, term in terms.items()}


def _values(array: Element, terms: Terms, count: int) -> np.ndarray:
    count = int(array.get("arrayLength", count))
    if not 0 <= count <= MOST_SAMPLES:
        raise ValueError(f"an array has {count:,} points, and the limit is {MOST_SAMPLES:,}")
    kinds = [np.dtype(kind) for accession, kind in _TYPES.items() if accession in terms]
    packings = [term.get("name", "") for key, term in terms.items() if key not in (_ZLIB, _UNCOMPRESSED)]
    if other := [name for name in packings if "compression" in name]:
        raise ValueError(f"it uses {other[0]}; convert it with zlib or no compression")
    if len(kinds) != 1 or not terms.keys() & {_ZLIB, _UNCOMPRESSED}:
        raise ValueError("an array states no known type of number or compression")
    stored, size = base64.b64decode(array.findtext("{*}binary", "")), count * kinds[0].itemsize
    if _ZLIB in terms:
        stored = zlib.decompressobj().decompress(stored, size + 1)
    if len(stored) != size:
        raise ValueError(f"an array does not have the {count} points stated")
    return np.frombuffer(stored, kinds[0]).astype(float)


def _chromatogram(element: Element, groups: dict[str, Terms]) -> Spectrum:
    arrays = [(array, _terms(array, groups)) for array in element.iterfind(".//{*}binaryDataArray")]

    def column(*kinds: str) -> tuple[np.ndarray, str]:
        for kind, (array, terms) in ((kind, pair) for kind in kinds for pair in arrays if kind in pair[1]):
            unit = _UNITS.get(terms[kind].get("unitAccession", ""), terms[kind].get("unitName", ""))
            return _values(array, terms, int(element.attrib["defaultArrayLength"])), unit
        raise ValueError("the chromatogram lacks its times or its signal")

    (x, x_unit), (y, y_unit) = column(_TIME), column(*_SIGNALS)
    metadata = {term.get("name", key): term.get("value", "") for key, term in _terms(element, groups).items()}
    for side in ("precursor", "product"):
        for window in element.iterfind(f"{{*}}{side}/{{*}}isolationWindow"):
            metadata[f"{side} m/z"] = _terms(window, groups).get(_TARGET, {}).get("value", "")
    return Spectrum(x, y, x_unit, y_unit, {}, metadata | {"id": element.get("id", "")})


def read_mzml(source: Source) -> Spectrum:
    content, chromatograms = source.content(), []
    groups: dict[str, Terms] = {}
    with damage("mzML"):
        for element in elements(content):
            name = element.tag.rpartition("}")[2]
            if name == "referenceableParamGroup":
                groups[element.attrib["id"]] = _terms(element, groups)
            elif name == "chromatogram":
                chromatograms.append(element)
            elif name == "spectrum":  # mass spectra are most of a file
                element.clear()
    if not chromatograms:
        raise ValueError("the mzML file holds no chromatogram, and its mass spectra cannot be read")
    names = [element.get("id", "") for element in chromatograms]
    index = pick(names, source.signal)
    with damage("mzML"):
        spectrum = _chromatogram(chromatograms[index], groups)
    spectrum.metadata.update(picked(names, index))
    return spectrum
