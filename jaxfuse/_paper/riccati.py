"""The Kalman-Bucy filter of the normalised model, or of its reverse, over one observed step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxfuse._base import linalg as la
from jaxfuse._base.linalg import Matrix, Scalar
from jaxfuse._engine.rows.ode import Stretch, integrate
from jaxfuse._engine.rows.transition import fastest_rate
from jaxfuse._engine.rows.varying import Source, Steps, plain
from jaxfuse._engine.scan.kalman.update import Belief
from jaxfuse._paper import normalise

# How far the solver's P may end from the known one, in correlations and log standard deviations.
_TRACKING = 0.05


class Normalised(NamedTuple):
    """dξ = F ξ dt + G dw and dy = H ξ dt + D dw, with S = GD' and R = DD'."""

    F: Matrix
    H: Matrix
    S: Matrix
    R: Matrix

    def mirrored(self) -> "Normalised":
        """The backward realisation, in the time -t."""
        return Normalised(self.F.T, self.H + self.S.T, -self.S, self.R)


class ContinuousStep(NamedTuple):
    """One step between rows, in the direction that a filter takes it."""

    interval: Steps
    P: Matrix  # The state's covariance where the filter enters the step.
    next_P: Matrix  # The same where it leaves.


class SolverReport(NamedTuple):
    """How the differential equations of one step went."""

    solved: Bool[Array, ""]  # The solver reached the end.
    tracked: Bool[Array, ""]  # P arrived at its known value.
    coarseness: Scalar  # The length of the step, in time constants of the filter.


class _RiccatiTerms(NamedTuple):
    change: Matrix  # dQ/dt.
    gain: Matrix  # K.
    closed_loop: Matrix  # F - KH.


class _FilterFlow(NamedTuple):
    """What the solver carries across a step."""

    Q: Matrix  # The covariance of the filter's error.
    response: Matrix  # Takes the mean at the start and the rise of y to the mean now.
    P: Matrix | None  # In packed form. None for a stationary model, where it is constant.


def riccati(system: Normalised, Q: Matrix, used: Bool[Array, " m"]) -> _RiccatiTerms:
    """The Riccati equation with the channels `used`. Since P = I, the noise GG' is -F - F'."""
    F, H, S, R = system
    shared = jnp.where(used[None], la.matmul(Q, H.T) + S, 0)
    R = jnp.where(used[:, None] & used[None], R, la.eye_like(R))
    K = la.matmul(shared, la.generalised_inverse(R))
    change = la.symmetrise(2 * la.matmul(F, Q - la.eye_like(Q)) - la.matmul(K, shared.T))
    return _RiccatiTerms(change, K, F - la.matmul(K, H))


def kalman_bucy(
    source: Source,
    belief: Belief,
    step: ContinuousStep,
    used: Bool[Array, " m"],
    rise: Matrix,
    backward: Bool[Array, ""],
    stationary: bool,
) -> tuple[Belief, SolverReport]:
    """The belief after the step, with y linear across it.

    The mean is linear in the readings, so one solve serves all paths.
    """
    start, length, entry = step.interval
    scales, n = jnp.sqrt(la.diagonal(step.P)), len(step.P)
    sign = jnp.where(backward, -1, 1).astype(start.dtype)

    def system_at(time: Scalar, P: Matrix) -> tuple[Normalised, Matrix]:
        """The normalised system in the filter's direction of time, and how packed P changes."""
        c = plain(source.at(sign * time, entry))
        F, root = normalise.normalised_drift(c.A, c.Q, P, normalise.triangular_root)
        S = jnp.zeros_like(c.C.T) if c.S is None else la.matmul(root.inverse, c.S)
        system = Normalised(F, la.matmul(c.C, root.T), S, c.R)
        system = jax.tree.map(lambda a, b: jnp.where(backward, a, b), system.mirrored(), system)
        return system, sign * normalise.packed_lyapunov(c.A, c.Q, P, scales)

    jumps = source.jumps(start.dtype)
    jumps = None if jumps is None else jnp.where(backward, -jumps[::-1], jumps)
    stretch = Stretch(jnp.where(backward, -start - length, start), length, jumps)
    middle = system_at(stretch.start + length / 2, step.P)[0]
    # The rise is counted in standard deviations of its noise, to keep the response of order one.
    unit = lax.stop_gradient(jnp.sqrt(la.diagonal(middle.R) * stretch.span))
    slope = unit / jnp.where(length > 0, length, 1)

    def field(time: Scalar, _: Scalar, state: _FilterFlow) -> _FilterFlow:
        Q, response, P = state
        system, moved = (
            (middle, None) if P is None else system_at(time, normalise.unpacked(P, scales))
        )
        change, K, closed = riccati(system, Q, used)
        return _FilterFlow(
            change,
            la.matmul(closed, response) + jnp.pad(K * slope[None], [(0, 0), (n, 0)]),
            moved,
        )

    def rate(Q: Matrix) -> Scalar:
        return fastest_rate(riccati(middle, Q, used).closed_loop)

    response = jnp.eye(n, n + len(unit), dtype=unit.dtype)
    first = _FilterFlow(
        belief.cov, response, None if stationary else normalise.packed(step.P, scales)
    )
    (Q, response, P), solved = integrate(field, first, stretch, rate(belief.cov), source.solver)
    mean = la.matmul(response, jnp.concatenate([belief.mean, rise / unit[:, None]]))
    # Against time the Lyapunov equation is unstable, which shows over a step that is too long.
    error = 0 if P is None else jnp.abs(P - normalise.packed(step.next_P, scales)).max()
    tracked = (length == 0) | (error < _TRACKING)
    return Belief(mean, Q), SolverReport(solved, tracked, lax.stop_gradient(length * rate(Q)))
