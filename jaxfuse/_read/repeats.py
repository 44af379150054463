"""Leave one reading for each time, or say why there are several."""

import shlex
from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxfuse._read.header import Header
from jaxfuse._read.long_tables import say_labels, where_flag
from jaxfuse._read.names import names_time, part_named
from jaxfuse._read.refusal import refuse_cells
from jaxfuse._read.rows import is_value

_COMMON = 0.25  # If more of the readings than this share a time, the table's layout is the cause.


def one_for_each_time(
    numbers: pd.Series,
    rows: np.ndarray,
    stamps: pd.Series,
    repeats: str | None,
    explain: Callable[[pd.Series], str | None],
) -> pd.DataFrame:
    """The value and the line of each reading, indexed by the place of its time.

    `explain` gets the places of the times that are shared, by line, and may know the cause.
    """
    frame = pd.DataFrame({"value": numbers, "line": numbers.index, "row": rows}).dropna()
    if frame.empty:
        raise ValueError(f"column {numbers.name!r} has no readings.")
    if frame["row"].is_unique:
        return frame.set_index("row").sort_index()
    groups = frame.groupby("row")
    clashes = pd.Series(frame["value"] != groups["value"].transform("first"))
    if repeats is None and clashes.any():
        shared = frame.loc[frame["row"].isin(frame.loc[clashes, "row"]), "row"]
        advice = (
            "If the clocks went back, pass --timezone with a name such as Europe/Berlin. Otherwise "
            "pass --repeats first, last or mean."
        )
        if len(shared) > max(_COMMON * len(frame), 8) or shared.nunique() == frame["row"].nunique():
            cause = "the stamps may have lost their clock or their seconds: export them in full"
            if np.diff(stamps.index).max() > 1 and (np.diff(rows) != 0).mean() > 0.9:
                cause = "each block may be another table: put it in a file of its own"
            advice = explain(shared) or (
                f"Many rows do, and no other column tells them apart, so {cause}. Only if these "
                "are readings of one thing at one time, pass --repeats first or last."
            )
        earlier = np.asarray(groups["line"].transform("first"))[clashes.argmax()]
        problem = (
            f"repeats the time of line {int(earlier)}, with another reading of {numbers.name!r}."
        )
        refuse_cells(stamps, clashes, f"{problem} {advice}")
    return pd.DataFrame(groups.agg({"value": repeats or "first", "line": "first"}))


def column_that_parts(
    shared: pd.Series, others: pd.DataFrame, header: Header, time_places: list[int]
) -> str | None:
    """Advice that names the column, among `others`, that tells rows with one time apart."""
    most, found = shared.value_counts().max(), []
    for place in map(int, others.columns):
        cells, name = others.loc[shared.index, place], header.name_of(place)
        if pd.DataFrame({"time": shared, "cell": cells}).duplicated().mean() > 0.05:
            continue
        is_time = names_time(name) or bool(part_named(name)) or ":" in cells.iloc[0][1:3]
        rises = pd.Series(pd.to_numeric(cells, errors="coerce")).is_monotonic_increasing
        # Another quantity would tell them apart too, but its values would not come round again.
        if is_time or (cells.nunique() <= 2 * most and (shared.nunique() > 1 or rises)):
            found.append((not is_time, cells.nunique(), place))
    if not found:
        return None
    is_label, _, place = min(found)
    cells, name = others.loc[shared.index, place], header.name_of(place)
    joined = " ".join(f"--time {shlex.quote(header.flag_value(k))}" for k in (*time_places, place))
    as_time = f"pass {joined}, and --time-format if its form is unusual."
    as_label = f"pick one with {where_flag(header, place, cells)}."
    start = f"Column {name!r} tells such rows apart ({say_labels(cells)})."
    if not is_label:
        return f"{start} To join it to the time, {as_time}"
    if not is_value(cells.iloc[0]):
        return f"{start} It names several series: {as_label}"
    return f"{start} If it names several series, {as_label} If it is part of the time, {as_time}"
