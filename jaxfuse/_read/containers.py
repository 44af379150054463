"""Unpack a table from gzip, bzip2, xz, zip, a workbook or Parquet. Each is known by its bytes."""

import bz2
import contextlib
import csv
import datetime
import gzip
import io
import itertools
import lzma
import re
import warnings
import zipfile
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from typing import NamedTuple

from jaxfuse._base.errors import is_deliberate
from jaxfuse._read import limits
from jaxfuse._read.names import loose
from jaxfuse._read.text import decode_bytes, decode_text, read_bytes

_COMPRESSIONS = {
    rb"\x1f\x8b": ("gzip", gzip.open),
    rb"BZh\d1AY": ("bzip2", bz2.open),
    rb"\xfd7zXZ": ("xz", lzma.open),
}
_UNREADABLE = {
    rb"\xd0\xcf\x11\xe0": "an old or locked Excel workbook. Save it as .xlsx or CSV, unlocked",
    rb"(?s)PK\x03\x04.{26}mimetype": "an OpenDocument file. Save the sheet as .xlsx or CSV",
    rb"(?s).{257}ustar[\0 ]|7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd": "an archive. Unpack it first",
    rb"%PDF-|\x89HDF|CDF[\x01\x02]|SQLite format|ARROW1": "not a table of text. Export it as CSV",
}
_MOST_LAYERS = 3  # As in a workbook in a zip archive in gzip.
_PREVIEW_BYTES = 2**16  # Of each file in an archive, in which to look for the columns' names.
_PREVIEW_ROWS = 200  # The same for each sheet.


class TableText(NamedTuple):
    """A table as text. `origin` says what it was made from, for the report."""

    text: str
    origin: str
    typed: bool = False  # Whether it was written here, with commas and decimal points.


def read_source(path: str, sheet: str | None, wanted: Sequence[str]) -> TableText:
    """Read a file. Of several tables in it, take `sheet` or the one with the `wanted` names."""
    data, layers = read_bytes(path, limits.TABLE_BYTES), []
    for _ in range(_MOST_LAYERS + 1):
        for start, what in _UNREADABLE.items():
            if re.match(start, data):
                raise ValueError(f"the file is {what}.")
        compression = next((v for k, v in _COMPRESSIONS.items() if re.match(k, data)), None)
        if compression:
            data = _decompress(data, *compression)
            layers.append(compression[0])
        elif data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            with _damage_is_refused("workbook or zip archive"):
                archive = zipfile.ZipFile(io.BytesIO(data))
                if "[Content_Types].xml" in archive.namelist():
                    _check_size(sum(member.file_size for member in archive.infolist()))
                    for member in archive.infolist():
                        _check_method(member)
                    text, name = _workbook(data, sheet, wanted)
                    return TableText(text, ", ".join([*layers, f"sheet {name!r}"]), typed=True)
                data, name, sheet = _member(archive, sheet, wanted)
            layers.append(f"{name!r} in a zip archive")
        elif sheet is not None:
            raise ValueError("--sheet is for a workbook or a zip archive, and this is neither.")
        elif data.startswith(b"PAR1") and b"\0" in data:
            with _damage_is_refused("Parquet file"):
                return TableText(_parquet(data), ", ".join([*layers, "Parquet"]), typed=True)
        else:
            text, encoding = decode_text(data)
            _check_size(rows=text.count("\n"))
            return TableText(text, ", ".join([*layers, encoding]))
    raise ValueError("the file is packed too many times over. Unpack it first.")


def _check_size(size: int = 0, rows: int = 0) -> None:
    if size > limits.TABLE_BYTES:
        limit = limits.TABLE_BYTES // 2**20
        raise ValueError(f"unpacked, the file is larger than the limit of {limit} MB. Split it.")
    if rows > limits.ROWS + 1:
        raise ValueError(f"the file has more than the limit of {limits.ROWS:,} rows. Split it.")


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


def _decompress(data: bytes, name: str, opener: Callable[[io.BytesIO], io.IOBase]) -> bytes:
    with _damage_is_refused(f"{name} file"), opener(io.BytesIO(data)) as file:
        size = 0  # These formats do not reliably state their size, so count it first.
        while piece := file.read(2**20):
            _check_size(size := size + len(piece))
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
    _check_size(size := archive.getinfo(name).file_size)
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


def _workbook(data: bytes, sheet: str | None, wanted: Sequence[str]) -> tuple[str, str]:
    """A sheet as CSV with one line for each row, and its name. A formula gives its last value."""
    import openpyxl

    book = openpyxl.load_workbook(
        io.BytesIO(data), read_only=True, data_only=True, keep_links=False
    )

    def rows(name: str) -> Iterator[Sequence[object]]:
        page = book[name]
        page.reset_dimensions()  # pyright: ignore  # Some programs state a wrong size.
        return page.iter_rows(values_only=True)

    def preview(name: str) -> str:
        return _as_csv(itertools.islice(rows(name), _PREVIEW_ROWS))

    with contextlib.closing(book):
        name = _choose("sheet", [page.title for page in book.worksheets], sheet, wanted, preview)
        return _as_csv(rows(name)), name


def _as_csv(rows: Iterable[Sequence[object]]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for count, row in enumerate(rows, 1):
        # A workbook stores a repeated text once, so a small one can hold a huge table.
        _check_size(text.tell() + sum(len(cell) for cell in row if isinstance(cell, str)), count)
        writer.writerow(map(_cell_text, row))
    return text.getvalue()


def _cell_text(cell: object) -> str:
    day = datetime.datetime(1899, 12, 31)  # A workbook's time of day is a date that starts here.
    if isinstance(cell, datetime.time):
        cell = datetime.datetime.combine(day, cell)
    elif isinstance(cell, datetime.timedelta):
        cell = day + cell
    if isinstance(cell, datetime.datetime):
        # Times are fractions of a day, and those made by repeated addition drift by milliseconds.
        near = cell + datetime.timedelta(milliseconds=5)
        cell = near.replace(microsecond=0) if near.microsecond <= 10_000 else cell
        if cell.year <= 1900:
            return f"{24 * (cell - day).days + cell.hour:02}{cell.time().isoformat()[2:]}"
    return "" if cell is None else " ".join(str(cell).split())


def _parquet(data: bytes) -> str:
    """The columns of plain types as CSV."""
    try:
        import pyarrow as pa
        from pyarrow import compute, parquet
        from pyarrow import csv as arrow_csv
    except ImportError:
        raise ValueError("a Parquet file needs pyarrow. Run: pip install pyarrow") from None

    about = parquet.read_metadata(io.BytesIO(data))
    stored = sum(about.row_group(k).total_byte_size for k in range(about.num_row_groups))
    _check_size(max(stored, about.num_rows * about.num_columns), about.num_rows + 1)
    fields = about.schema.to_arrow_schema()
    unfit = (pa.types.is_nested, pa.types.is_binary, pa.types.is_fixed_size_binary)
    names = [field.name for field in fields if not any(test(field.type) for test in unfit)]
    # Text stays in its dictionary until its full size is known.
    file, text = parquet.ParquetFile(io.BytesIO(data), read_dictionary=names), io.BytesIO()
    for batch in file.iter_batches(max(1, 2**18 // max(1, len(names))), columns=names):
        size = text.tell()
        for column in batch.columns:
            if pa.types.is_dictionary(column.type):
                lengths = compute.call_function("binary_length", [column.dictionary.cast("string")])
                size += lengths.take(column.indices).sum().as_py() or 0
        _check_size(size)
        arrow_csv.write_csv(batch, text, arrow_csv.WriteOptions(include_header=not text.tell()))  # pyright: ignore
        _check_size(text.tell())
    return decode_text(text.getvalue())[0]
