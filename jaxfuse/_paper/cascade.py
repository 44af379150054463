"""A Kalman filter on the normalised model, as a cascade of continuous and discrete steps.

The filter's state is (ξ, z), where z is the rise of y since the reading in progress began. Beliefs
here have a column of the mean for each path, and the process has had its own mean taken out.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxfuse._base import linalg as la
from jaxfuse._base.linalg import Matrix, Vector
from jaxfuse._base.loop import checkpointed
from jaxfuse._engine.kalman.update import Belief
from jaxfuse._engine.rows.varying import Source
from jaxfuse._paper.riccati import Leg, kalman_bucy
from jaxfuse._paper.stretches import Cover


class Crossing(NamedTuple):
    """The paper's discrete step: (ξ', rise of y) = F ξ + (0, drift) + noise of covariance W."""

    F: Matrix
    W: Matrix
    drift: Matrix  # With a column for each path.

    def mirrored(self) -> "Crossing":
        """The step from ξ' back to ξ, which follows from their joint covariance with the rise."""
        n = self.F.shape[1]
        joint = la.matmul(self.F, self.F.T) + self.W
        F = jnp.concatenate([self.F[:n].T, joint[n:, :n]])
        joint = jnp.block([[la.eye_like(F[:n]), self.F[n:].T], [self.F[n:], joint[n:, n:]]])
        return Crossing(F, la.symmetrise(joint - la.matmul(F, F.T)), self.drift)


class Course(NamedTuple):
    """Every step, in the order that a filter takes them."""

    crossing: Crossing
    cover: Cover
    leg: Leg | None  # None in discrete time.

    def mirrored(self) -> "Course":
        crossing, leg = jax.tree.map(lambda x: x[::-1], (self.crossing, self.leg))
        leg = None if leg is None else Leg(leg.step, leg.next_P, leg.P)
        return Course(jax.vmap(Crossing.mirrored)(crossing), self.cover.flipped(), leg)


class Innovation(NamedTuple):
    value: Matrix
    cov: Matrix
    standardised: Matrix
    log_density: Vector


class Visit(NamedTuple):
    """A filter after one step."""

    predicted: Belief
    filtered: Belief
    innovation: Innovation
    solved: Any
    tracked: Any
    coarseness: Any


def condition(belief: Belief, rise: Matrix, used: Any) -> tuple[Belief, Innovation]:
    """The belief about (ξ, z), given that z = `rise` in the channels used."""
    (mean, cov), n = belief, len(belief.cov) - len(rise)
    value = rise - mean[n:]
    V = jnp.where(used[:, None] & used[None], cov[n:, n:], la.eye_like(cov[n:, n:]))
    pivots, sides = la.eliminate(V, *(jnp.where(used[:, None], x, 0) for x in (cov[n:], value)))
    gain, white = (side / jnp.sqrt(pivots)[:, None] for side in sides)
    terms = jnp.where(used[:, None], white**2 + jnp.log(2 * jnp.pi * pivots)[:, None], 0)
    updated = Belief(mean + la.matmul(gain.T, white), cov - la.matmul(gain.T, gain))
    return updated, Innovation(value, cov[n:, n:], white, -terms.sum(0) / 2)


def _keeping(belief: Belief, channels: Any) -> Belief:
    """With z back at zero in the other channels."""
    keep = jnp.pad(channels, (len(belief.cov) - len(channels), 0), constant_values=True)
    return Belief(
        jnp.where(keep[:, None], belief.mean, 0),
        jnp.where(keep[:, None] & keep[None], belief.cov, 0),
    )


def _cross(belief: Belief, crossing: Crossing) -> Belief:
    size, n = crossing.F.shape
    F = jnp.concatenate([crossing.F, jnp.eye(size, dtype=crossing.F.dtype)[:, n:]], 1)
    mean = la.matmul(F, belief.mean) + jnp.pad(crossing.drift, [(n, 0), (0, 0)])
    return Belief(mean, la.symmetrise(la.sandwich(F, belief.cov)) + crossing.W)


def first_belief(course: Course) -> Belief:
    """ξ has mean zero and covariance I."""
    (_, size, n), dtype = course.crossing.F.shape, course.crossing.F.dtype
    cov = jnp.diag((jnp.arange(size) < n).astype(dtype))
    return Belief(jnp.zeros((size, course.cover.rise.shape[-1]), dtype), cov)


def run_filter(
    course: Course, source: Source, backward: Any, stationary: bool, going: Any
) -> Visit:
    """A visit for each step. Unless `going`, or after a failure, the solver is left to rest."""
    size, n = course.crossing.F.shape[1:]

    def step(carry: tuple[Belief, Any], item: Course) -> tuple[tuple[Belief, Any], Visit]:
        (belief, going), (crossing, cover, leg) = carry, item
        predicted = _cross(belief, crossing)
        filtered, innovation = condition(predicted, cover.rise, cover.closes)
        status = jnp.array(True), jnp.array(True), jnp.zeros((), belief.cov.dtype)
        if leg is not None:
            observed = cover.path.any()
            length = jnp.where(observed & going, leg.step.length, 0)
            leg = leg._replace(step=leg.step._replace(length=length))
            state, rise = Belief(belief.mean[:n], belief.cov[:n, :n]), cover.rise - crossing.drift
            (mean, cov), *status = kalman_bucy(
                source, state, leg, cover.path, rise, backward, stationary
            )
            filtered = Belief(
                jnp.where(observed, jnp.pad(mean, [(0, size - n), (0, 0)]), filtered.mean),
                jnp.where(observed, jnp.pad(cov, (0, size - n)), filtered.cov),
            )
        filtered = _keeping(filtered, cover.active & ~cover.closes)
        return (filtered, going & status[0]), Visit(predicted, filtered, innovation, *status)

    start = (first_belief(course), going)
    return lax.scan(lambda carry, item: checkpointed(step, carry, item), start, course)[1]
