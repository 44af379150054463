"""A fit outside any trace: the search runs in NumPy, around the kernel or a compiled loss."""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfuse._base.compiling import compiled
from jaxfuse._base.types import HostOrDevice
from jaxfuse._engine.choice import uses_kernel
from jaxfuse._estimate.per_path import each, record_of_path
from jaxfuse._fit import progress
from jaxfuse._fit.coefficients import coefficients_of
from jaxfuse._fit.objective import Objective
from jaxfuse._fit.on_kernel import KernelEvaluator
from jaxfuse._fit.resolution import short_of_exact
from jaxfuse._fit.search.backend import HOST, stacked
from jaxfuse._fit.search.follow import Descent, Optimiser
from jaxfuse._fit.search.state import Point, Status
from jaxfuse._fit.skeleton import Skeleton, split_arrays
from jaxfuse._fit.solve import Evaluator, Request, Solved, solve_record
from jaxfuse._fit.space import Space
from jaxfuse._record.record import Record

PATHS_AT_ONCE = 32  # From this many paths on, the search is compiled too, for this many a call.
KERNEL_PATHS = 256  # The same on the kernel: the host's search costs milliseconds for each path.
LEG = 50  # Steps of the user's optimiser between two reports of progress.


def _packed_point(
    skeleton: Skeleton[tuple[Objective, Record]], arrays: list[Array], free: HostOrDevice
) -> Array:
    objective, record = skeleton.filled(arrays)
    _, value, gradient = objective.point(record, free)
    return jnp.append(gradient, value)


def _jacobian(space: Space, free: Array) -> Array:
    return jax.jacfwd(space.values)(free)


def _first_leg(objective: Objective, record: Record, optimiser: Optimiser, free: Array) -> Descent:
    return objective.follower(record, optimiser).begin(free)


def _leg(
    objective: Objective, record: Record, optimiser: Optimiser, run: Descent, limit: Array
) -> Descent:
    return objective.follower(record, optimiser).advance(run, limit)


class HostEvaluator(Evaluator):
    """Takes and gives NumPy arrays, around a gradient that is compiled with the record."""

    on = HOST

    def __init__(self, objective: Objective, record: Record) -> None:
        super().__init__(objective, record)
        self._packed = partial(compiled(_packed_point), *split_arrays((objective, record)))
        self.report = None if objective.per_path else progress.report_step

    def __call__(self, free: HostOrDevice) -> Point:
        packed = np.asarray(self._packed(free))
        return Point(free, packed[-1], packed[:-1])

    def values(self, free: HostOrDevice) -> HostOrDevice:
        return np.asarray(compiled(Space.values)(self.objective.space, free))

    def jacobian(self, free: HostOrDevice) -> HostOrDevice:
        if not self.objective.per_path:
            progress.report_stage("standard errors")
        return np.asarray(compiled(_jacobian)(self.objective.space, jnp.asarray(free)))

    def log_likelihood(self, values: HostOrDevice) -> HostOrDevice:
        try:
            return np.asarray(super().log_likelihood(jnp.asarray(values)))
        except ValueError:  # A model may have a loss and no likelihood.
            return np.full((), np.nan, values.dtype)

    def follow(self, optimiser: Optimiser, free: HostOrDevice, max_steps: HostOrDevice) -> Descent:
        given = (self.objective, self.record, optimiser)
        run = seen = compiled(_first_leg)(*given, jnp.asarray(free))
        for steps in range(0, int(max_steps), LEG):
            limit = np.int32(min(steps + LEG, int(max_steps)))
            run = compiled(_leg)(*given, run, jnp.asarray(limit))
            seen = jax.device_get(run._replace(memory=None))
            if self.report is not None:
                self.report(seen.steps, seen.point.value)
            if seen.steps < limit:
                break
        return seen


def solve_eagerly(objective: Objective, record: Record, request: Request) -> Solved:
    """The fit, or that of each path, as NumPy arrays."""
    coefficients = None
    if objective.loss is None and request.optimiser is None and uses_kernel(None):
        coefficients = coefficients_of(
            objective, np.asarray(request.starts[0]), record.values.dtype
        )
    if coefficients is None:
        evaluator_of, many = partial(HostEvaluator, objective), PATHS_AT_ONCE
    else:
        evaluator_of, many = partial(KernelEvaluator, objective, coefficients), KERNEL_PATHS
    with np.errstate(all="ignore"):
        if objective.per_path:
            return _solve_paths(objective, record, request, evaluator_of, many)
        evaluate = evaluator_of(record)
        return _usable(lambda: evaluate, request, solve_record(evaluate, request))


def _solve_batch(objective: Objective, record: Record, request: Request, indices: Array) -> Solved:
    def of_one(index: Array) -> Solved:
        return solve_record(Evaluator(objective, record_of_path(record, index)), request)

    return each(of_one, indices)


def _solve_paths(
    objective: Objective,
    record: Record,
    request: Request,
    evaluator_of: Callable[[Record], Evaluator],
    many: int,
) -> Solved:
    """With fewer paths than `many`, each is searched on the host."""

    def evaluator_at(index: int) -> Evaluator:
        return evaluator_of(record_of_path(record, index))

    paths, fits = record.values.shape[:-2], []
    count = math.prod(paths)
    size = 1 if count < many else PATHS_AT_ONCE if jax.default_backend() == "cpu" else count
    for first in range(0, count, size):
        progress.report_stage(f"path {first + 1} of {count}")
        if size == 1:
            fits.append(solve_record(evaluator_at(first), request))
            continue
        indices = np.minimum(np.arange(first, first + size, dtype=np.int32), count - 1)
        batch = compiled(_solve_batch)(objective, record, request, jnp.asarray(indices))
        leaves, structure = jax.tree.flatten(jax.device_get(batch))
        fits += map(structure.unflatten, zip(*leaves, strict=True))
    fits = [_usable(partial(evaluator_at, index), request, fits[index]) for index in range(count)]
    return jax.tree.map(lambda leaf: leaf.reshape(paths + leaf.shape[1:]), stacked(fits))


def _usable(evaluator: Callable[[], Evaluator], request: Request, solved: Solved) -> Solved:
    """The same fit, unless its noise fell to rounding: then with a little more, and a status."""
    end = solved.end
    if end.status not in (Status.STEPS, Status.STALLED, Status.EDGE):
        return solved
    evaluate = evaluator()
    objective = evaluate.objective
    free = short_of_exact(
        lambda free: objective.model(jnp.asarray(evaluate.values(free))),
        evaluate.record,
        np.asarray(request.starts[0]),
        np.asarray(end.point.free),
        objective.space.bounded,
    )
    if free is None:
        return solved
    point, values, none = evaluate(free), evaluate.values(free), np.zeros(len(free), bool)
    status = np.full((), Status.EXACT, np.int32)
    end = end._replace(point=point, status=status, on_bound=free != end.point.free, flat=none)
    unknown = jax.tree.map(
        lambda leaf: none if leaf.dtype == bool else np.full_like(leaf, np.nan), solved.uncertainty
    )
    likelihood = -point.value if objective.loss is None else evaluate.log_likelihood(values)
    return Solved(end, values, likelihood, solved.began, unknown)
