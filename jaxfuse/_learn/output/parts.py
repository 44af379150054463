"""A table in the terms of the filler's own model, for use with the rest of jaxfuse."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from jaxfuse._learn.model.lesson import Lesson
from jaxfuse._learn.model.residuals import make_mesh, make_track, record_rows
from jaxfuse._learn.output.infer import step_in
from jaxfuse._learn.table.sheet import Sheet
from jaxfuse._record.record import Record

if TYPE_CHECKING:
    import pandas as pd


class Standardised(NamedTuple):
    """A table as `offset + scale * residual`, from `Filler.standardise`.

    For a total or an increment, that is its amount in one step of the filler.

    Attributes:
        record: the residuals, in float64, at the table's rows and at more rows where some are
            absent. Its times count the filler's steps. A constant column has no readings here.
        offset: a DataFrame with the record's rows and the filler's columns.
        scale: the same for the scale.
        logarithms: for each column that is modelled as `log1p((x - floor) / width)`, the pair
            `(floor, width)`. Below `floor` that is continued as a straight line. With a negative
            `width` the column crowds against a ceiling at `floor`, and the sign of that is changed.

    Examples:
        >>> import jaxfuse as jf, numpy as np, pandas as pd
        >>> table = pd.Series([1.0, 2.0, None, 4.0, 5.0])
        >>> record, offset, scale, _ = jf.learn(table).standardise(table)
        >>> (offset + scale * np.asarray(record.values))["y0"].round(6).tolist()
        [1.0, 2.0, nan, 4.0, 5.0]
    """

    record: Record
    offset: pd.DataFrame
    scale: pd.DataFrame
    logarithms: dict[object, tuple[float, float]]


def standardise(lesson: Lesson, sheet: Sheet) -> Standardised:
    """`sheet` has the lesson's columns, in its order."""
    import pandas as pd

    habits = lesson.habits
    mesh = make_mesh(sheet, step_in(lesson, sheet), lesson.zone, sheet.offsets)
    tracks = [make_track(sheet, place, mesh, habit.profile) for place, habit in enumerate(habits)]
    rows = record_rows(mesh, tracks)
    values, resets, offset, scale = (
        np.stack([getattr(track, name)[rows] for track in tracks], 1)
        for name in ("residuals", "resets", "offset", "scale")
    )
    values[:, ~scale.any(0)] = np.nan
    unread = np.asarray(np.isnan(values).all(0))
    kinds = [
        "increment" if k == "total" and none else k
        for k, none in zip(sheet.kinds, unread, strict=True)
    ]
    resets &= ~unread[None]
    with jax.enable_x64(True):
        record = Record(
            values, mesh.times[rows], kind=kinds, reset=resets if resets.any() else None
        )
    index, names = sheet.index_of(mesh.offsets[rows]), pd.Index(list(sheet.names))
    logarithms: dict[object, tuple[float, float]] = {
        h.name: h.profile.warp[:] for h in habits if h.profile.warp
    }
    return Standardised(
        record, pd.DataFrame(offset, index, names), pd.DataFrame(scale, index, names), logarithms
    )
