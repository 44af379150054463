"""The Kalman filter's prediction, and its update for one scalar reading."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxfuse._base import linalg as la
from jaxfuse._base.linalg import Matrix, Scalar, Vector
from jaxfuse._base.pickles import storable
from jaxfuse._engine.scan.step import Move, ScalarReadings


@storable
class Belief(NamedTuple):
    """s has covariance `cov` and mean `mean @ (1, δ)`, for unknowns δ such as diffuse states."""

    mean: Matrix
    cov: Matrix


class Innovations(NamedTuple):
    """For each reading: `value @ (1, δ)` has this variance given the readings before it."""

    value: Matrix
    variance: Vector  # One where the reading is not informative.
    informative: Bool[Array, "..."]  # False if exact and already known.


def in_first_column(data: Vector, like: Matrix) -> Matrix:
    """`data` as a matrix shaped `like` a mean, with zeros in the columns that multiply δ."""
    return jnp.pad(data[:, None], [(0, 0), (0, like.shape[1] - 1)] + [(0, 0)] * (data.ndim - 1))


def predict(belief: Belief, move: Move) -> Belief:
    """The belief about F s + c + noise of covariance W."""
    mean = la.matmul(move.F, belief.mean) + in_first_column(move.c, belief.mean)
    return Belief(mean, la.symmetrise(la.sandwich(move.F, belief.cov)) + move.W)


def update(belief: Belief, reading: ScalarReadings) -> tuple[Belief, Innovations]:
    """Condition on one scalar reading."""
    cov, gain = _update_cov(belief.cov, reading)
    mean, innovation = _update_mean(belief.mean, reading, gain)
    return Belief(mean, cov), Innovations(innovation, gain.variance, ~gain.known)


def condition(move: Move, reading: ScalarReadings) -> tuple[Move, ScalarReadings]:
    """Move a reading back across the step that precedes it.

    The results are the step conditioned on that reading, and what the reading says of the state
    before the step.
    """
    W, gain = _update_cov(move.W, reading)
    c, value = _update_mean(move.c[:, None], reading, gain)
    F, H = _update_mean(move.F, reading._replace(value=jnp.zeros_like(reading.variance)), gain)
    variance = jnp.where(gain.known, 0, gain.variance)
    return Move(F, c[:, 0], W, move.scale), ScalarReadings(-H, value[0], variance)


# The corrections in the two functions below vanish in exact arithmetic. They are Joseph's form at
# the cost of rank-one updates, and restore the digits that cancel when P dwarfs the noise.


class _Gain(NamedTuple):
    K: Vector
    variance: Scalar
    known: Bool[Array, "..."]


def _update_cov(P: Matrix, reading: ScalarReadings) -> tuple[Matrix, _Gain]:
    h, _, noise = reading
    shared = la.matvec(P, h)
    variance = la.dot(h, shared) + noise
    known = (noise <= 0) & la.cancelled(variance, la.dot(h * h, la.diagonal(P)))
    variance = jnp.where(known, 1, variance)
    K = la.quotient(jnp.where(known[None], 0, shared), variance[None])
    updated = P - la.outer(K, shared)
    for _ in range(2):
        updated = la.transpose(updated - la.outer(la.matvec(updated, h) - K * noise[None], K))
    updated = updated
    fixed = (noise <= 0)[None] & la.cancelled(la.diagonal(updated), la.diagonal(P))
    return la.pinned(la.symmetrise(updated), fixed), _Gain(K, variance, known)


def _update_mean(mean: Matrix, reading: ScalarReadings, gain: _Gain) -> tuple[Matrix, Vector]:
    def misfit(mean: Matrix) -> Vector:
        return in_first_column(reading.value[None], mean)[0] - la.total(reading.H[:, None] * mean)

    innovation = misfit(mean)
    mean = mean + la.outer(gain.K, innovation)
    expected = innovation * la.quotient(reading.variance, gain.variance)[None]
    return mean + la.outer(gain.K, misfit(mean) - expected), innovation
