"""The cells of a workbook or of Parquet, which keep their types.

They make a *grid*: a DataFrame by line and place. A cell's text serves to find the layout, and for
messages. The readings and the times come from the cells themselves.
"""

import datetime
import io
import re
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxfuse._read.limits import check_size

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell

_EAST_ASIAN_DATES = {*range(27, 37), *range(50, 59)}  # Built-in formats that openpyxl lacks.
_SHOWS_DATE = re.compile(r'(?i)(?:"[^"]*"|\[[^]]*]|\\.|[^"[\\])*?(?:[dy]|mmm)')
_DAY_ZERO = datetime.datetime(1899, 12, 31)
_DRIFT = pd.Timedelta(5, "ms")  # Of a workbook's times, if they were made by repeated addition.


def texts_of(cells: pd.Series) -> list[str]:
    """Each cell as text. An instant is shown on its own zone's clock."""
    if cells.dtype.kind == "M":
        return cells.dt.tz_localize(None).astype(str).mask(cells.isna(), "").tolist()
    return list(map(text_of, cells.tolist()))


def text_of(cell: object) -> str:
    if cell is None or cell is pd.NA or cell != cell:
        return ""
    if isinstance(cell, datetime.timedelta):
        size = abs(cell)
        clock = (_DAY_ZERO + size % datetime.timedelta(hours=1)).time().isoformat()
        return f"{'-' * (cell != size)}{24 * size.days + size.seconds // 3600:02}{clock[2:]}"
    return repr(cell).removesuffix(".0") if type(cell) is float else " ".join(str(cell).split())


def sheet_grid(rows: Iterable[Sequence["ReadOnlyCell"]], epoch: datetime.datetime) -> pd.DataFrame:
    """The grid of a sheet's rows. A formula gives the value that was saved with it."""
    from openpyxl.utils.datetime import from_excel

    lines, size, width, exact = [], 0, 0, set()
    first_year = epoch + datetime.timedelta(365)
    for row in rows:
        lines.append(values := [cell.value for cell in row])
        for place, value in enumerate(values):
            if type(value) in (int, float) and row[place].style_array.numFmtId in _EAST_ASIAN_DATES:
                values[place] = from_excel(value, epoch)
            elif isinstance(value, datetime.datetime | datetime.time | datetime.timedelta):
                form = row[place].number_format
                exact |= {place} if "s.0" in form.lower() else set()
                is_clock = not _SHOWS_DATE.match(form)  # openpyxl makes a date of 24:00 and beyond.
                if is_clock and isinstance(value, datetime.datetime) and value < first_year:
                    values[place] = value - max(epoch, _DAY_ZERO)
            elif isinstance(value, str):  # A text is stored once, however often it comes.
                size += len(value)
        check_size(size + len(lines) * (width := max(width, len(values))), len(lines))
    grid = pd.DataFrame(lines, range(1, len(lines) + 1), dtype=object)
    for place in set(grid.columns) - exact:
        grid[place] = _without_drift(grid.loc[:, place])
    return grid


def _without_drift(cells: pd.Series) -> pd.Series:
    """Whole seconds, if every time in the column is one but for a few milliseconds."""
    near = {}
    for cell in cells.unique():
        if isinstance(cell, datetime.time):
            near[cell] = pd.Timedelta(cell.isoformat())
        elif isinstance(cell, datetime.timedelta):
            near[cell] = pd.Timedelta(cell)
        elif isinstance(cell, datetime.datetime):
            near[cell] = pd.Timestamp(cell)
    misses = [abs(time - time.round("s")) for time in near.values()]
    if not any(misses) or max(misses) > _DRIFT:
        return cells
    rounded = [near[cell].round("s") if cell in near else cell for cell in cells]
    return pd.Series(rounded, cells.index, object)


def parquet_grid(data: bytes) -> tuple[pd.DataFrame, list[str]]:
    """The grid of the columns of plain types, from line 2, and their names."""
    try:
        import pyarrow as pa
        from pyarrow import parquet
    except ImportError:
        raise ValueError("a Parquet file needs pyarrow. Run: pip install pyarrow") from None

    pa.array(pd.PeriodIndex([], freq="D").array)  # This teaches Arrow the types of pandas.
    about = parquet.read_metadata(io.BytesIO(data))
    size = sum(about.row_group(k).total_byte_size for k in range(about.num_row_groups))
    check_size(max(size, about.num_rows * about.num_columns), about.num_rows + 1)
    fields, types = about.schema.to_arrow_schema(), pa.types
    texts = [field.name for field in fields if str(field.type).endswith(("string", "view"))]
    # Text stays in its dictionary until its full size is known.
    table, names, columns = (
        parquet.ParquetFile(io.BytesIO(data), read_dictionary=texts).read(),
        [],
        [],
    )
    for field, column in zip(fields, table.columns, strict=True):
        kind = getattr(field.type, "storage_type", field.type)
        if types.is_nested(kind) or str(kind).startswith(("binary", "fixed_size_binary")):
            continue
        if kind in (pa.float16(), pa.float32()) or types.is_decimal(kind):
            column = column.cast(pa.string()).cast(pa.float64())  # So that -999.9 stays that.
        cells = column.to_pandas(date_as_object=False, integer_object_nulls=True)
        if cells.dtype == "category":
            lengths = np.array([len(str(text)) for text in cells.cat.categories] + [0])
            check_size(size := size + int(lengths[cells.cat.codes].sum()))
        elif isinstance(cells.dtype, pd.PeriodDtype):
            cells = cells.dt.to_timestamp()
        names.append(re.sub(r"^__index_level_\d+__$", "index", field.name))
        columns.append(cells)
    for index in (fields.pandas_metadata or {}).get("index_columns", ()):
        # pandas stores an even index only as its ends, and one that counts the rows is no time.
        if isinstance(index, dict) and (index["name"] or (index["start"], index["step"]) != (0, 1)):
            names.append(str(index["name"] or "index"))
            columns.append(pd.Series(index["start"] + index["step"] * np.arange(len(table))))
    return pd.DataFrame(dict(enumerate(columns))).set_axis(range(2, len(table) + 2)), names
