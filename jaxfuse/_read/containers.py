"""Unpack a table from gzip, bzip2, xz, zip, a workbook or Parquet. Each is known by its bytes."""

import contextlib
import importlib
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Callable, Generator, Sequence
from typing import NamedTuple

import pandas as pd

from jaxfuse._base.errors import is_deliberate
from jaxfuse._read import limits
from jaxfuse._read.limits import check_size
from jaxfuse._read.names import loose
from jaxfuse._read.text import decode_bytes, decode_text, read_bytes
from jaxfuse._read.typed import parquet_grid, sheet_grid

_COMPRESSIONS = {b"\x1f\x8b": "gzip", rb"BZh\d1AY": "bz2", b"\xfd7zXZ": "lzma"}  # Their modules.
_UNREADABLE = {
    rb"\xd0\xcf\x11\xe0": "an old or locked Excel workbook. Save it as .xlsx or CSV, unlocked",
    rb"(?s)PK\x03\x04.{26}mimetype": "an OpenDocument file. Save the sheet as .xlsx or CSV",
    rb"(?s).{257}ustar[\0 ]|7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd": "an archive. Unpack it first",
    rb"%PDF-|\x89HDF|CDF[\x01\x02]|SQLite format|ARROW1": "not a table of text. Export it as CSV",
}
_MOST_LAYERS = 3  # As in a workbook in a zip archive in gzip.
_PREVIEW_BYTES = 2**16  # Of each file in an archive, in which to look for the columns' names.
_PREVIEW_ROWS = 200  # The same for each sheet.


class Source(NamedTuple):
    """A table as text, or as a `typed` grid. `origin` says what it was made from."""

    origin: str
    text: str = ""
    grid: pd.DataFrame | None = None
    names: list[str] | None = None  # Of the grid's columns, if they are not among its cells.


def read_source(path: str, sheet: str | None, wanted: Sequence[str]) -> Source:
    """Read a file. Of several tables in it, take `sheet` or the one with the `wanted` names."""
    data, layers = read_bytes(path, limits.TABLE_BYTES), []
    for _ in range(_MOST_LAYERS + 1):
        for start, what in _UNREADABLE.items():
            if re.match(start, data):
                raise ValueError(f"the file is {what}.")
        compression = next((v for k, v in _COMPRESSIONS.items() if re.match(k, data)), None)
        if compression:
            data = _decompress(data, compression)
            layers.append({"bz2": "bzip2", "lzma": "xz"}.get(compression, compression))
        elif data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            with _damage_is_refused("workbook or zip archive"):
                archive = zipfile.ZipFile(io.BytesIO(data))
                if "[Content_Types].xml" in archive.namelist():
                    check_size(sum(member.file_size for member in archive.infolist()))
                    for member in archive.infolist():
                        _check_method(member)
                    grid, name = _workbook(data, sheet, wanted)
                    return Source(", ".join([*layers, f"sheet {name!r}"]), "", grid)
                data, name, sheet = _member(archive, sheet, wanted)
            layers.append(f"{name!r} in a zip archive")
        elif sheet is not None:
            raise ValueError("--sheet is for a workbook or a zip archive, and this is neither.")
        elif data.startswith(b"PAR1") and b"\0" in data:
            with _damage_is_refused("Parquet file"):
                return Source(", ".join([*layers, "Parquet"]), "", *parquet_grid(data))
        else:
            text, encoding = decode_text(data)
            check_size(rows=text.count("\n"))
            return Source(", ".join([*layers, encoding]), text)
    raise ValueError("the file is packed too many times over. Unpack it first.")


@contextlib.contextmanager
def _damage_is_refused(what: str) -> Generator[None, None, None]:
    """The libraries raise errors of many types for a damaged file, and warn of its styles."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Exception as error:
        if is_deliberate(error) or isinstance(error, MemoryError | ImportError):
            raise
        raise ValueError(f"the {what} is damaged or cut short ({error}). Copy it again.") from None


def _decompress(data: bytes, module: str) -> bytes:
    try:
        opener = importlib.import_module(module).open
    except ImportError:
        raise ValueError(
            f"this Python was built without {module}. Unpack the file first."
        ) from None
    with _damage_is_refused("compressed file"), opener(io.BytesIO(data)) as file:
        size = 0  # These formats do not reliably state their size, so count it first.
        while piece := file.read(2**20):
            check_size(size := size + len(piece))
        file.seek(0)
        return file.read()


def _check_method(member: zipfile.ZipInfo) -> None:
    """With the usual methods `zipfile` stops at the size that a member states, so it is a bound."""
    if member.flag_bits & 1:
        raise ValueError("the zip archive has a password. Unpack it first.")
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError("the zip archive is compressed in an unusual way. Unpack it first.")


def _member(
    archive: zipfile.ZipFile, sheet: str | None, wanted: Sequence[str]
) -> tuple[bytes, str, str | None]:
    """A file's bytes and name, and `sheet` unless that was used to choose the file."""
    hidden = re.compile(r"(^|/)(\.[^/]|__MACOSX/)|/$")
    names = [name for name in archive.namelist() if not hidden.search(name)]

    def read(name: str, size: int) -> bytes:
        _check_method(archive.getinfo(name))
        with archive.open(name) as file:
            return file.read(size)

    def preview(name: str) -> str:
        return decode_bytes(read(name, _PREVIEW_BYTES))[0]

    if len(names) == 1 and names[0].lower().endswith((".xlsx", ".xlsm")):
        name = names[0]
    else:
        name, sheet = _choose("file", names, sheet, wanted, preview), None
    check_size(size := archive.getinfo(name).file_size)
    return read(name, size + 1), name, sheet


def _choose(
    what: str,
    names: Sequence[str],
    given: str | None,
    wanted: Sequence[str],
    preview: Callable[[str], str],
) -> str:
    """The sheet or file that is `given` by name or number, or the only one that could be meant."""
    if not names:
        raise ValueError("the file is empty.")
    if given is not None:
        found = [name for name in names if name == given]
        found = found or [n for n in names if loose(given) in (loose(n), loose(n.split("/")[-1]))]
        found = found or [name for k, name in enumerate(names, 1) if given == str(k)]
    elif len(found := names) > 1:
        starts = {name: start for name in names if (start := preview(name)).strip(",\n")}
        found = [n for n, text in starts.items() if all(loose(w) in loose(text) for w in wanted)]
        if len(found) > 1:  # A page of notes may mention the names too, but has fewer numbers.
            found = [name for name in found if len(re.findall(r"\d+", starts[name])) > 3] or found
        found = found or list(starts)
    if len(found) != 1:
        problem = f"there are several {what}s" if found else f"there is no such {what}"
        listing = ", ".join(map(repr, names[:50]))
        raise ValueError(f"{problem}. Pass --sheet with one of: {listing}.")
    return found[0]


def _workbook(data: bytes, sheet: str | None, wanted: Sequence[str]) -> tuple[pd.DataFrame, str]:
    """The grid of a sheet, and its name."""
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(data), True, data_only=True, keep_links=False)

    def grid(name: str, rows: int | None = None) -> pd.DataFrame:
        book[name].reset_dimensions()  # pyright: ignore  # Some programs state a wrong size.
        return sheet_grid(itertools.islice(book[name].iter_rows(), rows), book.epoch)  # pyright: ignore

    def preview(name: str) -> str:
        return grid(name, _PREVIEW_ROWS).to_csv(header=False, index=False, lineterminator="\n")

    with contextlib.closing(book):
        if not (names := [page.title for page in book.worksheets]):
            raise ValueError("the workbook is Strict Open XML, or only charts. Save it as .xlsx.")
        name = _choose("sheet", names, sheet, wanted, preview)
        return grid(name), name
