"""From a file's bytes to its text."""

import codecs
import os
import re
import sys

DAMAGE = "␀"  # Stands for NUL bytes in the middle of a cell.

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "UTF-32"),  # Starts with UTF-16's mark, so it comes first.
    (codecs.BOM_UTF32_BE, "UTF-32"),
    (codecs.BOM_UTF16_LE, "UTF-16"),
    (codecs.BOM_UTF16_BE, "UTF-16"),
)
# Bytes that are not UTF-8 are Latin-1, with the characters that Windows adds to it.
_LATIN = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}
_CELL_EDGES = '\n,;\t| "'


def read_text(path: str, limit: int) -> tuple[str, str]:
    """The text of a file (`-` is standard input), and the name of its encoding."""
    return decode_text(read_bytes(path, limit))


def read_bytes(path: str, limit: int) -> bytes:
    """The bytes of a file (`-` is standard input), if there are no more than `limit`."""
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


def decode_text(data: bytes) -> tuple[str, str]:
    """Text whose lines end in a line feed, and the name of its encoding."""
    text, encoding = decode_bytes(data)
    # Files that were joined keep their byte-order marks, and DOS ends a file with a Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        text = re.sub(r"\0[^\n]*", _mark_damage, text)
    if not text or text.isspace():
        raise ValueError("the file is empty.")
    return text, encoding


def decode_bytes(data: bytes) -> tuple[str, str]:
    """Any bytes as text, and the name of the encoding that they seem to have."""
    if wide := _wide_encoding(data):
        return data.decode(wide, "replace"), wide
    try:
        return data.decode(), "UTF-8"
    except UnicodeDecodeError:
        return data.decode(errors="surrogateescape").translate(_LATIN), "Latin-1"


def _mark_damage(found: re.Match[str]) -> str:
    """Mend a line from its first NUL on. A logger that loses power leaves runs of them.

    Beside a cell they are padding. Inside one they hide some of it, and a long run may have
    swallowed separators too, so that the rest of the line cannot be trusted.
    """
    before = found.string[found.start() - 1] if found.start() else "\n"
    pieces = re.split(r"(\0+)", found[0])
    mended = []
    for run, after in zip(pieces[1::2], pieces[2::2], strict=True):
        ends_cell = not after or after[0] in _CELL_EDGES
        if before in ",." and after[:1].isdigit() and not re.match(r"\d+[-.:/]", after):
            is_padding = False  # The comma may be a decimal mark.
        else:
            is_padding = ends_cell or before == "\n" or (before in _CELL_EDGES and len(run) == 1)
        if not is_padding and len(run) > 1:
            return "".join(mended) + DAMAGE
        mended += [" " if is_padding else DAMAGE, after]
        before = after[-1:]
    return "".join(mended)


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    start = data[:4096]  # Without a mark, UTF-16 shows in the zero half of each ASCII character.
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 4:
        return "UTF-16-BE" if even > odd else "UTF-16-LE"
    return None
