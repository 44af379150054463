"""Pose a model and a record as a problem for an engine, in NumPy or in JAX."""

from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from jaxfuse._base.faults import first_cause
from jaxfuse._engine import choice
from jaxfuse._engine.problem import Job, Problem, Task
from jaxfuse._engine.rows.matrices import arranged, matrices_of
from jaxfuse._estimate import functions, stream
from jaxfuse._estimate.arguments import Options, Times, working_dtype
from jaxfuse._estimate.at import append_rows, insert_times, times_fault
from jaxfuse._estimate.filter_state import FilterState
from jaxfuse._estimate.rows import (
    Arrays,
    by_row,
    readings_of,
    split_times,
    steps_between,
    take_rows,
)
from jaxfuse._model.model import Model, has_functions
from jaxfuse._record.record import Record


class Query(NamedTuple):
    """A problem, and the way back from its rows to those that were asked for."""

    xp: ModuleType
    options: Options
    diffuse: tuple[bool, ...]
    dtype: np.dtype
    arrays: Arrays
    times: Array | None = None  # Only where they were needed.
    entry: Array | None = None  # As in `Merged`, with `at`.
    places: Array | None = None

    def job(self, task: Task) -> Job:
        return Job(task, self.options.layout, self.diffuse, self.dtype)

    def solve(self, task: Task, **more: Array) -> Arrays:
        """The fields of the result. `more` has further arrays of the problem."""
        problem, options = Problem(**self.arrays, **more), self.options
        result = choice.solve(self.job(task), problem, options.parallel, options.sharding)
        fields = zip(result._fields, result, strict=True)
        return {name: self.xp.asarray(x) for name, x in fields if x is not None}

    def pick(self, by_row: Array) -> Array:
        """The rows that were asked for."""
        return by_row if self.places is None else take_rows(by_row, self.places)


def query_of(
    xp: ModuleType,
    options: Options,
    model: Model,
    record: Record,
    at: Times | None = None,
    start: FilterState | None = None,
    axes: int | None = None,
) -> Query:
    """`axes` is the problem's number of axes of paths, if it is to have more than the record."""
    layout, prior, varies = options.layout, model.start, has_functions(model)
    dtype = working_dtype(model, record.values)
    axes = record.values.ndim - 2 if axes is None else axes
    arrays, times, code = readings_of(xp, record, layout.continuous, axes), None, None
    if layout.continuous and (varies or options.balanced or at is not None or start is not None):
        assert record.clock is not None
        times = by_row(xp, split_times(xp, record.clock.times, record.clock.low, dtype), axes, 2)
    if start is not None:
        model = stream.with_earlier_stacks(xp, start, model, dtype)
        arrays, times = stream.continued(xp, start, arrays, times, dtype)
    else:
        for name, x, rank in (("mean", prior.mean, 1), ("cov", prior.cov, 2)):
            if x is not None:
                arrays[name] = arranged(xp.asarray(x), rank, options.batch, axes, dtype)
    if varies and times is not None:
        code = functions.blurred(times)
        if times.shape[-3] > 1:
            # Paths with the same steps may start at other times, and then share no covariances.
            arrays.pop("slot", None)
            arrays["steps"] = steps_between(times)
    else:
        arrays |= matrices_of(xp, model, dtype, options.batch, axes)
    if code is not None:
        arrays["fault"] = code
    query = Query(xp, options, prior.diffuse or (False,) * layout.states, dtype, arrays, times)
    query = query if at is None else _with_rows_at(query, at)
    return _with_functions(query, model) if varies else query


def _with_rows_at(query: Query, at: Times) -> Query:
    xp, options, _, dtype, arrays, times, _, _ = query
    axes = arrays["values"].ndim - 3
    if times is None:
        merged = append_rows(xp, arrays, by_row(xp, at.given, axes, 1), options.past_end, dtype)
        code = merged.fault
    else:
        wanted = by_row(xp, split_times(xp, *at, dtype), axes, 2)
        merged = insert_times(xp, arrays, times, wanted, options.layout)
        code = first_cause(times_fault(xp, arrays["steps"]), _after(arrays, merged.fault))
    arrays = merged.arrays | {"fault": code}
    return query._replace(
        arrays=arrays, times=merged.times, entry=merged.entry, places=merged.places
    )


def _with_functions(query: Query, model: Model) -> Query:
    _, options, _, _, arrays, times, entry, _ = query
    assert times is not None
    # The balanced method solves for steps of its own.
    steps = None if options.balanced else functions.steps_to_rows(arrays, times, entry)
    found = functions.evaluated(options, model, times, entry, steps)
    if "fault" in found:
        found["fault"] = _after(arrays, found["fault"])
    return query._replace(arrays=arrays | found)


def _after(arrays: Arrays, code: Array) -> Array:
    """`code`, wherever the problem has no fault yet."""
    return first_cause(arrays["fault"], code) if "fault" in arrays else code
