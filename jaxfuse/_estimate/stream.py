"""Let the forward filter stop after one piece of a record and go on with the next.

The state holds the last row and the belief there. The next piece gets that row in front of its
own, so a step or a total's gap between two pieces is like any other.
"""

from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Array

from jaxfuse._base.faults import nan_where_failed
from jaxfuse._base.linalg import over_paths
from jaxfuse._engine.problem import Layout
from jaxfuse._estimate.filter_state import FilterState
from jaxfuse._estimate.rows import (
    Arrays,
    by_channel,
    by_row,
    finite_part,
    joined_rows,
    marked_rows,
    split_times,
    steps_between,
    take_rows,
)
from jaxfuse._model.approximate import AnyModel
from jaxfuse._model.coefficients import AXES
from jaxfuse._model.generalised import GeneralisedModel
from jaxfuse._model.model import Model, stacks_of, with_coefficients
from jaxfuse._record.record import Record

if TYPE_CHECKING:
    from jaxfuse._record.labels import Labels


def state_of(arrays: Arrays | None, layout: Layout, labels: "Labels | None") -> FilterState | None:
    """Labels are static, so a state goes through compiled code without them."""
    if arrays is None:
        return None
    return FilterState(arrays, layout, None if labels is None else labels.outline())


def check_start(start: FilterState | None, model: AnyModel, record: Record, layout: Layout) -> None:
    if start is None:
        return
    if not isinstance(start, FilterState):
        raise ValueError(
            f"start must be the .state of a forward_filter, but is a {type(start).__name__}."
        )
    if record.labels is not None and record.labels.floating:
        raise ValueError(
            "record counts time from its own first row, so it cannot follow start. Give "
            "Record.from_pandas the same origin= for every piece."
        )
    outline = None if record.labels is None else record.labels.outline()
    if start.outline and outline and (breach := start.outline.breach(outline)):
        raise ValueError(
            f"record has {breach}, so it cannot follow start. Cut every piece from one table, and "
            "give Record.from_pandas the same arguments."
        )
    stacks = {name.removeprefix("stack_") for name in start.arrays if name.startswith("stack_")}
    inputs = start.arrays["inputs"].shape[-1] if "inputs" in start.arrays else None
    model = model.linear if isinstance(model, GeneralisedModel) else model
    for what, before, now in (
        ("kinds, states or hold", start.layout, layout),
        ("paths", start.arrays["mean"].shape[:-2], record.values.shape[:-2]),
        ("inputs", inputs, None if record.inputs is None else record.inputs.shape[-1]),
        ("stacked coefficients", stacks, set(stacks_of(model) if isinstance(model, Model) else ())),
    ):
        if before != now:
            raise ValueError(
                f"start has other {what} than this piece: {before}, against {now}. Keep them the "
                "same for every piece."
            )


def with_earlier_stacks(xp: ModuleType, start: FilterState, model: Model, dtype: np.dtype) -> Model:
    """The model, with the last entry of the piece before in front of each stack."""
    longer = {
        name: xp.concatenate([xp.asarray(x, dtype) for x in (start.arrays[f"stack_{name}"], stack)])
        for name, stack in stacks_of(model).items()
    }
    return with_coefficients(model, longer) if longer else model


def continued(
    xp: ModuleType, start: FilterState, arrays: Arrays, times: Array | None, dtype: np.dtype
) -> tuple[Arrays, Array | None]:
    """A piece's arrays and times, with the last row of the piece before in front."""
    (*paths, count, _, _), joined = arrays["values"].shape, dict(arrays)
    saved = {
        name: by_row(xp, x, len(paths), 2)
        for name, x in start.arrays.items()
        if not name.startswith("stack_")
    }
    for name in {"mean", "cov", "S", "b"} & set(saved):
        joined[f"carried_{name}"] = xp.moveaxis(saved[name], -1, -3)
    saved["reset"] = xp.zeros_like(saved["observed"])
    for name in ("low", "error") if "total" in start.layout.kinds else ("error",):
        if name not in joined and (xp is not np or saved[name].any()):
            joined[name] = xp.zeros((1,) * saved[name].ndim, dtype)
    for name in {"values", "low", "observed", "error", "reset", "inputs"} & set(joined):
        rest = joined[name] if joined[name].dtype == bool else xp.asarray(joined[name], dtype)
        rest = xp.broadcast_to(rest, (*rest.shape[:-3], count, *rest.shape[-2:]))
        joined[name] = joined_rows(saved[name], rest)
    if times is None:
        return joined, None
    times, steps = joined_rows(saved["times"], times), xp.asarray(arrays["steps"], dtype)
    joined["steps"] = joined_rows(steps_between(times[..., :2, :, :]), steps)
    if "slot" in arrays or steps.shape[-3] == 1:
        zeros = xp.zeros((1,) * len(paths) + (count, 1, 1), np.int32)
        own = {"slot": zeros[..., 1:, :, :]} | arrays
        joined["slot"] = joined_rows(zeros[..., :1, :, :], own["slot"] + 1)
    return joined, times


def without_overlap(xp: ModuleType, start: FilterState, found: Arrays) -> Arrays:
    """A piece's results without the row in front, and with the earlier pieces' log-density."""
    code = found["fault"]
    earlier = by_row(xp, start.arrays["log_density"], code.ndim - 3, 2)
    own = {name: x[..., 1:, :, :] if x.shape[-3] > 1 else x for name, x in found.items()}
    for name in ("log_likelihood", "last_log_density"):
        own[name] = nan_where_failed(found[name] + earlier.astype(found[name].dtype), code)
    return own


def ending(xp: ModuleType, layout: Layout, arrays: Arrays, found: Arrays) -> tuple[Arrays, Arrays]:
    """A state's arrays as `(*paths, 1, a, b)`: each path's own, then those that gaps decide."""
    code, cov = found["fault"], found["last_cov"]
    row = _last_readings(xp, layout, arrays)
    own = {
        name: found[f"last_{name}"]
        for name in ("mean", "b", "log_density")
        if f"last_{name}" in found
    }
    common = {name: found[f"last_{name}"] for name in ("cov", "S") if f"last_{name}" in found}
    for name, column in row.items():
        x = column.mT if column.dtype == bool else column.mT.astype(cov.dtype)
        if name in ("observed", "error"):
            common[name] = xp.broadcast_to(x, (*cov.shape[:-2], 1, len(layout.kinds)))
        else:
            own[name] = nan_where_failed(x, code)
    return own, common


def _last_readings(xp: ModuleType, layout: Layout, arrays: Arrays) -> Arrays:
    """What the next piece needs of the last row. For a total, that is its latest reading."""
    count, ndim = arrays["values"].shape[-3], arrays["values"].ndim
    names = {"values", "observed", "error", "inputs"} & set(arrays)
    row = {name: arrays[name][..., -1:, :, :] for name in names}
    row["observed"] = row["observed"] & by_channel(layout.is_kind("sample"), ndim)
    row["low"] = xp.zeros_like(row["values"])
    if "total" in layout.kinds:
        is_total = by_channel(layout.is_kind("total"), ndim)
        read = marked_rows(arrays["observed"], count).max(-3, keepdims=True)
        has_baseline, latest = read >= 0, xp.maximum(read, 0)
        if "reset" in arrays:
            has_baseline = has_baseline & (
                marked_rows(arrays["reset"], count).max(-3, keepdims=True) <= read
            )
        row["observed"] = xp.where(is_total, has_baseline, row["observed"])
        row["values"] = xp.where(is_total, take_rows(arrays["values"], latest), row["values"])
        if "low" in arrays:
            row["low"] = take_rows(arrays["low"], latest)
    row.setdefault("error", xp.zeros((1,) * ndim, row["values"].dtype))
    row["error"] = xp.maximum(finite_part(row["error"]), 0)
    return row | {"values": finite_part(row["values"])}


def last_stacks(xp: ModuleType, model: Model, batch: int, dtype: np.dtype | None) -> Arrays:
    """The last entry of each stack. `batch` is as in `Options`."""
    return {
        f"stack_{name}": xp.asarray(stack, dtype)[(slice(None),) * batch + (slice(-1, None),)]
        for name, stack in stacks_of(model).items()
        if stack.ndim > batch + len(AXES[name])
    }


def last_time(
    xp: ModuleType, record: Record, start: FilterState | None, dtype: np.dtype, batch: int
) -> Array:
    """`(..., 1, 2)`, with any axes of paths that the times of any piece so far have."""
    assert record.clock is not None
    given = record.clock.times, record.clock.low
    times, low = (x if x is None else xp.asarray(x)[..., -1:] for x in given)
    last = split_times(xp, times, low, dtype)  # pyright: ignore[reportArgumentType]
    if batch:
        return xp.broadcast_to(over_paths(last, batch, 2), (*record.values.shape[:-2], 1, 2))
    if start is None:
        return last
    earlier = xp.asarray(start.arrays["times"])
    axes = max(last.ndim, earlier.ndim) - 2
    return xp.broadcast_arrays(over_paths(last, axes, 2), over_paths(earlier, axes, 2))[0]
