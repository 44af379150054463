"""Both passes for many states, where solves and one reading at a time would dominate.

Take the backward filter's extra noise to be the forward filter's own covariance. Then nothing is
left to solve, and the backward pass reuses the forward gains. The price is subtraction, which can
cancel. So each row bounds its rounding error, and gives up in favour of the general passes when the
bound is not tiny.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxfuse._base import linalg as la
from jaxfuse._base.faults import Cause, fault
from jaxfuse._base.linalg import Matrix, Scalar
from jaxfuse._base.loop import as_kernel, stored
from jaxfuse._engine.kalman.forward import Tally
from jaxfuse._engine.kalman.update import Belief, Innovations, in_first_column, predict
from jaxfuse._engine.passes.problem import Problem
from jaxfuse._engine.passes.sweep import sweep
from jaxfuse._engine.rows.rows import Look, Rows
from jaxfuse._engine.rows.step import Move, masked, unpack

GROWTH = 1e6  # How far rounding errors may grow, relative to a posterior variance.


class Visit(NamedTuple):
    """The innovations are scaled by `whitener` to unit variance, and `gains` are for those."""

    filtered: Belief
    innovations: Innovations
    whitener: Matrix
    gains: Matrix


def forward_step(belief: Belief, row: Rows, _typical: Any) -> tuple[Belief, Tally, Visit]:
    predicted, used = _if_moving(row, predict(belief, _move(row)), belief), row.look.used

    def skip(belief: Belief, look: Look) -> tuple[Visit, Scalar, Scalar]:
        shapes = jax.eval_shape(_update, belief, look)
        visit, *sums = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        return visit._replace(filtered=belief), sums[0], sums[1]

    visit, log_density, growth = lax.cond(used.any(), _update, skip, predicted, row.look)
    squares = la.dot(visit.innovations.value[:, 0], visit.innovations.value[:, 0])
    code = fault(Cause.LAYOUT, ~(growth < GROWTH) | ~jnp.isfinite(squares), row.number)
    return visit.filtered, Tally(log_density, squares, jnp.zeros_like(growth), code), visit


def _move(row: Rows) -> Move:
    """The step whether it is taken or not: a constant F can then be transposed once for all."""
    return unpack(row._replace(moves=jnp.ones(1, bool)))[0]


def _if_moving(row: Rows, moved: Belief, still: Belief) -> Belief:
    return jax.tree.map(partial(jnp.where, row.moves[None, None]), moved, still)


def _update(belief: Belief, look: Look) -> tuple[Visit, Scalar, Scalar]:
    (mean, P), (H, value, V, _) = belief, masked(look)
    shared = la.product(H, P)
    whitener, log_density, growth = as_kernel(
        _whitener,
        la.product(shared, la.transpose(H)) + V,
        la.dot(la.transpose(H * H), la.diagonal(P)[:, None]),
        look.used,
    )
    innovations = la.product(whitener, in_first_column(value, mean) - la.product(H, mean))
    gains = la.product(whitener, shared)
    cov = P - la.product(la.transpose(gains), gains)
    filtered = Belief(mean + la.product(la.transpose(gains), innovations), cov)
    growth = jnp.maximum(growth, _worst(la.diagonal(P), la.diagonal(cov)))
    return (
        Visit(filtered, Innovations(innovations, jnp.ones_like(V[0]), look.used), whitener, gains),
        log_density,
        growth,
    )


def _whitener(cov: Matrix, terms: Any, used: Any) -> tuple[Matrix, Scalar, Scalar]:
    variances, (inverse,) = la.eliminate(cov, la.eye_like(cov))
    growth = _worst(terms + la.diagonal(cov), variances)
    variances = jnp.where(variances > 0, variances, 1)
    log_density = -la.total(jnp.where(used, jnp.log(2 * math.pi * variances), 0)) / 2
    return inverse / jnp.sqrt(variances)[:, None], log_density, growth


def _worst(terms: Any, variances: Any) -> Scalar:
    """The largest ratio. A variance that had nothing to lose is no concern."""
    ratios = jnp.where(variances > 0, terms / variances, jnp.where(terms > 0, jnp.inf, 0))
    return lax.stop_gradient(jnp.max(ratios, 0))


def run_backward(
    problem: Problem, visits: Visit, view: Callable[[Belief, Rows], Any]
) -> tuple[Any, Any]:
    """The carry is N, and in the place of g its misfit g - N m for each column of the mean."""

    def step(later: Belief, row: Rows, visit: Visit) -> tuple[Belief, Any, Any]:
        (misfit, N), (mean, P) = later, visit.filtered
        smoothed = Belief(
            mean + la.product(P, misfit), P - la.symmetrise(la.product(la.product(P, N), P))
        )
        variances = la.diagonal(P)
        reach = la.total(jnp.sqrt(jnp.abs(lax.stop_gradient(variances * la.diagonal(N)))))
        growth = _worst(variances * (1 + reach[None] ** 2), la.diagonal(smoothed.cov))
        code = fault(Cause.LAYOUT, ~(growth < GROWTH), row.number)
        still = lax.cond(
            row.look.used.any(), _with_readings, lambda same, *_: same, later, visit, row.look
        )
        back = stored(la.transpose(_move(row).F))
        moved = Belief(la.product(back, still.mean), la.sandwich(back, still.cov))
        return moved, code, view(smoothed, row)  # Where nothing moves, nothing is known or needed.

    nothing = jax.tree.map(jnp.zeros_like, problem.start)
    tally = jnp.zeros(1, jnp.int32)
    _, code, results = sweep(
        step, nothing, tally, problem.course, visits, reverse=True, overwrite=problem.plan.alone
    )
    return problem.course.grid.unfold(results), code


def _with_readings(later: Belief, visit: Visit, look: Look) -> Belief:
    (misfit, N), (_, innovations, whitener, gains) = later, visit
    H = la.product(whitener, masked(look)[0])
    misfit = misfit + la.product(la.transpose(H), innovations.value - la.product(gains, misfit))
    pulled = la.product(gains, N)
    change = H + la.product(la.product(pulled, la.transpose(gains)), H) - 2 * pulled
    return Belief(misfit, la.symmetrise(N + la.product(la.transpose(H), change)))
