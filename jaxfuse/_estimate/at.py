"""Estimates at times that are not rows of the record: each time gets an empty row."""

from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from jaxfuse._base.arrays import constant, running_max
from jaxfuse._base.faults import Cause, fault
from jaxfuse._engine.problem import Layout
from jaxfuse._estimate.rows import (
    Arrays,
    by_row,
    elapsed,
    finite_part,
    joined_rows,
    row_numbers,
    steps_between,
    take_rows,
)
from jaxfuse._record.clock import step_table

_EVERY_ROW = ("values", "observed", "low", "inputs")
_ONE_OR_EVERY_ROW = ("A", "Q", "C", "R", "S", "G", "feed", "error", "reset")


class Merged(NamedTuple):
    """A problem's arrays with the rows for `at` among their own."""

    arrays: Arrays
    times: Array | None
    entry: Array  # The record's row that holds at each of these rows.
    places: Array  # The row that answers for each time in `at`.
    fault: Array


def times_fault(xp: ModuleType, steps: Array) -> Array:
    """Where a record's own times go back, which an engine cannot see once they are sorted."""
    rows = row_numbers(xp, steps.shape[-3], steps.ndim) + 1
    return fault(Cause.TIMES, ~(xp.isfinite(steps) & (steps >= 0)), rows).min(-3, keepdims=True)


def insert_times(xp: ModuleType, arrays: Arrays, times: Array, at: Array, layout: Layout) -> Merged:
    """For continuous time. `times` and `at` are in two parts."""
    count, times = times.shape[-3], finite_part(times)
    first = times[..., :1, :, :]
    since = elapsed(at, first)
    valid = xp.isfinite(since) & (since >= 0)
    refused = ~valid.all(-3, keepdims=True)
    if len(set(layout.summed)) < len(layout.summed):  # Increments run from one time to the next.
        refused = refused | (steps_between(at) < 0).any(-3, keepdims=True)
    both = joined_rows(times, xp.where(valid, at, first))
    # The sort is stable, so an inserted row follows the record's rows of the same time.
    keys = constant(both)
    order = xp.lexsort((keys[..., 1:, :], keys[..., :1, :]), axis=-3).astype(np.int32)
    inserted = order >= count
    entry = running_max(xp.where(inserted, 0, order), -3)
    merged, merged_times = _repeat_rows(arrays, entry, inserted), take_rows(both, order)
    merged.pop("slot", None)
    merged |= _shortest_form(xp, steps_between(merged_times))
    if layout.linear:
        following, start = xp.minimum(entry + 1, count - 1), take_rows(times, entry)
        span = elapsed(take_rows(times, following), start)
        share = xp.where(span > 0, elapsed(merged_times, start), 0) / xp.where(span > 0, span, 1)
        held = merged["inputs"].astype(times.dtype)
        change = take_rows(arrays["inputs"], following).astype(times.dtype) - held
        merged["inputs"] = held + share * finite_part(change)
    places = xp.argsort(order, axis=-3, stable=True)[..., count:, :, :].astype(np.int32)
    return Merged(merged, merged_times, entry, places, fault(Cause.AT, refused))


def append_rows(
    xp: ModuleType, arrays: Arrays, at: Array, past_end: bool, dtype: np.dtype
) -> Merged:
    """For discrete time. One more row takes in the last reading.

    If `at` may lie `past_end` even of that one, each of its entries then gets a row, in rising
    order, with a step that counts the rows from the one before.
    """
    count, ndim = arrays["values"].shape[-3], at.ndim
    numbers = row_numbers(xp, count + 1 + past_end * at.shape[-3], ndim)
    entry, places = xp.minimum(numbers, count - 1), xp.clip(at, 0, count)
    merged = _repeat_rows(arrays, entry, numbers >= count)
    if past_end:
        order = xp.argsort(at, axis=-3).astype(np.int32)
        rows = joined_rows(numbers[..., : count + 1, :, :], xp.maximum(take_rows(at, order), count))
        merged["steps"] = xp.diff(rows, axis=-3).astype(dtype)
        rank = xp.argsort(order, axis=-3).astype(np.int32)
        places = xp.where(at > count, count + 1 + rank, places)
    return Merged(merged, None, entry, places, fault(Cause.AT, (at < 0).any(-3, keepdims=True)))


def _repeat_rows(arrays: Arrays, entry: Array, inserted: Array) -> Arrays:
    merged = arrays | {"inserted": inserted}
    for name, array in arrays.items():
        if name in _EVERY_ROW or (name in _ONE_OR_EVERY_ROW and array.shape[-3] > 1):
            merged[name] = take_rows(array, entry)
    for name in {"observed", "reset"} & set(merged):
        merged[name] = merged[name] & ~inserted
    return merged


def _shortest_form(xp: ModuleType, steps: Array) -> Arrays:
    """`steps`, or if they are concrete and few differ, a table of them and each row's `slot`."""
    if xp is not np:
        return {"steps": steps}
    table, slot = step_table(np.asarray(steps[..., 0, 0]))
    forms = {"steps": table, "slot": slot}
    return {name: by_row(xp, x, steps.ndim - 3, 1) for name, x in forms.items() if x is not None}
