"""One call of the kernel, apart from its numbers."""

import functools
import itertools
import os
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from jaxfuse._base.types import HostOrDevice
from jaxfuse._engine.problem import OWN, SHARED, Job, Problem, Result, result_shapes

Shape: TypeAlias = tuple[int, ...]

# These follow src/call/call.h.
_TASKS = ("likelihood", "means", "smooth", "impute", "filter", "noises", "simulate", "backward")
_KINDS = ("sample", "total", "increment")
_GIVEN, _TANGENT, _SLOPE, _RESULT, _SEED = range(0, 5 * 32, 32)


class Output(NamedTuple):
    shape: Shape
    dtype: np.dtype


class Request(NamedTuple):
    """Its operands are the given fields, the tangents and the seeds, in that order.

    Its outputs are the results and then the slopes. The slopes are the gradient of the sum of the
    seeds times their results. With tangents, each output is its derivative along those instead.
    """

    job: Job
    given: tuple[str, ...]
    results: tuple[str, ...] = ()
    tangents: tuple[str, ...] = ()
    seeds: tuple[str, ...] = ()
    slopes: tuple[tuple[str, Output], ...] = ()  # A slope is summed over an axis of length one.

    def labels(self) -> list[int]:
        """What the kernel calls each operand, and then each output."""
        fields, results = Problem._fields.index, Result._fields.index
        return [
            *(_GIVEN + fields(name) for name in self.given),
            *(_TANGENT + fields(name) for name in self.tangents),
            *(_SEED + results(name) for name in self.seeds),
            *(_RESULT + results(name) for name in self.results),
            *(_SLOPE + fields(name) for name, _ in self.slopes),
        ]

    def settings(self) -> list[int]:
        task, layout, diffuse, dtype = self.job
        flags = (layout.continuous, layout.linear, dtype == np.float32)
        sizes = (layout.states, len(layout.kinds), len(layout.summed))
        lists = (*map(_KINDS.index, layout.kinds), *layout.summed, *diffuse)
        return [_TASKS.index(task), *map(int, (*flags, most_threads(), *sizes, *lists))]

    def outputs(self, shapes: Sequence[Shape]) -> list[Output]:
        """For operands of these shapes."""
        names = (*self.given, *self.tangents)
        fields = [*zip(names, shapes, strict=False), *((k, x.shape) for k, x in self.slopes)]
        seeds = list(zip(self.seeds, shapes[len(names) :], strict=True))
        paths = np.broadcast_shapes(*(shape[:-3] for _, shape in fields + seeds))
        gaps = np.broadcast_shapes(*(shape[:-3] for name, shape in fields if name not in OWN))
        one_path = {k: jax.ShapeDtypeStruct(x[-3:], bool) for k, x in fields[: len(self.given)]}
        own = result_shapes(self.job, Problem._make(map(one_path.get, Problem._fields)))
        results = [
            Output(
                (gaps if name in SHARED else paths) + own[name],
                np.dtype(np.int32) if name == "fault" else self.job.dtype,
            )
            for name in self.results
        ]
        return results + [output for _, output in self.slopes]


def request_for(job: Job, problem: Problem) -> tuple[Request, list[HostOrDevice]]:
    """The request for all of a task's results, and its operands."""
    present = tuple([x is not None for x in problem])
    columns = 1 if problem.carried_mean is None else problem.carried_mean.shape[-1]
    return _whole_request(job, present, columns), [x for x in problem if x is not None]


@functools.lru_cache(256)
def _whole_request(job: Job, present: tuple[bool, ...], columns: int) -> Request:
    """Which results there are depends on no shape but the `columns` of a carried mean."""
    some = np.empty((1, 1, columns))
    names = result_shapes(job, Problem._make(some if there else None for there in present))
    given = tuple(itertools.compress(Problem._fields, present))
    return Request(job, given, tuple(name for name in Result._fields if name in names))


@functools.cache
def most_threads() -> int:
    """Zero stands for all the cores that the process may use."""
    given = os.environ.get("JAXFUSE_THREADS", "") or "0"
    if not (given.isascii() and given.isdigit()) or int(given) > 1024:
        raise ValueError(f"JAXFUSE_THREADS must be a whole number up to 1024, but is {given!r}.")
    return int(given)
