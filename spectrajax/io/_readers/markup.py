"""XML without entities, which could expand without limit or name other files."""

import io
from collections.abc import Iterator
from xml.etree.ElementTree import Element


def elements(content: bytes) -> Iterator[Element]:
    """Yield each element as it closes, so the root comes last."""
    from defusedxml import DefusedXmlException, ElementTree

    try:
        yield from (element for _, element in ElementTree.iterparse(io.BytesIO(content), forbid_dtd=True))
    except DefusedXmlException:
        raise ValueError("it declares a DTD or XML entities, which are refused") from None


def root(content: bytes) -> Element:
    *_, last = elements(content)
    return last
