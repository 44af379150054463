"""The Kalman-Bucy filter of the normalised model, or of its reverse, over one observed step."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxfuse._base import linalg as la
from jaxfuse._base.linalg import Matrix, Scalar
from jaxfuse._engine.kalman.update import Belief
from jaxfuse._engine.rows.ode import Stretch, integrate
from jaxfuse._engine.rows.transition import fastest_rate
from jaxfuse._engine.rows.varying import Source, Steps, plain
from jaxfuse._paper import normalise


class Normalised(NamedTuple):
    """dξ = F ξ dt + G dw and dy = H ξ dt + D dw, with S = GD' and R = DD'."""

    F: Matrix
    H: Matrix
    S: Matrix
    R: Matrix

    def mirrored(self) -> "Normalised":
        """The backward realisation, in the time -t."""
        return Normalised(self.F.T, self.H + self.S.T, -self.S, self.R)


class Leg(NamedTuple):
    """One step, as a filter meets it."""

    step: Steps
    P: Matrix  # Where the filter enters the step,
    next_P: Matrix  # and where it leaves.


def riccati(system: Normalised, Q: Matrix, used: Any) -> tuple[Matrix, Matrix, Matrix]:
    """dQ/dt, the gain K and F - KH. The noise GG' is -F - F'."""
    F, H, S, R = system
    shared = jnp.where(used[None], la.matmul(Q, H.T) + S, 0)
    R = jnp.where(used[:, None] & used[None], R, la.eye_like(R))
    K = la.matmul(shared, la.generalised_inverse(R))
    change = la.symmetrise(2 * la.matmul(F, Q - la.eye_like(Q)) - la.matmul(K, shared.T))
    return change, K, F - la.matmul(K, H)


def kalman_bucy(
    source: Source,
    belief: Belief,
    leg: Leg,
    used: Any,
    rise: Matrix,
    backward: Any,
    stationary: bool,
) -> tuple[Belief, Any, Any, Scalar]:
    """The belief after the step, with y linear across it.

    Also whether the solver got there, whether P did, and the step in the filter's time constants.
    The mean is linear in the readings, so one solve serves all paths.
    """
    start, length, entry = leg.step
    scales, n = jnp.sqrt(la.diagonal(leg.P)), len(leg.P)
    sign = jnp.where(backward, -1, 1).astype(start.dtype)

    def system_at(time: Scalar, P: Matrix) -> tuple[Normalised, Any]:
        c = plain(source.at(sign * time, entry))
        F, root = normalise.normalised_drift(c.A, c.Q, P, normalise.triangular_root)
        S = jnp.zeros_like(c.C.T) if c.S is None else la.matmul(root.inverse, c.S)
        system = Normalised(F, la.matmul(c.C, root.T), S, c.R)
        system = jax.tree.map(lambda a, b: jnp.where(backward, a, b), system.mirrored(), system)
        return system, sign * normalise.packed_lyapunov(c.A, c.Q, P, scales)

    jumps = source.jumps(start.dtype)
    jumps = None if jumps is None else jnp.where(backward, -jumps[::-1], jumps)
    stretch = Stretch(jnp.where(backward, -start - length, start), length, jumps)
    middle = system_at(stretch.start + length / 2, leg.P)[0]
    unit = lax.stop_gradient(jnp.sqrt(la.diagonal(middle.R) * stretch.span))
    slope = unit / jnp.where(length > 0, length, 1)

    def field(time: Scalar, _: Scalar, state: Any) -> Any:
        Q, response, P = state
        system, moved = (
            (middle, None) if stationary else system_at(time, normalise.unpacked(P, scales))
        )
        change, K, closed = riccati(system, Q, used)
        return (
            change,
            la.matmul(closed, response) + jnp.pad(K * slope[None], [(0, 0), (n, 0)]),
            moved,
        )

    def rate(Q: Matrix) -> Scalar:
        return fastest_rate(riccati(middle, Q, used)[2])

    response = jnp.eye(n, n + len(unit), dtype=unit.dtype)
    first = (belief.cov, response, None if stationary else normalise.packed(leg.P, scales))
    (Q, response, P), solved = integrate(field, first, stretch, rate(belief.cov), source.solver)
    mean = la.matmul(response, jnp.concatenate([belief.mean, rise / unit[:, None]]))
    # Against time the Lyapunov equation is unstable, which shows over a step that is too long.
    error = 0 if stationary else jnp.abs(P - normalise.packed(leg.next_P, scales)).max()
    return (
        Belief(mean, Q),
        solved,
        (length == 0) | (error < 0.05),
        lax.stop_gradient(length * rate(Q)),
    )
