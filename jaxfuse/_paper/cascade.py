"""A Kalman filter on the normalised model, as a cascade of continuous and discrete steps.

The filter's state is (ξ, z), where z is the rise of y since the reading in progress began. Beliefs
here have a column of the mean for each path, and the process has had its own mean taken out.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxfuse._base import linalg as la
from jaxfuse._base.linalg import Matrix, Vector
from jaxfuse._base.loop import checkpointed
from jaxfuse._engine.rows.varying import Source
from jaxfuse._engine.scan.kalman.update import Belief
from jaxfuse._paper.riccati import ContinuousStep, SolverReport, kalman_bucy
from jaxfuse._paper.stretches import Cover


class DiscreteStep(NamedTuple):
    """The paper's discrete step: (ξ', rise of y) = F ξ + (0, drift) + noise of covariance W."""

    F: Matrix
    W: Matrix
    drift: Matrix  # With a column for each path.

    def mirrored(self) -> "DiscreteStep":
        """The step from ξ' back to ξ, which follows from their joint covariance with the rise."""
        n = self.F.shape[1]
        joint = la.matmul(self.F, self.F.T) + self.W
        F = jnp.concatenate([self.F[:n].T, joint[n:, :n]])
        joint = jnp.block([[la.eye_like(F[:n]), self.F[n:].T], [self.F[n:], joint[n:, n:]]])
        return DiscreteStep(F, la.symmetrise(joint - la.matmul(F, F.T)), self.drift)


class Cascade(NamedTuple):
    """Every step, in the order that a filter takes them.

    A step has both forms. `cover` says which applies: the continuous one where y is observed along
    it, and the discrete one in a gap.
    """

    discrete: DiscreteStep
    cover: Cover
    continuous: ContinuousStep | None  # None in discrete time.

    def mirrored(self) -> "Cascade":
        discrete, continuous = jax.tree.map(lambda x: x[::-1], (self.discrete, self.continuous))
        continuous = (
            None
            if continuous is None
            else ContinuousStep(continuous.interval, continuous.next_P, continuous.P)
        )
        return Cascade(jax.vmap(DiscreteStep.mirrored)(discrete), self.cover.flipped(), continuous)


class Innovation(NamedTuple):
    """The rise of y less its prediction."""

    value: Matrix
    cov: Matrix
    standardised: Matrix
    log_density: Vector


class CascadeState(NamedTuple):
    """A filter after one step."""

    predicted: Belief
    filtered: Belief
    innovation: Innovation
    report: SolverReport


def condition_on_rise(
    belief: Belief, rise: Matrix, used: Bool[Array, " m"]
) -> tuple[Belief, Innovation]:
    """The belief about (ξ, z), given that z = `rise` in the channels used."""
    (mean, cov), n = belief, len(belief.cov) - len(rise)
    value = rise - mean[n:]
    V = jnp.where(used[:, None] & used[None], cov[n:, n:], la.eye_like(cov[n:, n:]))
    pivots, sides = la.eliminate(V, *(jnp.where(used[:, None], x, 0) for x in (cov[n:], value)))
    gain, white = (side / jnp.sqrt(pivots)[:, None] for side in sides)
    terms = jnp.where(used[:, None], white**2 + jnp.log(2 * jnp.pi * pivots)[:, None], 0)
    updated = Belief(mean + la.matmul(gain.T, white), cov - la.matmul(gain.T, gain))
    return updated, Innovation(value, cov[n:, n:], white, -terms.sum(0) / 2)


def _restart_rise(belief: Belief, channels: Bool[Array, " m"]) -> Belief:
    """Set z back to zero, except in these channels, whose readings are still in progress."""
    keep = jnp.pad(channels, (len(belief.cov) - len(channels), 0), constant_values=True)
    return Belief(
        jnp.where(keep[:, None], belief.mean, 0),
        jnp.where(keep[:, None] & keep[None], belief.cov, 0),
    )


def _predict_across(belief: Belief, discrete: DiscreteStep) -> Belief:
    size, n = discrete.F.shape
    F = jnp.concatenate([discrete.F, jnp.eye(size, dtype=discrete.F.dtype)[:, n:]], 1)
    mean = la.matmul(F, belief.mean) + jnp.pad(discrete.drift, [(n, 0), (0, 0)])
    return Belief(mean, la.symmetrise(la.sandwich(F, belief.cov)) + discrete.W)


def unit_belief(steps: Cascade) -> Belief:
    """The belief before any reading: ξ has mean zero and covariance I."""
    (_, size, n), dtype = steps.discrete.F.shape, steps.discrete.F.dtype
    cov = jnp.diag((jnp.arange(size) < n).astype(dtype))
    return Belief(jnp.zeros((size, steps.cover.rise.shape[-1]), dtype), cov)


def run_filter(
    steps: Cascade, source: Source, backward: Bool[Array, ""], stationary: bool, running: Array
) -> CascadeState:
    """The filter after each step.

    While `running` is False, as it is after a failure, the solver gets steps of no length, so that
    it does not spend `max_steps` on every remaining row.
    """
    size, n = steps.discrete.F.shape[1:]

    def advance(
        carry: tuple[Belief, Array], item: Cascade
    ) -> tuple[tuple[Belief, Array], CascadeState]:
        (belief, running), (discrete, cover, continuous) = carry, item
        predicted = _predict_across(belief, discrete)
        filtered, innovation = condition_on_rise(predicted, cover.rise, cover.closes)
        report = SolverReport(jnp.array(True), jnp.array(True), jnp.zeros((), belief.cov.dtype))
        if continuous is not None:
            observed = cover.path.any()
            length = jnp.where(observed & running, continuous.interval.length, 0)
            continuous = continuous._replace(interval=continuous.interval._replace(length=length))
            state, rise = Belief(belief.mean[:n], belief.cov[:n, :n]), cover.rise - discrete.drift
            (mean, cov), report = kalman_bucy(
                source, state, continuous, cover.path, rise, backward, stationary
            )
            filtered = Belief(
                jnp.where(observed, jnp.pad(mean, [(0, size - n), (0, 0)]), filtered.mean),
                jnp.where(observed, jnp.pad(cov, (0, size - n)), filtered.cov),
            )
        filtered = _restart_rise(filtered, cover.active & ~cover.closes)
        after = CascadeState(predicted, filtered, innovation, report)
        return (filtered, running & report.solved), after

    start = (unit_belief(steps), running)
    return lax.scan(lambda carry, item: checkpointed(advance, carry, item), start, steps)[1]
