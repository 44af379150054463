"""Both passes for many states, where solves and one reading at a time would dominate.

Take the backward filter's extra noise to be the forward filter's own covariance. Then nothing is
left to solve, and the backward pass reuses the forward gains. The price is subtraction, which can
cancel. So each row bounds its rounding error, and gives up in favour of the general passes when the
bound is not tiny.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxfuse import _linalg as la
from jaxfuse._engine.forward import Tally
from jaxfuse._engine.problem import Problem
from jaxfuse._engine.rows import Look, Rows
from jaxfuse._engine.step import masked, unpack
from jaxfuse._engine.sweep import sweep
from jaxfuse._engine.update import Belief, Innovations, in_first_column, predict
from jaxfuse._faults import Cause, fault
from jaxfuse._linalg import Matrix, Scalar
from jaxfuse._loop import as_kernel

GROWTH = 1e6  # How far rounding errors may grow, relative to a posterior variance.


class Visit(NamedTuple):
    """For innovations scaled to unit variance: how they see the state, and their gains."""

    filtered: Belief
    innovations: Innovations
    H: Matrix
    gains: Matrix


def forward_step(belief: Belief, row: Rows, _typical: Any) -> tuple[Belief, Tally, Visit]:
    predicted, used = predict(belief, unpack(row)[0]), row.look.used

    def skip(belief: Belief, look: Look) -> tuple[Visit, Scalar, Scalar]:
        shapes = jax.eval_shape(_update, belief, look)
        visit, *sums = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        return visit._replace(filtered=belief), sums[0], sums[1]

    visit, log_density, growth = lax.cond(used.any(), _update, skip, predicted, row.look)
    squares = la.dot(visit.innovations.value[:, 0], visit.innovations.value[:, 0])
    code = fault(Cause.LAYOUT, ~(growth < GROWTH) | ~jnp.isfinite(squares), row.number)
    return visit.filtered, Tally(log_density, squares, jnp.zeros_like(growth), code), visit


def _update(belief: Belief, look: Look) -> tuple[Visit, Scalar, Scalar]:
    (mean, P), (H, value, V, _) = belief, masked(look)
    shared = la.matmul(H, P)
    whitener, log_density, growth = as_kernel(
        _whitener,
        la.matmul(shared, la.transpose(H)) + V,
        la.dot(la.transpose(H * H), la.diagonal(P)[:, None]),
        look.used,
    )
    innovations = la.matmul(whitener, in_first_column(value, mean) - la.matmul(H, mean))
    H, gains = la.matmul(whitener, H), la.matmul(whitener, shared)
    cov = P - la.matmul(la.transpose(gains), gains)
    filtered = Belief(mean + la.matmul(la.transpose(gains), innovations), cov)
    growth = jnp.maximum(growth, _worst(la.diagonal(P), la.diagonal(cov)))
    return (
        Visit(filtered, Innovations(innovations, jnp.ones_like(V[0]), look.used), H, gains),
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
        smoothed = Belief(mean + la.matmul(P, misfit), P - la.symmetrise(la.sandwich(P, N)))
        variances = la.diagonal(P)
        reach = la.total(jnp.sqrt(jnp.abs(lax.stop_gradient(variances * la.diagonal(N)))))
        growth = _worst(variances * (1 + reach[None] ** 2), la.diagonal(smoothed.cov))
        code = fault(Cause.LAYOUT, ~(growth < GROWTH), row.number)
        misfit, N = lax.cond(
            row.look.used.any(), _with_readings, lambda same, _: same, later, visit
        )
        back = la.transpose(unpack(row)[0].F)
        return Belief(la.matmul(back, misfit), la.sandwich(back, N)), code, view(smoothed, row)

    nothing = jax.tree.map(jnp.zeros_like, problem.start)
    tally = jnp.zeros(1, jnp.int32)
    _, code, results = sweep(step, nothing, tally, problem.course, visits, reverse=True)
    return problem.course.grid.unfold(results), code


def _with_readings(later: Belief, visit: Visit) -> Belief:
    (misfit, N), (_, innovations, H, gains) = later, visit
    misfit = misfit + la.matmul(la.transpose(H), innovations.value - la.matmul(gains, misfit))
    pulled = la.matmul(gains, N)
    change = H + la.matmul(la.matmul(pulled, la.transpose(gains)), H) - 2 * pulled
    return Belief(misfit, la.symmetrise(N + la.matmul(la.transpose(H), change)))
