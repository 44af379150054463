"""Continue a record with the blank rows that a forecast needs, and their inputs."""

import contextlib
import copy
from types import ModuleType
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, Real

from jaxfuse._base import checks
from jaxfuse._base.faults import MAX_ROWS, is_traced
from jaxfuse._base.linalg import over_paths
from jaxfuse._base.types import HostOrDevice
from jaxfuse._estimate.arguments import At, times_of
from jaxfuse._estimate.future_inputs import FutureInputs, InputsLike, places_of
from jaxfuse._record.clock import Clock, make_clock
from jaxfuse._record.record import Record

SAME = 1e-6  # Times that differ by less than this share of a step are one, but for rounding.
EVEN = 0.01  # Steps may be off a whole number of usual steps by this share of one.


class Future(NamedTuple):
    """A longer record, and where in it the forecast lies."""

    record: Record
    times: HostOrDevice  # `(..., steps)`
    rows: Int[np.ndarray, " steps"]  # The row that holds at each time.
    on_rows: bool  # Whether those rows are at the very times.


def future_of(
    record: Record, continuous: bool, steps: int | None, at: At | None, inputs: InputsLike | None
) -> Future:
    """Check the arguments of `forecast` that say when, and with what inputs."""
    if steps is not None and at is not None:
        raise ValueError("steps and at both say when to forecast. Give one of them.")
    given = None if inputs is None else FutureInputs(inputs, record)
    own, listed = times_of(record), None if given is None else given.times
    if not isinstance(own, np.ndarray) and (at is not None or listed is not None):
        raise ValueError("Dates and at need a record with concrete times. Close over it.")
    if at is not None:
        return _future_at(record, continuous, _checked_times(at, record), given)
    if steps is None and listed is not None:
        if not (later := np.unique(listed[listed > own.max() + _slack(record)])).size:
            raise ValueError("inputs has no row after the record's last. Give the future ones.")
        return _future_at(record, continuous, later, given)
    if steps is None and given is None:
        raise ValueError("Say how far to forecast: steps=12, or at= with the times or dates.")
    steps = checks.require_count("steps", given.rows if given and steps is None else steps)
    times = _next_times(record, steps)
    if continuous and listed is not None and times.ndim == 1:
        return _future_at(record, continuous, np.asarray(times), given)
    rows = record.values.shape[-2] + np.arange(steps)
    return Future(_continued(record, times, given), times, rows, True)


def _future_at(
    record: Record,
    continuous: bool,
    wanted: Float[np.ndarray, " steps"],
    given: FutureInputs | None,
) -> Future:
    own = np.asarray(times_of(record))
    last, slack = own.max(), _slack(record)
    if not continuous:  # Every row up to the last that is wanted has to be there.
        added = _next_times(record, max(round((wanted[-1] - last) / _usual_step(own)), 0))
        slack = slack if record.clock is None else EVEN * _usual_step(own)
    else:  # The inputs act at each of their own times, however few of those are wanted.
        added = wanted[wanted > last + slack]
        if given is not None and (listed := given.times) is not None:
            between = listed[(listed > last + slack) & (listed < wanted[-1])]
            added = np.union1d(added, between[places_of(between, wanted, slack) < 0])
    longer = _continued(record, added, given)
    every = np.asarray(times_of(longer), float)
    if every.ndim > 1 and (wanted[0] <= last or not continuous):
        raise ValueError("at must lie after every path's last row, in continuous time. Use steps.")
    every = every.reshape(-1, every.shape[-1])[0]
    rows = np.searchsorted(every, wanted + slack, "right") - 1
    off = abs(every[rows] - wanted) > slack
    if not continuous:
        checks.refuse("at", off, "is not the time of a row, and the model has one step a row.")
    return Future(longer, wanted if continuous else times_of(longer)[rows], rows, not off.any())


def _checked_times(at: At, record: Record) -> Float[np.ndarray, " steps"]:
    times = checks.numbers("at", at if record.labels is None else record.labels.to_times(at))
    if is_traced(times) or times.ndim > 1 or not times.size:
        raise ValueError("at must be one or more concrete times, in a 1-D array.")
    times = np.atleast_1d(np.asarray(times, float))
    checks.require_finite("at", times)
    checks.refuse("at", np.diff(times, prepend=-np.inf) <= 0, "does not rise. Sort it.")
    read = np.asarray(record.observed).any(-1) if checks.on_host(record.mask) else True
    own = np.asarray(times_of(record))
    latest = max(np.where(read, own, -np.inf).max(), own.min())
    checks.refuse("at", times <= latest, "is not after the last reading. For the past, use impute.")
    return times


def _usual_step(times: Real[np.ndarray, "*paths rows"]) -> float:
    steps = np.diff(times)
    return float(np.quantile(steps[steps > 0], 0.5, method="lower")) if steps.any() else 1.0


def _slack(record: Record) -> float:
    times = times_of(record)
    return SAME * _usual_step(times) if isinstance(times, np.ndarray) else 0.0


def _next_times(record: Record, count: int) -> HostOrDevice:
    """The times of so many further rows, on the record's calendar or at its usual step."""
    ahead, rows = np.arange(1, count + 1), record.values.shape[-2]
    if rows + count > MAX_ROWS:
        raise ValueError(f"The forecast would end at row {rows + count}. The limit is {MAX_ROWS}.")
    if (clock := record.clock) is None:
        return rows - 1 + ahead
    if not isinstance(clock.times, np.ndarray):
        if clock.steps.shape != (1,) or rows < 2:
            raise ValueError("steps needs traced times to be evenly spaced. Close over the record.")
        return clock.times[..., -1:] + over_paths(
            clock.steps * ahead.astype(clock.steps.dtype), clock.times.ndim - 1, 1
        )
    if (labels := record.labels) is not None and clock.times.ndim == 1:
        from jaxfuse._record.index import DatedIndex, readings_of
        from jaxfuse._record.spacing import row_axis

        index = readings_of(labels.index)[0]
        with contextlib.suppress(ValueError):  # Rows may be left out.
            if isinstance(index, DatedIndex) and (calendar := row_axis(index)) is not None:
                return np.asarray(labels.to_times(calendar.to_index(rows - 1 + ahead)))
    steps = np.diff(clock.times) / _usual_step(clock.times)
    if not steps.any() or (abs(steps - steps.round()) > EVEN).any():
        raise ValueError("steps needs evenly spaced times, but the record's are not. Give at=.")
    return clock.times[..., -1:] + ahead * (np.diff(clock.times).sum() / steps.round().sum())


def _continued(record: Record, added: HostOrDevice, given: FutureInputs | None) -> Record:
    """The record with a blank row at each added time, and without its labels."""
    rows, count, longer = record.values.shape[-2], added.shape[-1], copy.copy(record)
    changes: dict[str, object] = {"labels": None}
    if not count:
        if given is not None:
            raise ValueError("inputs would be ignored: the record has these rows and their inputs.")
        return record.labelled(None)
    blanks = {"values": np.nan, "mask": False, "low": 0, "error": 0, "reset": False}
    for name, blank in blanks.items():
        if (array := getattr(record, name)) is not None and array.shape[-2] == rows:
            changes[name] = checks.to_jax(_joined(array, np.full((count, 1), blank), 2))
    if record.inputs is not None:
        if given is None:
            raise ValueError(
                "The model has inputs, so a forecast needs their future values. Pass inputs= with "
                f"the shape {(count, record.inputs.shape[-1])}. To hold the last ones, repeat them."
            )
        ahead = given.at(added, _slack(record))
        changes["inputs"] = checks.to_jax(_joined(record.inputs, ahead, 2))
    if (clock := record.clock) is not None:
        times = _joined(clock.times, added, 1)
        low = None if clock.low is None else _joined(clock.low, np.zeros(count), 1)
        traced = not isinstance(clock.times, np.ndarray)
        changes["clock"] = Clock(times, low, clock.steps, None) if traced else make_clock(times)  # pyright: ignore[reportArgumentType]
    for name, value in changes.items():
        object.__setattr__(longer, name, value)
    return longer


def _joined(first: HostOrDevice, second: HostOrDevice, rank: int) -> HostOrDevice:
    """The rows of one and then of the other, where those are the first of `rank` own axes."""
    xp = cast(ModuleType, np if checks.on_host(first, second) else jnp)
    axes = max(first.ndim, second.ndim) - rank
    parts = [over_paths(xp.asarray(x, first.dtype), axes, rank) for x in (first, second)]
    paths = np.broadcast_shapes(*(x.shape[:axes] for x in parts))
    shapes = [(*paths, x.shape[axes], *first.shape[first.ndim - rank + 1 :]) for x in parts]
    return xp.concatenate(list(map(xp.broadcast_to, parts, shapes)), axes)
