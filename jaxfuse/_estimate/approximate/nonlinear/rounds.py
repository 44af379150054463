"""Damped Gauss-Newton steps to the most probable path, each of them one linear smooth.

The path of states is only where the model is linearised, and need not obey the dynamics until the
end. So each row takes its own share of a step, and nothing inverts Q.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxfuse._base import linalg as la
from jaxfuse._base.faults import NONE
from jaxfuse._estimate.approximate.nonlinear.extended import first_belief, guess
from jaxfuse._estimate.approximate.nonlinear.linearise import Sensor, System, Tangent
from jaxfuse._estimate.approximate.nonlinear.rows import Row

Path = Float[Array, "rows n"]

PATIENCE = 5  # A small step that has not shrunk in so many rounds is rounding.
RETREATS = 12  # Each takes a quarter of the step before, and the last takes none.


class Settled(NamedTuple):
    tangent: Tangent
    scale: Path  # The states' standard deviations, kept above their rounding.
    converged: Bool[Array, ""]
    rounds: Int[Array, ""]


class _Plan(NamedTuple):
    """The next step, and how badly each row's readings may fit after it."""

    move: Path  # The whole step.
    shares: Float[Array, " rows"]
    weights: Float[Array, "rows m"]
    allowed: Float[Array, " rows"]


class _Progress(NamedTuple):
    so_far: Settled
    plan: _Plan
    largest: Float[Array, "1 n"]  # Of the states at the start.
    least: Float[Array, ""]  # The smallest of the steps, by its largest entry over `scale`.
    best: Int[Array, ""]  # The round of that one.
    first: Int[Array, ""]  # The row from which the filter is to run, or -1 at the end.


def search(system: System, rows: Row) -> Settled:
    """From the extended filter's path, until a whole step is lost in the states' uncertainty.

    After the last reading the path is a forecast, which can be too sensitive to take steps with.
    So those rows wait, and the filter runs through them again before the last round.
    """
    count, (prior, _) = len(rows.t), first_belief(system)
    numbers, fine = jnp.arange(count, dtype=np.int32)[:, None], la.epsilon(prior) ** 0.5
    informed = jnp.where(rows.observed, numbers, 0).max() + 1

    def one_round(last: _Progress) -> _Progress:
        tangent, rounds, first = last.so_far.tangent, last.so_far.rounds + 1, last.first
        start = jnp.where(first == 0, prior, tangent.step.end[informed - 1])
        tangent = tangent._replace(x=guess(system, rows, tangent.x, first, start))
        tangent, cuts, sound = _advance(system, rows, tangent, last.plan)
        mean, cov = system.smoothed("smooth", rows, tangent)
        assert cov is not None
        largest = jnp.where(numbers < informed, abs(tangent.x), 0).max(0, keepdims=True)
        largest = jnp.where(first == 0, largest, last.largest)
        scale = la.safe_sqrt(la.diagonal(cov.T).T) + 32 * fine * largest
        scale = jnp.where(scale == 0, 1, scale)
        move = jnp.where(numbers < informed, mean - tangent.x, 0)
        size = jnp.where(jnp.isfinite(move) & sound, abs(move / scale), np.inf).max()
        best, small = jnp.where(size < last.least, rounds, last.best), size < fine**0.5
        stalled = small & ((rounds - best >= PATIENCE) | last.so_far.converged & (first < count))
        stops = (size < fine) | stalled | (size == np.inf) | (rounds >= system.model.max_rounds)
        stale = small & (first == count) & (informed < count)
        first = jnp.where(stops, jnp.where(stale, informed, -1), count)
        shares = last.plan.shares * jnp.maximum(cuts, 0.25)
        shares = _relaxed(shares, move / scale, last.plan.move / scale)
        plan = _planned(system, rows, tangent.sensor, move, shares, scale)
        so_far = Settled(tangent, scale, small, rounds)
        return _Progress(so_far, plan, largest, jnp.minimum(size, last.least), best, first)

    path, one, none = (
        jnp.zeros((count, len(prior)), prior.dtype),
        jnp.ones_like(rows.t),
        jnp.int32(0),
    )
    blank = jax.tree.map(
        jnp.zeros_like, eqx.filter_eval_shape(system.each, system.tangent, rows, path)
    )
    plan = _Plan(path, one, jnp.zeros_like(rows.values), np.inf * one)
    start = _Progress(
        Settled(blank, path, jnp.array(False), none),
        plan,
        path[:1],
        jnp.array(np.inf, prior.dtype),
        none,
        none,
    )
    return lax.while_loop(lambda last: last.first >= 0, one_round, start).so_far


def _relaxed(shares: Float[Array, " rows"], new: Path, old: Path) -> Float[Array, " rows"]:
    """Aitken's rule: less where a step turns back. A row that barely moves follows the rest."""
    along, squares = (x + 3 * x.mean() for x in (la.total(new * old, 1), la.total(old * old, 1)))
    return jnp.minimum(shares / jnp.clip(1 - la.divide(along, squares, squares > 0), 0.5, 4), 1)


def _misfits(system: System, rows: Row, sensor: Sensor, weights: Array) -> Float[Array, "rows m"]:
    """Minus twice each reading's log-density, but for a constant."""
    squares = weights * (sensor.values - sensor.signal) ** 2
    if rows.families is None:
        return squares
    own = -2 * rows.families.log_density(system.on_readings_turn(rows, sensor))
    return jnp.where(rows.families.active & rows.observed, own, squares)


def _planned(
    system: System, rows: Row, sensor: Sensor, move: Path, shares: Array, scale: Path
) -> _Plan:
    """A row may fit worse by twice what its linearisation promises, and by one variance more."""
    change, spread = (
        la.total(x, 2) for x in (sensor.C * move[:, None], (sensor.C * scale[:, None]) ** 2)
    )
    variance, change = system.variances(sensor) + spread, shares[:, None] * change
    weights = la.divide(jnp.ones_like(variance), variance, rows.observed & (variance > 0))
    promised = weights * change * (change - 2 * (sensor.values - sensor.signal))
    allowed = _misfits(system, rows, sensor, weights) + 2 * jnp.maximum(promised, 0)
    return _Plan(move, shares, weights, 1 + la.total(allowed, 1))


def _advance(
    system: System, rows: Row, last: Tangent, plan: _Plan
) -> tuple[Tangent, Float[Array, " rows"], Bool[Array, ""]]:
    """The tangent after the step, the share of it that each row took, and whether all is finite.

    A row retreats while one of its functions is not finite, or its readings fit too badly.
    """

    def attempt(carry: tuple[Tangent, Array, Array, Array]) -> tuple[Tangent, Array, Array, Array]:
        _, cuts, tries, _ = carry
        x = last.x + (cuts * plan.shares)[:, None] * plan.move
        tangent = system.each(system.tangent, rows, x)
        failed = system.fault(rows, tangent.step, tangent.sensor) != NONE
        worse = la.total(_misfits(system, rows, tangent.sensor, plan.weights), 1) > plan.allowed
        again = (failed | worse) & (cuts > 0) & (plan.allowed < np.inf)
        cuts = jnp.where(again, jnp.where(tries < RETREATS, cuts / 4, 0), cuts)
        return tangent, cuts, tries + 1, jnp.where(again, 2, failed.astype(np.int32)).max()

    # The trouble is 2 while a row retreats, and 1 if one is not finite and cannot.
    first = (last, jnp.ones_like(plan.shares), jnp.int32(0), jnp.int32(2))
    tangent, cuts, _, trouble = lax.while_loop(lambda carry: carry[3] == 2, attempt, first)
    return tangent, cuts, trouble == 0
