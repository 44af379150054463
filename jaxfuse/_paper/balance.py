"""The model in coordinates where the state covariance is the identity."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfuse._base import linalg as la
from jaxfuse._base.linalg import Matrix
from jaxfuse._base.pickles import storable
from jaxfuse._base.types import Numbers
from jaxfuse._model.model import ContinuousModel, Covariances, DiscreteModel, Model
from jaxfuse._model.prior import Prior
from jaxfuse._paper.coordinates import apply_at
from jaxfuse._paper.moments import Moment, Moments, moments_of
from jaxfuse._paper.normalise import normalised_drift, symmetric_root


class _Balanced(Model):
    """A model in balanced coordinates, which can also convert states to and from them."""

    moments: Moments

    def __init__(self, moments: Moments) -> None:
        self.moments = moments
        parts = dict(moments.derive(balanced_coefficients))
        noise = {name: parts.pop(name) for name in moments.model.noise}
        if "B" not in noise:
            noise = {"B": Covariances({**noise}), "D": None}
        start, mean = moments.model.start, moments.first.mean
        prior = "stationary"
        if not moments.stationary or start.mean is not None:
            cov = None if moments.stationary else jnp.eye(len(mean), dtype=mean.dtype)
            first = 0 if moments.times is None else moments.times[0]
            prior = Prior(apply_at(moments, _inverse_root, mean, first, 0), cov)
        jumps = None if moments.path is None else moments.stretch.jumps
        Model.__init__(self, **parts, **noise, prior=prior, jumps=jumps)

    def to_balanced(self, x: Numbers, t: Numbers | None = None) -> Float[Array, "*states n"]:
        """ξ = P^-½ x. Where P varies, x is `(..., N, n)` at the rows, or else at the times t."""
        return apply_at(self.moments, _inverse_root, x, t, 0)

    def from_balanced(self, xi: Numbers, t: Numbers | None = None) -> Float[Array, "*states n"]:
        """x = P^½ ξ, the inverse of `to_balanced`."""
        return apply_at(self.moments, _root, xi, t, 0)


@storable
class BalancedContinuousModel(_Balanced, ContinuousModel):
    """A `ContinuousModel` with A + A' + BB' = 0."""

    def __init__(self, moments: Moments) -> None:
        _Balanced.__init__(self, moments)


@storable
class BalancedDiscreteModel(_Balanced, DiscreteModel):
    """A `DiscreteModel` with AA' + BB' = I."""

    def __init__(self, moments: Moments) -> None:
        _Balanced.__init__(self, moments)


def balance(
    model: Model, times: Numbers | None = None, *, max_steps: int | None = None
) -> BalancedContinuousModel | BalancedDiscreteModel:
    """The same model for the state ξ = P^-½ x, whose covariance is I at all times.

    Args:
        model: its state covariance P must be positive definite.
        times: needed unless the model is stationary: the times of the rows, from the prior's on,
            or their number for a discrete model. The coefficients are then functions of t on
            that span, or stacks in discrete time.
        max_steps: for the solver of the Lyapunov equation, over the whole span.

    Returns:
        A model of the same kind, with A + A' + BB' = 0, or AA' + BB' = I in discrete time. Its
        methods `to_balanced(x, t)` and `from_balanced(xi, t)` convert states.

    Examples:
        >>> import jaxfuse as jf
        >>> balanced = jf.balance(jf.ContinuousModel(-2.0, 6.0, 1.0, 0.0))
        >>> print(f"{balanced.B[0, 0]:.3f} {balanced.from_balanced([1.0])[0]:.3f}")
        2.000 3.000
    """
    moments = moments_of(model, times, max_steps)
    return (BalancedContinuousModel if model.continuous else BalancedDiscreteModel)(moments)


@storable
def balanced_coefficients(point: Model, now: Moment, after: Moment) -> dict[str, Array]:
    """F, G, H and the rest, from the model's constant coefficients at one time."""
    if point.continuous:
        F, (T, inverse) = normalised_drift(point.A, point.Q, now.P, symmetric_root)
    else:
        T, inverse = _root(now.P), _inverse_root(after.P)
        F = la.matmul(inverse, la.matmul(point.A, T))
    parts: dict[str, Array] = {**point.coefficients, "A": F, "C": la.matmul(point.C, T)}
    for name in parts.keys() & {"B", "S", "Bu"}:
        parts[name] = la.matmul(inverse, parts[name])
    if "Q" in parts:
        parts["Q"] = la.symmetrise(la.sandwich(inverse, parts["Q"]))
    if "state_offset" in parts:
        parts["state_offset"] = la.matvec(inverse, parts["state_offset"])
    return parts


def _root(P: Matrix) -> Matrix:
    return symmetric_root(P).T


def _inverse_root(P: Matrix) -> Matrix:
    return symmetric_root(P).inverse
