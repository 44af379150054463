"""Refit the sites until they stop moving, and differentiate at that fixed point."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxfuse._base.linalg import over_paths
from jaxfuse._estimate.approximate.readings import Table
from jaxfuse._estimate.approximate.sites import Sites


class Round(NamedTuple):
    """What a pass of the smoother with some sites finds."""

    sites: Sites  # The new ones.
    log_total: Table  # As `Readings.project` gives it.
    noise: Table
    mean: Table  # Of the signal.
    variance: Table
    away: Table  # The mean, less the reading's centre.


class Settled(NamedTuple):
    sites: Sites
    log_total: Table
    mean: Table
    converged: Bool[Array, "*paths"]
    rounds: Int[Array, "*paths"]


TOLERANCE = 1e-7  # In standard deviations.
Refit: TypeAlias = Callable[[PyTree, Sites], Round]


class _Progress(NamedTuple):
    point: Sites
    kept: PyTree
    miss: Sites  # The last change that was asked for, in units of what is allowed.
    damping: Table
    error: Float[Array, "*paths"]
    settled: Bool[Array, "*paths"]
    rounds: Int[Array, "*paths"]


def _relax(
    step: Callable[[Sites], tuple[Sites, Sites, PyTree]],
    start: Sites,
    kept: PyTree,
    limit: int,
    foresee: bool = False,
) -> _Progress:
    """Make the changes that `step` asks for, until they are all within what is allowed.

    It gives the change, the same over what is allowed, and something to keep. While progress is
    slow, an entry that swings back and forth is damped by Aitken's rule. Each path stops by itself:
    with `foresee`, as soon as the changes shrink so fast that the sum of those to come is allowed.
    """

    def goes_on(now: _Progress) -> Array:
        return ~now.settled & (now.error < np.inf) & (now.rounds < limit)

    def advance(now: _Progress) -> _Progress:
        (change, miss, kept), last = step(now.point), now.miss
        error = jnp.maximum(abs(miss[0]), abs(miss[1]))
        error = jnp.where(error < np.inf, error, np.inf).max((-2, -1))
        settled = (error <= 1) | (foresee & (error**2 <= now.error - error))
        ratio = (miss[0] * last[0] + miss[1] * last[1]) / (last[0] ** 2 + last[1] ** 2 + 1)
        swings = (ratio < -0.3) & (error > now.error / 2)[..., None, None]
        ratio = jnp.where(swings, jnp.maximum(ratio, -1), 0.2)
        damping = jnp.clip(now.damping / (1 - ratio), 0.02, 1)
        sound = (error < np.inf)[..., None, None]
        point = jax.tree.map(lambda x, d: jnp.where(sound, x + damping * d, x), now.point, change)
        after = _Progress(point, kept, miss, damping, error, settled, now.rounds + 1)
        if error.ndim == 0:
            return after
        return jax.tree.map(
            lambda *x: jnp.where(over_paths(goes_on(now), x[0].ndim, 0), *x), after, now
        )

    zero, paths = jnp.zeros_like(start[0]), start[0].shape[:-2]
    tallies = (jnp.zeros(paths, dtype) for dtype in (zero.dtype, bool, np.int32))
    first = _Progress(start, kept, Sites(zero, zero), zero + 1, *tallies)
    return lax.while_loop(lambda now: goes_on(now).any(), advance, first)


def _units(sites: Sites, found: Round) -> Sites:
    """How much of a change in each site's precision, and in its slope, is a large one."""
    apart = sites.shift / sites.precision - found.away
    precision = sites.precision + 0.01 / (found.variance + apart**2)
    return Sites(precision, jnp.sqrt(sites.precision + 0.01 / found.variance))


@eqx.filter_custom_jvp
def fixed_point(
    given: PyTree, start: Sites, *, refit: Refit, limit: int, tolerance: float
) -> Settled:
    """The sites that `refit(given, sites)` leaves as they are."""
    eps = float(jnp.finfo(start.shift.dtype).eps)

    def step(sites: Sites) -> tuple[Sites, Sites, tuple[Table, ...]]:
        found = refit(given, sites)
        change, root = jax.tree.map(jnp.subtract, found.sites, sites), _units(sites, found).shift
        size = (abs(found.mean) + abs(found.away)) * jnp.sqrt(sites.precision)
        allowed = (tolerance + eps * (100 + 4 * size)) * root
        miss = Sites(
            change.precision / (allowed * root + found.noise / found.variance),
            (change.shift - found.away * change.precision)
            / (allowed + found.noise * lax.rsqrt(found.variance)),
        )
        expected = found.log_total - sites.precision * found.variance / 2
        return change, miss, (expected, found.mean, found.variance)

    end = _relax(step, start, (start.shift,) * 3, limit, foresee=tolerance > TOLERANCE)
    # The sites have moved once more since that round. This follows them to first order.
    expected, mean, variance = end.kept
    log_total = expected + end.point.precision * variance / 2
    return Settled(end.point, log_total, mean, end.settled, end.rounds)


@fixed_point.def_jvp
def _implicit(
    primals: tuple[PyTree, Sites],
    tangents: tuple[PyTree, Sites],
    *,
    refit: Refit,
    limit: int,
    tolerance: float,
) -> tuple[Settled, Settled]:
    """The sites move by (I - J)⁻¹ times the move of one round, where J is a round's Jacobian."""
    tolerance = min(tolerance, TOLERANCE)
    settled = fixed_point(*primals, refit=refit, limit=limit, tolerance=tolerance)
    given, sites = primals[0], settled.sites
    moving, held = eqx.partition(
        given, jax.tree.map(lambda _, x: x is not None, given, tangents[0])
    )
    found, linear = jax.linearize(lambda x, at: refit(eqx.combine(x, held), at), moving, sites)
    still = jax.tree.map(jnp.zeros_like, moving)
    unit, away = lax.stop_gradient((_units(sites, found), found.away))

    def scaled(change: Sites) -> Sites:
        slope = change.shift - away * change.precision
        return Sites(change.precision / unit.precision, slope / unit.shift)

    def unscaled(change: Sites) -> Sites:
        precision = change.precision * unit.precision
        return Sites(precision, change.shift * unit.shift + away * precision)

    def operator(change: Sites) -> Sites:
        return jax.tree.map(jnp.subtract, change, scaled(linear(still, unscaled(change)).sites))

    def solve(apply: Callable[[Sites], Sites], target: Sites) -> Sites:
        limits = jnp.finfo(away.dtype)
        size = jnp.maximum(abs(target[0]), abs(target[1])).max((-2, -1), keepdims=True)
        allowed = (tolerance + 1000 * float(limits.eps)) * size + float(limits.tiny)

        def step(change: Sites) -> tuple[Sites, Sites, None]:
            left = jax.tree.map(jnp.subtract, target, apply(change))
            return left, jax.tree.map(lambda x: x / allowed, left), None

        end = _relax(step, target, None, 3 * limit)
        return jax.tree.map(lambda x: jnp.where(end.settled[..., None, None], x, np.nan), end.point)

    direct = linear(tangents[0], jax.tree.map(jnp.zeros_like, sites))
    change = unscaled(lax.custom_linear_solve(operator, scaled(direct.sites), solve, solve))
    through = linear(still, change)
    log_total, mean = direct.log_total + through.log_total, direct.mean + through.mean
    return settled, Settled(change, log_total, mean, None, None)  # pyright: ignore[reportArgumentType]
