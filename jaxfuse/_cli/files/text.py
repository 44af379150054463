"""From a file's bytes to its text."""

import codecs
import os
import sys

_MARKS = (
    (codecs.BOM_UTF32_LE, "UTF-32"),  # Starts with UTF-16's mark, so it comes first.
    (codecs.BOM_UTF32_BE, "UTF-32"),
    (codecs.BOM_UTF16_LE, "UTF-16"),
    (codecs.BOM_UTF16_BE, "UTF-16"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive. Save the sheet as CSV, or unpack it",
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save the sheet as CSV",
    b"\x1f\x8b": "compressed. Unpack it first",
    b"PAR1": "a Parquet file. Save it as CSV",
}
# Bytes that are not UTF-8 are Latin-1, with the characters that Windows adds to it.
_LATIN = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}


def read_text(path: str, limit: int) -> tuple[str, str]:
    """The text of a file (`-` is standard input), and the name of its encoding."""
    data = _read_bytes(path, limit)
    for start, what in _NOT_TEXT.items():
        if data.startswith(start):
            raise ValueError(f"the file is {what}.")
    text, encoding = _decode(data)
    # A logger that loses power leaves NULs, and files that were joined leave their marks.
    text = text.replace("\0", " ").replace("\ufeff", "").rstrip("\x1a")
    if not text or text.isspace():
        raise ValueError("the file is empty.")
    return text, encoding


def _read_bytes(path: str, limit: int) -> bytes:
    too_large = f"the file is larger than the limit of {limit // 2**20} MB. Make it smaller."
    if path == "-":
        data = sys.stdin.buffer.read(limit + 1)
    else:
        with open(path, "rb") as file:
            if os.fstat(file.fileno()).st_size > limit:
                raise ValueError(too_large)
            data = file.read(limit + 1)  # A pipe has no size.
    if len(data) > limit:
        raise ValueError(too_large)
    return data


def _decode(data: bytes) -> tuple[str, str]:
    if wide := _wide_encoding(data):
        return data.decode(wide, "replace"), wide
    try:
        return data.decode(), "UTF-8"
    except UnicodeDecodeError:
        return data.decode(errors="surrogateescape").translate(_LATIN), "Latin-1"


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    start = data[:4096]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 4:
        return "UTF-16-BE" if even > odd else "UTF-16-LE"
    return None
