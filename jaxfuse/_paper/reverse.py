"""The backward realisation: the same output, from a system that runs against time."""

import equinox as eqx
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Complex, Float

from jaxfuse._base import linalg as la
from jaxfuse._base.linalg import Matrix
from jaxfuse._base.pickles import storable
from jaxfuse._base.types import Numbers
from jaxfuse._model.coefficients import Coefficient
from jaxfuse._model.model import ContinuousModel, DiscreteModel, Model, input_count
from jaxfuse._model.prior import Prior
from jaxfuse._model.transfer import Points, transfer
from jaxfuse._paper.allpass import extension
from jaxfuse._paper.coordinates import apply_at
from jaxfuse._paper.moments import Moment, Moments, moments_of


class BackwardModel(eqx.Module):
    """A model whose noise w̄ is independent of the later states. `simulate` takes it.

        continuous   dx̄ = A x̄ dt + B dw̄,          dy = C x̄ dt + D dw̄,      x̄ = P⁻¹x
        discrete     x̄(k-1) = A x̄(k) + B w̄(k),    y(k) = C x̄(k) + D w̄(k),  x̄(k) = P⁻¹x(k+1)

    Attributes:
        A: as in the equation above, like `B`, `C` and `D`. Each is an array, or a function of t
            where P varies in continuous time.
        state_offset: added as in a forward model. None where the state's mean is zero.
        output_offset: likewise.

    Examples:
        >>> import jaxfuse as jf
        >>> backward = jf.reverse(jf.ContinuousModel(-2.0, 6.0, 1.0, 0.0))
        >>> backward.mirrored().A.tolist()
        [[-2.0]]
    """

    A: Coefficient
    B: Coefficient
    C: Coefficient
    D: Coefficient
    moments: Moments
    state_offset: Coefficient | None = None
    output_offset: Coefficient | None = None

    def transfer(self, z: Points) -> Complex[Array, "*points m p"]:
        """The transfer function W̄(z) = C (zI - A)⁻¹ B + D, with 1 / z for z in discrete time.

        Args:
            z: a complex number, or an array of them. The coefficients must be constant.

        Returns:
            `(*z.shape, m, p)`, for m channels and p noises.
        """
        return transfer(self, z, inverted=not self.moments.model.continuous)

    def to_forward_state(
        self, state: Numbers, t: Numbers | None = None
    ) -> Float[Array, "*states n"]:
        """Convert backward states to those of the forward model.

        Args:
            state: x̄, shaped `(..., n)`. Where P varies it is `(..., N, n)`, with one state a row.
            t: the times of the states, if they are not the rows given to `reverse`.

        Returns:
            P x̄, which is x(t), or x(k+1) in discrete time.
        """
        return apply_at(self.moments, _itself, state, t, int(not self.moments.model.continuous))

    def mirrored(self, last: ArrayLike | None = None) -> ContinuousModel | DiscreteModel:
        """This system as an ordinary model for x̄, in the time -t or with its rows flipped.

        Samples and increments keep their signs in that time, and totals change theirs.

        Args:
            last: the time at which its prior sits, by default the last one given to `reverse`.

        Returns:
            A model that `smooth` and the other functions take.
        """
        moments, continuous = self.moments, self.moments.model.continuous
        parts = {}
        for name in (*"ABCD", "state_offset", "output_offset"):
            part: Coefficient | None = getattr(self, name)
            sign = -1 if continuous and name in ("A", "B", "state_offset") else 1
            if callable(part):
                parts[name] = _Mirrored(part, sign)
            elif part is not None:
                parts[name] = sign * (part if moments.stack is None else part[::-1])
        if last is not None and not continuous:
            raise ValueError("last would be ignored in discrete time. Give reverse fewer rows.")
        if moments.path is None:
            last = -1
        else:
            last = moments.grid[-1] if last is None else jnp.asarray(last, moments.grid.dtype)
        prior = "stationary" if moments.stationary else Prior(*_final(moments, last))
        jumps = None if moments.path is None else moments.stretch.jumps
        parts.update(prior=prior, jumps=None if jumps is None else -jumps)
        return (ContinuousModel if continuous else DiscreteModel)(**parts)


@storable
class _Mirrored(eqx.Module):
    """A coefficient as a function of -t."""

    function: Coefficient
    sign: int = eqx.field(static=True)

    def __call__(self, t: Array) -> Float[Array, "*coefficient"]:
        return self.sign * self.function(-t)


def reverse(
    model: Model, times: Numbers | None = None, *, max_steps: int | None = None
) -> BackwardModel:
    """The backward realisation of a model without inputs.

    Args:
        model: its state covariance P must be positive definite.
        times: needed unless the model is stationary: the times of the rows, from the prior's on,
            or their number for a discrete model. The coefficients are then functions of t on
            that span, or stacks in discrete time.
        max_steps: for the solver of the Lyapunov equation, over the whole span.

    Returns:
        The system that gives the same output when it is run from the last row to the first.

    Examples:
        >>> import jaxfuse as jf
        >>> backward = jf.reverse(jf.ContinuousModel(-2.0, 6.0, 1.0, 0.0))
        >>> backward.A.tolist(), round(float(backward.C[0, 0]), 4)
        ([[2.0]], 9.0)
    """
    moments = moments_of(model, times, max_steps)
    if input_count(model):
        raise ValueError(
            "model has Bu or Du, but reversal needs a process driven by noise alone. Reverse the "
            "model without them, or fold known inputs into state_offset and output_offset."
        )
    if moments.stationary and model.start.mean is not None:
        raise ValueError("times is needed: the prior has a mean of its own, which then changes.")
    return BackwardModel(**moments.derive(_backward), moments=moments)


@storable
def _backward(point: Model, now: Moment, after: Moment) -> dict[str, Array]:
    """The backward coefficients, from the model's constant ones at one time."""
    A, B, C, D = point.A, point.B, point.C, point.D
    U, seen = extension(point, now, after), la.matmul(C, now.P)
    if point.continuous:
        parts = {"A": -A.T, "B": -U["C"].T, "C": seen + la.matmul(D, B.T), "D": D}
    else:
        parts = {"A": A.T, "B": U["C"].T, "C": la.matmul(seen, A.T) + la.matmul(D, B.T)}
        parts["D"] = la.matmul(seen, U["C"].T) + la.matmul(D, U["D"].T)
    if all(x is None for x in (point.state_offset, point.output_offset, point.start.mean)):
        return parts
    # The offsets are those that give x̄ and y their means.
    precision = la.generalised_inverse(now.P)
    mean = la.matvec(la.generalised_inverse(after.P), after.mean)
    b, d = (0 if x is None else x for x in (point.state_offset, point.output_offset))
    if point.continuous:
        parts["state_offset"] = la.matvec(precision, b - la.matvec(point.Q, mean))
    else:
        parts["state_offset"] = la.matvec(precision, now.mean) - la.matvec(A.T, mean)
    return parts | {"output_offset": d + la.matvec(C, now.mean) - la.matvec(parts["C"], mean)}


@eqx.filter_jit
def _final(moments: Moments, last: ArrayLike) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """The mean and covariance of x̄ at this time, where the mirrored model starts."""
    mean, P = moments.at(last)
    precision = la.symmetrise(la.generalised_inverse(P))
    return la.matvec(precision, mean), precision


def _itself(P: Matrix) -> Matrix:
    return P
