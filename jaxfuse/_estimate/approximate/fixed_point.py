"""Refit the sites until they stop moving, and differentiate at that fixed point."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxfuse._estimate.approximate.readings import Table
from jaxfuse._estimate.approximate.sites import Sites


class Round(NamedTuple):
    """What a pass of the smoother with some sites finds."""

    sites: Sites  # The new ones.
    correction: Table
    noise: Table
    mean: Table  # Of the signal.
    variance: Table
    away: Table  # The mean, less the reading's centre.


class Settled(NamedTuple):
    sites: Sites
    correction: Table
    mean: Table
    converged: Bool[Array, "*paths"]
    rounds: Int[Array, "*paths"]


Refit: TypeAlias = Callable[[PyTree, Sites], Round]


class _Progress(NamedTuple):
    point: Sites
    kept: PyTree
    miss: Sites  # The last change that was asked for, in units of what is allowed.
    damping: Table
    error: Float[Array, "*paths"]
    rounds: Int[Array, "*paths"]


def _relax(
    step: Callable[[Sites], tuple[Sites, Sites, PyTree]], start: Sites, kept: PyTree, limit: int
) -> _Progress:
    """Make the changes that `step` asks for, until they are all within what is allowed.

    It gives the change, the same over what is allowed, and something to keep. An entry that swings
    back and forth is damped by Aitken's rule. Each path stops by itself.
    """

    def goes_on(now: _Progress) -> Array:
        return (now.error > 1) & (now.rounds < limit)

    def advance(now: _Progress) -> _Progress:
        change, miss, kept = step(now.point)
        error = jnp.maximum(abs(miss[0]), abs(miss[1]))
        error = jnp.where(error < np.inf, error, np.inf).max((-2, -1))
        error = jnp.where(error < np.inf, error, np.nan)
        last = now.miss
        ratio = (miss[0] * last[0] + miss[1] * last[1]) / (last[0] ** 2 + last[1] ** 2 + 1)
        ratio = jnp.clip(jnp.nan_to_num(ratio), -1, 0.3)
        damping = jnp.clip(now.damping / (1 - jnp.where(ratio < -0.3, ratio, abs(ratio))), 0.02, 1)
        moves = (error > 1)[..., None, None]
        point = jax.tree.map(lambda x, d: jnp.where(moves, x + damping * d, x), now.point, change)
        rounds = now.rounds + goes_on(now).astype(np.int32)
        return _Progress(point, kept, miss, damping, error, rounds)

    zero, paths = jnp.zeros_like(start[0]), start[0].shape[:-2]
    error, rounds = jnp.full(paths, np.inf, zero.dtype), jnp.zeros(paths, np.int32)
    first = _Progress(start, kept, Sites(zero, zero), zero + 1, error, rounds)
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

    def step(sites: Sites) -> tuple[Sites, Sites, tuple[Table, Table]]:
        found = refit(given, sites)
        change, root = jax.tree.map(jnp.subtract, found.sites, sites), _units(sites, found).shift
        size = (abs(found.mean) + abs(found.away)) * jnp.sqrt(sites.precision)
        allowed = (tolerance + eps * (100 + 4 * size)) * root
        miss = Sites(
            change.precision / (allowed * root + found.noise / found.variance),
            (change.shift - found.away * change.precision)
            / (allowed + found.noise * lax.rsqrt(found.variance)),
        )
        return change, miss, (found.correction, found.mean)

    end = _relax(step, start, (start.shift,) * 2, limit)
    return Settled(end.point, *end.kept, end.error <= 1, end.rounds)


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
        return jax.tree.map(
            lambda x: jnp.where((end.error <= 1)[..., None, None], x, np.nan), end.point
        )

    direct = linear(tangents[0], jax.tree.map(jnp.zeros_like, sites))
    change = unscaled(lax.custom_linear_solve(operator, scaled(direct.sites), solve, solve))
    through = linear(still, change)
    correction, mean = direct.correction + through.correction, direct.mean + through.mean
    return settled, Settled(change, correction, mean, None, None)  # pyright: ignore[reportArgumentType]
