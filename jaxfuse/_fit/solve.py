"""One whole fit: each start, the best end and its standard errors, on the host or under a trace."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxfuse._base.faults import Cause, fault_in
from jaxfuse._base.types import HostOrDevice, Tree
from jaxfuse._estimate.per_path import each_path
from jaxfuse._fit.objective import Objective
from jaxfuse._fit.resolution import grain_of, is_coarse
from jaxfuse._fit.search.backend import TRACED, Backend
from jaxfuse._fit.search.curvature import Uncertainty, uncertainty_at
from jaxfuse._fit.search.follow import Descent, Optimiser
from jaxfuse._fit.search.newton import Search
from jaxfuse._fit.search.restarts import best_of, unsearched, with_restarts
from jaxfuse._fit.search.state import Minimum, Point, Status
from jaxfuse._record.record import Record

MAX_CURVATURE = 500  # With more parameters than this, no Hessian is formed.


class Request(NamedTuple):
    """What the user asked of the search."""

    starts: HostOrDevice  # `(starts, size)`, with `init` first.
    max_steps: HostOrDevice
    optimiser: Optimiser | None
    stderr: bool


class Solved(NamedTuple):
    end: Minimum
    values: HostOrDevice
    log_likelihood: HostOrDevice
    began: HostOrDevice  # Whether `init` was valid, or had too few readings to be judged by.
    uncertainty: Uncertainty | None


class Evaluator:
    """All that a fit asks of the model and the record, under a trace."""

    on: Backend = TRACED
    report: Callable[[HostOrDevice, HostOrDevice], None] | None = None

    def __init__(self, objective: Objective, record: Record) -> None:
        self.objective, self.record = objective, record

    def __call__(self, free: HostOrDevice) -> Point:
        return self.objective.point(self.record, free)

    def values(self, free: HostOrDevice) -> HostOrDevice:
        return self.objective.space.values(free)

    def jacobian(self, free: HostOrDevice) -> HostOrDevice:
        return jax.jacfwd(self.objective.space.values)(free)

    def log_likelihood(self, values: HostOrDevice) -> HostOrDevice:
        return self.objective.log_likelihood(self.record, values)

    def follow(self, optimiser: Optimiser, free: HostOrDevice, max_steps: HostOrDevice) -> Descent:
        follower = self.objective.follower(self.record, optimiser)
        return follower.advance(follower.begin(jnp.asarray(free)), jnp.asarray(max_steps))


def solve_record(evaluate: Evaluator, request: Request) -> Solved:
    """Fit one model to the evaluator's record."""
    on, xp, objective, dtype = evaluate.on, evaluate.on.xp, evaluate.objective, request.starts.dtype
    bounded, in_nats = objective.space.bounded, objective.loss is None
    grain = grain_of(xp, evaluate.record, dtype)
    search = Search(on, bounded, dtype, in_nats, grain)

    def from_start(free: HostOrDevice) -> Minimum:
        if request.optimiser is not None:
            return _followed(evaluate, search, request, free)
        descend = partial(search.run, evaluate, max_steps=request.max_steps, report=evaluate.report)
        return with_restarts(search, descend, free)

    ends = on.map(from_start, request.starts)
    end = best_of(search, ends)
    empty = (
        on.select(
            end.point.valid,
            lambda: ~xp.asarray(evaluate.record.mask).any() & in_nats,
            lambda: xp.asarray(fault_in(xp.asarray(end.point.value)) % 32 == int(Cause.NOT_PINNED)),
        )
        & objective.per_path
    )
    status = xp.where(is_coarse(grain) & end.point.valid, int(Status.COARSE), end.status)
    value = xp.where(empty, xp.nan, end.point.value)
    end = end._replace(
        point=end.point._replace(value=value),
        status=xp.where(empty, int(Status.EMPTY), status).astype(np.int32),
        flat=end.flat & ~empty,
    )
    free, valid = end.point.free, end.point.valid
    values = xp.where(valid, evaluate.values(free), xp.nan)
    likelihood = -value if in_nats else evaluate.log_likelihood(values)
    uncertainty = None
    if request.stderr:
        uncertainty = uncertainty_at(on, evaluate, end, evaluate.jacobian(free), bounded, grain)
    began = (ends.status[0] != int(Status.INVALID)) | empty
    return Solved(end, values, likelihood, began, uncertainty)


def _followed(evaluate: Evaluator, search: Search, request: Request, free: HostOrDevice) -> Minimum:
    """Where the user's optimiser ends, judged by a search that may take no step."""
    assert request.optimiser is not None
    xp, run = search.xp, evaluate.follow(request.optimiser, free, request.max_steps)
    steps = xp.maximum(run.steps, 0)
    if len(free) > MAX_CURVATURE:
        status = xp.where(run.point.valid, int(Status.UNCHECKED), int(Status.INVALID))
        end = unsearched(free)._replace(point=run.point)
    else:
        end = search.run(evaluate, run.point.free, 0)
        early = (end.status == int(Status.STEPS)) & (steps < request.max_steps)
        status = xp.where(early, int(Status.STALLED), end.status)
    return end._replace(status=status.astype(np.int32), steps=steps)


@eqx.filter_jit
def solve_compiled(objective: Objective, record: Record, request: Request) -> Solved:
    """The fit, or that of each path, as one program. It has no derivative."""

    def of_one(record: Record, _: None) -> Solved:
        return solve_record(Evaluator(objective, record), request)

    over = each_path if objective.per_path else lambda function, *given: function(*given)
    return without_derivative(lambda: over(of_one, record, None))


def without_derivative(compute: Callable[[], Tree]) -> Tree:
    """`compute()`, with no derivative through anything that it, or the user's code, closes over."""
    arrays, rest = eqx.partition(eqx.filter_closure_convert(compute), eqx.is_inexact_array)
    return eqx.combine(lax.stop_gradient(arrays), rest)()


@jax.custom_jvp
def _optimum(free: Array, _gradient: Array, _root: Array) -> Array:
    """`free`, whose derivative is the move that keeps the gradient at zero."""
    return free


@_optimum.defjvp
def _keep_gradient_zero(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple:
    free, _, root = primals
    return free, -TRACED.matmul(root, TRACED.matmul(tangents[1], root))


@jax.custom_jvp
def _with_slope_of(value: Array, _twin: Array) -> Array:
    """`value`, with the derivative of its twin."""
    return value


_with_slope_of.defjvp(lambda primals, tangents: (primals[0], tangents[1]))


@eqx.filter_jit
def _twins(objective: Objective, record: Record, free: Array, root: Array) -> tuple[Array, ...]:
    """The parameters, the log-likelihood and the loss, computed again from the record."""

    def of_one(record: Record, own: tuple[Array, Array]) -> tuple[Array, ...]:
        free = _optimum(own[0], jax.grad(partial(objective, record))(own[0]), own[1])
        values = objective.space.values(free)
        value = objective.of_values(record, values)
        likelihood = -value if objective.loss is None else objective.log_likelihood(record, values)
        return values, likelihood, value

    own = (free, root)
    return each_path(of_one, record, own) if objective.per_path else of_one(record, own)


def with_derivatives(objective: Objective, record: Record, solved: Solved) -> Solved:
    """By the implicit function theorem. The compiler drops them unless they are asked for."""
    assert solved.uncertainty is not None
    point = solved.end.point
    twins = _twins(objective, record, jnp.asarray(point.free), jnp.asarray(solved.uncertainty.root))
    plain = (solved.values, solved.log_likelihood, point.value)
    values, likelihood, value = map(_with_slope_of, plain, twins)
    end = solved.end._replace(point=point._replace(value=value))
    return solved._replace(end=end, values=values, log_likelihood=likelihood)
