"""Match the future inputs of a forecast to its rows: by date and by name where they have those."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from jaxtyping import Float, Int, Real

from jaxfuse._base import checks, containers
from jaxfuse._base.types import ForeignTable, HostOrDevice, Numbers
from jaxfuse._record import entries
from jaxfuse._record.record import Record

if TYPE_CHECKING:
    import pandas as pd

    from jaxfuse._record.labels import Labels

InputsLike: TypeAlias = Numbers | ForeignTable | Mapping[str, Numbers]


class FutureInputs:
    """The `inputs` of `forecast`.

    Attributes:
        values: `(..., rows, k)`.
        times: of those rows, or None if they go by their order.
        rows: how many there are for each path.
    """

    def __init__(self, inputs: InputsLike, record: Record) -> None:
        if record.inputs is None:
            raise ValueError("inputs would be ignored, since the record has none. Drop them.")
        self._labels, self._shape = record.labels, (*record.values.shape[:-2], 1)
        self._columns, self._panel = record.inputs.shape[-1], None
        self.times: Float[np.ndarray, " rows"] | None = None
        if record.labels and (isinstance(inputs, Mapping) or containers.library_of(inputs)):
            inputs = frame = _named_columns(inputs, record.labels)
            if frame.index.nlevels > 1:
                self._panel = frame.index
            else:
                self.times = _times_in(frame.index, record.labels)
        values = checks.numbers("inputs", inputs)
        self.values = values.reshape(-1, 1) if values.ndim < 2 else values
        self.rows = self.values.shape[-2] // (1 if self._panel is None else self._shape[0])

    def at(self, times: HostOrDevice, slack: float) -> Float[HostOrDevice, "*paths rows k"]:
        """Those of the rows that follow the record. Times within `slack` count as equal."""
        values, shape = self.values, (*self._shape[:-1], times.shape[-1], self._columns)
        if self._labels and (self._panel is not None or self.times is not None):
            from jaxfuse._record.tables import table_index

            times = np.asarray(times if self._panel is None else np.broadcast_to(times, shape[:-1]))
            index = table_index(times, self._labels)
            if self._panel is not None:
                places = self._panel.get_indexer(index)
            else:
                places = places_of(times.ravel(), np.asarray(self.times), slack)
            if (places < 0).any():
                raise ValueError(f"inputs has no row for {index[np.argmin(places)]}. Add it.")
            values = values[places.reshape(times.shape)]
        if values.shape[-2:] != shape[-2:] or not entries.fits(values.shape, shape):
            raise ValueError(
                f"inputs has shape {values.shape}. Give it the shape {shape[-2:]}: a column for "
                "each input, and every row from the record's end to the forecast's."
            )
        checks.require_finite("inputs", values, "A forecast needs all its inputs.")
        return entries.shaped_inputs(values, shape)


def places_of(
    wanted: Real[np.ndarray, " wanted"], among: Float[np.ndarray, " others"], slack: float
) -> Int[np.ndarray, " wanted"]:
    """Where each wanted time stands among the others, or -1."""
    order = np.argsort(among, kind="stable")
    nearest = order[np.minimum(np.searchsorted(among[order], wanted - slack), len(among) - 1)]
    return np.where(abs(among[nearest] - wanted) <= slack, nearest, -1)


def _named_columns(inputs: InputsLike, labels: "Labels") -> "pd.DataFrame":
    """The table, with its columns in the order of the record's inputs."""
    import pandas as pd

    from jaxfuse._record.frames import as_frame

    frame = as_frame(pd.DataFrame(inputs) if isinstance(inputs, Mapping) else inputs)[0]
    if frame.index.has_duplicates:
        raise ValueError(f"inputs has two rows for {frame.index[frame.index.duplicated()][0]}.")
    unnamed = isinstance(frame.columns, pd.RangeIndex) or getattr(inputs, "name", "") is None
    if labels.inputs is None or (unnamed and not set(labels.inputs) <= set(frame.columns)):
        return frame
    if missing := [name for name in labels.inputs if name not in frame.columns]:
        raise ValueError(f"inputs lacks the columns {missing}. It has {list(frame.columns)}.")
    return frame.loc[:, list(labels.inputs)]


def _times_in(index: "pd.Index", labels: "Labels") -> Float[np.ndarray, " rows"] | None:
    """None for an index that only counts the rows of a new table."""
    import pandas as pd

    from jaxfuse._record.axes import Numbers

    if labels.axis is None:
        return None
    counting = index.equals(pd.RangeIndex(len(index)))
    if index.dtype.kind in "iu" and not isinstance(labels.axis, Numbers):
        return None
    if counting and not (len(index) > len(labels.index) and labels.index[0] == 0):
        return None
    return np.asarray(labels.axis.to_times("the index of inputs", index), float)
