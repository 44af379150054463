"""The forward filter, in covariance form, one scalar reading at a time."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from jaxfuse._base import linalg as la
from jaxfuse._base.faults import Cause, earliest, fault
from jaxfuse._base.linalg import Scalar, Vector
from jaxfuse._base.loop import Index, collect, repeat
from jaxfuse._engine.scan.kalman.rounding import contradicts, lost_in_update, lost_over_rows
from jaxfuse._engine.scan.kalman.update import Belief, Innovations, condition, predict, update
from jaxfuse._engine.scan.rows import Rows
from jaxfuse._engine.scan.step import Move, ScalarReadings, unpack


class Tally(NamedTuple):
    """What is summed over the readings."""

    log_density: Scalar  # Without the squared innovations.
    squares: Scalar
    dropped: Scalar  # How many readings were exact and known already.
    fault: Int[Array, "..."]


class FilterStep(NamedTuple):
    """The forward filter at one row."""

    earlier: Belief  # At the row before.
    predicted: Belief
    filtered: Belief
    innovations: Innovations


def empty_tally(belief: Belief) -> Tally:
    common, own = jnp.zeros_like(belief.cov[0, 0]), jnp.zeros_like(belief.mean[0, 0])
    return Tally(common, own, common, own.astype(jnp.int32))


def forward_step(belief: Belief, row: Rows, typical: Vector) -> tuple[Belief, Tally, FilterStep]:
    """Take in one row. Rounding is judged against `typical`, the noise of a typical step."""
    move, readings = unpack(row)
    predicted, noise = predict(belief, move), jnp.maximum(move.scale, typical)

    def read(
        belief: Belief, reading: ScalarReadings, j: Index
    ) -> tuple[Belief, tuple[Innovations, Tally]]:
        updated, innovation = update(belief, reading)
        innovation = innovation._replace(informative=innovation.informative & row.look.used[j])
        raw = row.look.value[j]
        lost = lost_in_update(belief.cov, updated.cov, reading, innovation.variance, raw, noise)
        # A mean that should be zero is rounded on the scale of a step's noise, not on its own.
        size = jnp.abs(belief.mean[:, 0]) + jnp.sqrt(lax.stop_gradient(noise))
        code = earliest(
            fault(
                Cause.CONTRADICTION,
                contradicts(size, reading, innovation, raw),
                row.number,
            ),
            fault(Cause.PRECISION, innovation.informative & lost, row.number),
        )
        return updated, (innovation, _tally_of(reading, innovation, code))

    def read_after_step(j: Index, belief: Belief) -> tuple[Belief, tuple[Innovations, Tally]]:
        return read(belief, readings.pick(j), j)

    def read_before_step(
        j: Index, both: tuple[Belief, Move]
    ) -> tuple[tuple[Belief, Move], tuple[Innovations, Tally]]:
        step, reading = condition(both[1], readings.pick(j))
        earlier, outputs = read(both[0], reading, j)
        return (earlier, step), outputs

    if belief.cov.dtype == jnp.float64:
        filtered, (innovations, tallies) = collect(len(readings.H), read_after_step, predicted)
    else:
        # A large F P F' would round W away. So condition the step on the readings first, and apply
        # them to the state before it. That costs a second update, which float64 can do without.
        both, (innovations, tallies) = collect(len(readings.H), read_before_step, (belief, move))
        # The conditioned F is rounded alike in every row, which would bias a large mean.
        stepped = Belief(predict(both[0], move).mean, move.W)
        mean = repeat(len(readings.H), lambda j, x: update(x, readings.pick(j))[0], stepped).mean
        cov = predict(*both).cov
        # A state that is read by itself with no noise is known exactly, whatever rounding left.
        sees = readings.H != 0
        pins = (readings.variance <= 0) & (sees.sum(1) == 1)
        filtered = Belief(mean, la.pinned(cov, (pins[:, None] & sees).any(0)))
    size = la.total(la.diagonal(filtered.cov) + filtered.mean[:, 0])
    finite = jnp.isfinite(size + la.total(tallies.log_density))
    drifts = lost_over_rows(predicted, filtered, move.F, noise, row.number)
    drifts = drifts & innovations.informative.any(0) & finite
    code = earliest(
        tallies.fault.min(0),
        fault(Cause.PRECISION, drifts, row.number),
        fault(Cause.OVERFLOW, ~finite, row.number),
    )
    tally = Tally(*map(la.total, tallies[:-1]), fault=code)
    return filtered, tally, FilterStep(belief, predicted, filtered, innovations)


def _tally_of(reading: ScalarReadings, innovation: Innovations, code: Int[Array, "..."]) -> Tally:
    value, variance, informative = innovation
    return Tally(
        log_density=jnp.where(informative, -0.5 * jnp.log(2 * math.pi * variance), 0),
        squares=jnp.where(informative, la.quotient(value[0] ** 2, variance), 0),
        dropped=((reading.variance <= 0) & ~informative).astype(variance.dtype),
        fault=code,
    )
