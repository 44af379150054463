"""Long tables, in which several series share one column of values and a label tells them apart."""

import re
import shlex
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxfuse._read.header import Header
from jaxfuse._read.names import loose, places_called, says, words_of
from jaxfuse._read.numbers import is_no_reading, is_number, is_quantity
from jaxfuse._read.rows import is_value

# Words in the name of a column that says which series a row belongs to.
_SERIES_WORD = re.compile(
    "entity|sensor(id)?|station|stn|site|device(id)?|param(eter)?|variable|metric|measurement|field"
    "|tag(name)?|channel|meter|series|topic|node|mote(id)?|location|room|pollutant|element|fuel"
    "|commodity|register|obis|serial|messstelle|characteristic|nmi"
)
# The same for columns that may also say something else, such as how a reading was taken.
_LABEL_WORD = re.compile("id|name|type|units?|code|key|item|source|no|nr|number")
# And for those that describe a reading or its time, which never make a series.
_REMARK_WORD = re.compile(
    "status|state|flags?|quality|qualifier|qc|notes?|comment|remark|mode|tariff|event|day|weekday"
    "|month|season|weather|conditions?|direction|estimated|tz|zone"
)
# What the column of values may be called, with the likeliest first.
_VALUE_NAMES = (
    "value state val reading result wert messwert valeur valor waarde measurement "
    "resultmeasurevalue datavalue amount quantity usage consumption"
)
# Labels that describe a reading or its time, whatever their column is called.
_REMARK = re.compile(
    r"(mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?|[ap]m|day|night|on|off|true|false|yes|no"
    r"|actual|estimated?|measured|manual|auto(matic)?|good|bad|ok|(in)?valid|(off.?)?peak|ht|nt|"
)
_ID_WORD = re.compile("id|no|nr|number|code|station|stn|site|node|mote|channel|serial|nmi|.*[^r]id")
_MOST_LABELS = 30  # Columns of a table that are searched for labels.
_LISTED = 8


def label_columns(header: Header, taken: Sequence[int]) -> list[int]:
    """The columns that might say which series a row belongs to, with the likeliest first."""
    found = []
    for place, name in enumerate(header.names):
        if place in taken or not (cells := header.sample_of(place)):
            continue
        words = sum(not (is_value(cell) or is_no_reading(cell)) for cell in cells)
        # Numbers are labels only under a name such as "sensor id", and not "sensor temperature".
        known = [_SERIES_WORD.fullmatch(w) or _LABEL_WORD.fullmatch(w) for w in words_of(name)]
        is_id = known and all(known) and not re.search(r"\d", name)
        is_id = is_id and not any(re.fullmatch(r"[-+]?\d*[.,]\d+", cell) for cell in cells)
        if words >= len(cells) / 2 or is_id:
            found.append((not says(name, _SERIES_WORD), not says(name, _LABEL_WORD), place))
    return [place for *_, place in sorted(found)[:_MOST_LABELS]]


def value_columns(header: Header, taken: Sequence[int]) -> list[int]:
    """The columns that might hold a long table's values: just one, if that is clear."""
    free = [place for place in range(len(header.names)) if place not in taken]
    for known in _VALUE_NAMES.split():
        if named := [k for k in free if re.sub(r"[(\[].*", "", loose(header.names[k])) == known]:
            return named
    labels = label_columns(header, taken)
    numeric = [k for k in free if k not in labels and any(map(is_quantity, header.sample_of(k)))]
    named = [place for place in numeric if {"value", "wert"} & {*words_of(header.names[place])}]
    samples = {place: header.sample_of(place) for place in numeric}
    varied = [k for k, cells in samples.items() if len(set(cells)) > 1 and not _counts_rows(cells)]
    return named or varied or numeric


def _counts_rows(cells: list[str]) -> bool:
    counts = [int(cell) for cell in cells if cell.isdecimal() and len(cell) < 19]
    return len(counts) == len(cells) > 3 and set(np.diff(counts)) == {1}


def rows_labelled(cells: pd.Series, label: str) -> pd.Series:
    """Which rows have this label: exactly, loosely, or as a number written in another way."""
    distinct = list(cells.unique())
    found = [distinct[place] for place in places_called(distinct, label)]
    if not found and re.fullmatch(r"\d+(\.\d*)?", label):
        plain = [cell for cell in distinct if re.fullmatch(r"\d+([.,]\d*)?", cell)]
        found = [cell for cell in plain if float(cell.replace(",", ".")) == float(label)]
    return cells.isin(found)


def rows_where(
    table: pd.DataFrame, header: Header, where: Sequence[tuple[str, str]]
) -> pd.DataFrame:
    """The rows that --where picks. Several values for one column are alternatives."""
    picked: dict[int, pd.Series] = {}
    for name, label in where:
        place = header.find(name)
        rows = rows_labelled(table.loc[:, place], label)
        if not rows.any():
            raise ValueError(
                f"no row has {label!r} in column {header.name_of(place)!r}. It has "
                f"{say_labels(table.loc[:, place])}."
            )
        picked[place] = rows | picked.get(place, False)
    if not picked:
        return table
    table = table.loc[np.all(list(picked.values()), 0)]
    if table.empty:
        raise ValueError("no row meets all of the --where flags at once.")
    return table


def say_labels(cells: pd.Series) -> str:
    """The first few distinct labels."""
    labels = [label for label in cells.unique() if label]
    more = f" and {len(labels) - _LISTED:,} more" if len(labels) > _LISTED else ""
    return ", ".join(repr(label[:60]) for label in labels[:_LISTED]) + more


def where_flag(header: Header, place: int, cells: pd.Series) -> str:
    """A flag that picks the first series, ready for a shell."""
    return f"--where {shlex.quote(f'{header.flag_value(place)}={cells.iloc[0]}')}"


def check_one_series(
    values: pd.Series, times: pd.Series, labels: dict[int, pd.Series], header: Header, kind: str
) -> None:
    """Stop if a column of `labels` shows that the readings belong to several series."""
    read = values.notna().to_numpy()
    instants = times.to_numpy("float64" if times.dtype == float else "datetime64[us]")[read]
    for place, cells in labels.items():
        codes, distinct = pd.factorize(cells.to_numpy()[read])
        name = header.name_of(place)
        if not 2 <= len(distinct) <= len(codes) / 2 or says(name, _REMARK_WORD):
            continue
        if all(_REMARK.fullmatch(label.lower()) for label in distinct):
            continue
        # Under a name such as "meter", numbers are more likely readings than labels.
        is_named = says(name, _SERIES_WORD) and (says(name, _ID_WORD) or not is_number(distinct[0]))
        if _are_series(values.to_numpy()[read], instants.astype(float), codes, is_named, kind):
            cells = cells.loc[read]
            by_name = (
                "" if is_number(cells.iloc[0]) else f", or --{kind} {shlex.quote(cells.iloc[0])}"
            )
            raise ValueError(
                f"column {values.name!r} holds {len(distinct)} series, which {name!r} tells apart: "
                f"{say_labels(cells)}. Pick one with {where_flag(header, place, cells)}{by_name}. "
                f"To join some, give --where for each. To take each alone, pass --by "
                f"{shlex.quote(header.flag_value(place))}."
            )


def _are_series(
    values: np.ndarray, times: np.ndarray, codes: np.ndarray, is_named: bool, kind: str
) -> bool:
    """Whether the groups of rows are series that run side by side, and not phases of one."""
    order = np.argsort(times, kind="stable")
    labels, count = codes[order], codes.max() + 1
    switches = labels[1:] != labels[:-1]
    jumps = np.abs(np.diff(values[order]))
    by_label = np.lexsort((times, codes))
    steps = np.abs(np.diff(values[by_label]))[np.diff(codes[by_label]) == 0]
    if switches.sum() < count:  # One after another, as when a sensor is replaced.
        return is_named and kind == "sample" and bool(jumps[switches].max() > 10 * steps.max() > 0)
    if is_named:
        return True
    clashes = np.count_nonzero(switches & (np.diff(times[order]) == 0) & (jumps > 0))
    is_in_blocks = np.count_nonzero(np.diff(codes)) < count and switches.sum() > 2 * count
    take_turns = len(labels) >= 4 * count and np.mean(labels[count:] == labels[:-count]) > 0.9
    are_apart = (
        switches.mean() > 0.3
        and np.quantile(jumps[switches], 0.1) > 3 * np.quantile(steps, 0.9) > 0
    )
    return bool(
        clashes > len(codes) / 4
        or is_in_blocks
        or (take_turns and switches.mean() > 0.9)
        or are_apart
    )
