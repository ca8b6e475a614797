"""From bytes to lines of text."""

import re

from spectrajax.io._readers.source import LONGEST_LINE

# Digits are the same in every code page, so cp1252 stands in for all of them. A wrong one garbles only names.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_PADDING = "\0\x1a"  # zeros that pad to a whole sector, and the DOS end-of-file mark


def decode(content: bytes) -> str:
    import chardet

    size = len(content.rstrip(_PADDING.encode()))
    content = content[:size] + bytes(-size % 4 if b"\0" in content[:size] else 0)  # keep the last wide character whole
    encoding = chardet.detect(content, max_bytes=len(content) + 1, include_encodings=_ENCODINGS)["encoding"]
    if encoding is None:
        raise ValueError("the file is binary, and of no known format; export it as text")
    return content.decode(encoding, "replace").rstrip(_PADDING)


def split_lines(text: str, first: int = 1) -> dict[int, str]:
    """The lines of ``text``, keyed by their numbers."""
    lines = re.split(r"\r\r\n|\r\n|\r|\n", text)
    if max(map(len, lines)) > LONGEST_LINE:
        raise ValueError(f"a line is longer than the limit of {LONGEST_LINE:,} characters")
    return dict(enumerate(lines, first))
