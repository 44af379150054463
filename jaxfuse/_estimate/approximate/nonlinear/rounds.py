"""Damped Gauss-Newton steps to the most probable path, each of them one linear smooth.

The path of states is only where the model is linearised, and need not obey the dynamics until the
end. So each row takes its own share of a step, and nothing inverts Q.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxfuse._base import linalg as la
from jaxfuse._base.faults import NONE
from jaxfuse._estimate.approximate.nonlinear.damping import advance
from jaxfuse._estimate.approximate.nonlinear.extended import extended_filter
from jaxfuse._estimate.approximate.nonlinear.linearise import System, Tangent
from jaxfuse._estimate.approximate.nonlinear.rows import Row

PATIENCE = 5  # A small step that has not shrunk in so many rounds is rounding.


class Settled(NamedTuple):
    tangent: Tangent
    scale: Float[Array, "rows n"]  # The states' standard deviations, kept above their rounding.
    converged: Bool[Array, ""]
    rounds: Int[Array, ""]


class _Progress(NamedTuple):
    so_far: Settled
    move: Float[Array, "rows n"]  # The last full step.
    shares: Float[Array, " rows"]
    least: Float[Array, ""]  # The smallest of the steps, by its largest entry over `scale`.
    idle: Int[Array, ""]  # The rounds since that one.
    going: Bool[Array, ""]


def search(system: System, rows: Row) -> Settled:
    """From the extended filter's path, until a full step is lost in the states' uncertainty."""
    start, _ = extended_filter(system, rows, True)
    # After the last reading the path is a forecast, which can be too sensitive to take steps with.
    informed = lax.cummax(rows.observed.any(1).astype(int), reverse=True) > 0
    informed = informed.at[0].set(True)
    fine = la.epsilon(start.x) ** 0.5
    floor = 32 * fine * jnp.where(informed[:, None], abs(start.x), 0).max(0)

    def one_round(last: _Progress) -> _Progress:
        tangent, rounds = last.so_far.tangent, last.so_far.rounds + 1
        mean, cov = system.smoothed("smooth", rows, tangent)
        assert cov is not None
        move = jnp.where(informed[:, None], mean - tangent.x, 0)
        scale = la.safe_sqrt(jnp.diagonal(cov, 0, 1, 2)) + floor[None]
        scale = jnp.where(scale == 0, 1, scale)
        size = jnp.where(jnp.isfinite(mean).all(), abs(move / scale).max(), jnp.inf)
        idle, small = jnp.where(size < last.least, 0, last.idle + 1), size < fine**0.5
        done = (size < fine) | (small & (idle >= PATIENCE))
        going = ~done & jnp.isfinite(size) & (rounds < system.model.max_rounds)
        shares = _relaxed(last.shares, move / scale, last.move / scale)
        tangent, cuts = system.each(
            lambda *row: advance(system, *row, going), rows, tangent, shares[:, None] * move, scale
        )
        shares, least = shares * jnp.maximum(cuts, 0.25), jnp.minimum(size, last.least)
        return _Progress(Settled(tangent, scale, small, rounds), move, shares, least, idle, going)

    sound = system.fault(rows, start.step, start.sensor).min() == NONE
    one, none = jnp.ones_like(start.x), jnp.int32(0)
    first = Settled(start, one, jnp.array(False), none)
    first = _Progress(first, 0 * one, one[:, 0], jnp.inf * one[0, 0], none, sound)
    end = lax.while_loop(lambda last: last.going, one_round, first).so_far
    first_blank = jnp.where(sound, informed.sum(), len(informed))
    return end._replace(tangent=_forecast(system, rows, end.tangent, first_blank))


def _relaxed(shares: Float[Array, " rows"], new: Array, old: Array) -> Float[Array, " rows"]:
    """Aitken's rule: less where the step has turned back. A row that barely moves follows the rest."""
    along, squares = (x + 3 * x.mean() for x in (la.total(new * old, 1), la.total(old * old, 1)))
    return jnp.minimum(shares / jnp.clip(1 - la.divide(along, squares, squares > 0), 0.5, 4), 1)


def _forecast(system: System, rows: Row, tangent: Tangent, first: Int[Array, ""]) -> Tangent:
    """From the row `first` on, follow the dynamics."""
    arrays, rest = eqx.partition(rows, eqx.is_array)

    def one_row(k: Array, tangent: Tangent) -> Tangent:
        row = eqx.combine(jax.tree.map(lambda x: x[k], arrays), rest)
        found = system.tangent(row, tangent.step.end[k - 1])
        return jax.tree.map(lambda old, new: old.at[k].set(new), tangent, found)

    return lax.fori_loop(first, len(tangent.x), one_row, tangent)
