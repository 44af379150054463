"""The all-pass extension U, which turns the forward noise w into the backward noise w̄."""

from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Real

from jaxfuse._base import checks
from jaxfuse._base import linalg as la
from jaxfuse._base.linalg import Matrix
from jaxfuse._base.loop import Index, repeat
from jaxfuse._base.pickles import storable
from jaxfuse._base.types import HostOrDevice, Numbers
from jaxfuse._model.coefficients import Coefficient
from jaxfuse._model.model import Model, frozen
from jaxfuse._model.transfer import Points, transfer
from jaxfuse._paper.moments import Moment, Moments, check_times, moments_of, resolved_times
from jaxfuse._paper.normalise import normalised_drift, symmetric_root, triangular_root

Instant: TypeAlias = Real[Array, ""]  # A time, or in discrete time a row.


class AllPass(eqx.Module):
    """The model's state equation, with the output that makes it lossless.

        continuous   dx = A x dt + B dw,          dw̄ = C x dt + D dw,      C = -B̄', D = I
        discrete     x(k+1) = A x(k) + B w(k),    w̄(k) = C x(k) + D w(k),  C = B̄',  D = J

    Here x is the state less its mean.

    Attributes:
        A: as in the equation above, like `B`, `C` and `D`. Each is an array, or a function of t
            where P varies in continuous time.

    Examples:
        >>> import jaxfuse as jf
        >>> U = jf.allpass(jf.ContinuousModel(-2.0, 6.0, 1.0, 0.0))
        >>> print(f"{U.C[0, 0]:.3f} {U.D[0, 0]:.3f}")
        -0.667 1.000
    """

    A: Coefficient
    B: Coefficient
    C: Coefficient
    D: Coefficient
    moments: Moments

    def transfer(self, z: Points) -> Complex[Array, "*points p p"]:
        """The transfer function U(z) = C (zI - A)⁻¹ B + D.

        Args:
            z: a complex number, or an array of them. The coefficients must be constant.

        Returns:
            `(*z.shape, p, p)`, for p noises.
        """
        return transfer(self, z)

    def to_backward(
        self, noise: Numbers, first: Numbers, times: Numbers | None = None
    ) -> tuple[Float[Array, "*paths steps p"], Float[Array, "*paths rows n"]]:
        """Turn the forward noise w into the backward noise w̄.

        In continuous time each step is the midpoint rule, which is orthogonal: w̄ is exactly white,
        and the states are right to second order in the step.

        Args:
            noise: w, shaped `(..., K, p)`. In continuous time, its increments between `times`.
            first: the first state, `(..., n)`.
            times: the K + 1 times, in continuous time. The default is those given to `allpass`.

        Returns:
            w̄, shaped like w, and the states `(..., K + 1, n)`.
        """
        return _convert_noise(self.moments, *self._checked(noise, first, times), False)

    def to_forward(
        self, noise: Numbers, last: Numbers, times: Numbers | None = None
    ) -> tuple[Float[Array, "*paths steps p"], Float[Array, "*paths rows n"]]:
        """Turn the backward noise w̄ into the forward noise w: the inverse of `to_backward`.

        Args:
            noise: w̄, shaped `(..., K, p)`.
            last: the last state, `(..., n)`.
            times: as for `to_backward`.

        Returns:
            w, shaped like w̄, and the states `(..., K + 1, n)`.
        """
        return _convert_noise(self.moments, *self._checked(noise, last, times), True)

    def _checked(
        self, given: object, end: object, times: object
    ) -> tuple[HostOrDevice, HostOrDevice, Array | None]:
        moments, grid = self.moments, None
        noise, state = checks.numbers("noise", given), checks.numbers("the state", end)
        checks.require_finite("noise", noise)
        checks.require_finite("the state", state)
        steps = noise.shape[-2] if noise.ndim > 1 else 0
        if moments.model.continuous:
            grid = _times_of_noise(moments, times)
            steps = len(grid) - 1
        elif times is not None:
            raise ValueError("times would be ignored in discrete time. Leave it out.")
        elif moments.stack is not None:
            steps = min(steps, len(moments.stack.P) - 1)
        n, p = (eqx.filter_eval_shape(self.B, 0.0) if callable(self.B) else self.B).shape[-2:]
        if (
            not noise.size
            or noise.shape[-2:] != (steps, p)
            or state.shape != (*noise.shape[:-2], n)
        ):
            raise ValueError(
                f"noise has shape {noise.shape} and the state {state.shape}. Give them the shapes "
                f"(..., {steps or 'steps'}, {p}) and (..., {n}), with the same leading axes."
            )
        return noise, state, grid


def _times_of_noise(moments: Moments, given: object) -> Real[Array, " rows"]:
    if given is None and moments.times is None:
        raise ValueError("times is needed: the noises are increments between them. Pass it here.")
    times = check_times(moments.times if given is None else given)
    times = resolved_times(times, moments.first.P.dtype)
    if checks.on_host(times):
        checks.refuse("times", np.diff(times) == 0, "repeats. Give rising times.")
    if moments.times is not None and checks.on_host(times, moments.times):
        first, last = np.asarray(moments.times)[[0, -1]]
        outside = (np.asarray(times) < first) | (np.asarray(times) > last)
        checks.refuse("times", outside, "lies outside the times given to allpass.")
    return times


def allpass(model: Model, times: Numbers | None = None, *, max_steps: int | None = None) -> AllPass:
    """The all-pass extension of the model's state equation.

    Args:
        model: its state covariance P must be positive definite.
        times: needed unless the model is stationary: the times of the rows, from the prior's on,
            or their number for a discrete model. The coefficients are then functions of t on
            that span, or stacks in discrete time.
        max_steps: for the solver of the Lyapunov equation, over the whole span.

    Returns:
        The lossless system U that turns the forward noise into the backward one.

    Examples:
        >>> import jaxfuse as jf
        >>> U = jf.allpass(jf.ContinuousModel(-2.0, 6.0, 1.0, 0.0))
        >>> round(float(abs(U.transfer(3j)[0, 0])), 4)
        1.0
    """
    moments = moments_of(model, times, max_steps)
    return AllPass(**moments.derive(extension), moments=moments)


@storable
def extension(point: Model, now: Moment, after: Moment) -> dict[str, Array]:
    """A, B, C and D of U, from the model's constant coefficients at one time."""
    A, B = point.A, point.B
    if point.continuous:
        C = -la.matmul(B.T, la.generalised_inverse(now.P))
        return {"A": A, "B": B, "C": C, "D": jnp.eye(len(C), dtype=C.dtype)}
    root = triangular_root(now.P)
    top = la.matmul(triangular_root(after.P).inverse, la.join([la.matmul(A, root.T), B], 1))
    H, J = jnp.split(_complement(top), [len(A)], 1)
    return {"A": A, "B": B, "C": la.matmul(H, root.inverse), "D": J}


def _complement(top: Matrix) -> Matrix:
    """The rows that complete orthonormal ones to an orthogonal matrix (Householder)."""
    n, size = top.shape
    index = jnp.arange(size, dtype=jnp.int32)

    def reflect(j: Index, both: Matrix) -> Matrix:
        row = jnp.where(index >= j, both[j], 0)
        v = row + jnp.where(index == j, jnp.where(row[j] < 0, -1, 1), 0).astype(row.dtype)
        return both - la.outer(la.matvec(both, v), v) * (2 / la.dot(v, v))

    return repeat(n, reflect, jnp.concatenate([top, jnp.eye(size, dtype=top.dtype)]))[n:, n:].T


def _orthogonal(moments: Moments, start: Instant, end: Instant) -> Matrix:
    """The matrix that takes (ξ, w) to (the next ξ, w̄), for noises of unit variance."""
    if not moments.model.continuous:
        now, after = moments.at(start), moments.at(end)
        U = extension(frozen(moments.model, jnp.zeros((), now.P.dtype), start), now, after)
        T, inverse = symmetric_root(now.P).T, symmetric_root(after.P).inverse
        top = la.matmul(inverse, la.join([la.matmul(U["A"], T), U["B"]], 1))
        return jnp.concatenate([top, la.join([la.matmul(U["C"], T), U["D"]], 1)])
    t, step = (start + end) / 2, end - start
    point = frozen(moments.model, t, None if moments.stationary else moments.entry(t))
    F, root = normalised_drift(point.A, point.Q, moments.at(t).P, symmetric_root)
    G, eye = la.matmul(root.inverse, point.B) * jnp.sqrt(step), la.eye_like(F)
    middle = la.gauss_jordan(eye - F * step / 2, la.join([eye, G / 2], 1))
    both = jnp.concatenate([2 * middle, -la.matmul(G.T, middle)])
    signs = jnp.where(jnp.arange(len(both)) < len(F), -1, 1).astype(F.dtype)
    return both + jnp.diag(signs)


@eqx.filter_jit
def _convert_noise(
    moments: Moments, noise: HostOrDevice, state: HostOrDevice, times: Array | None, back: bool
) -> tuple[Array, Array]:
    """Run U over the noise, or with `back` its inverse, which is its transpose, against time."""
    dtype, paths, n = moments.first.P.dtype, state.shape[:-1], state.shape[-1]
    times = jnp.arange(noise.shape[-2] + 1) if times is None else times.astype(dtype)
    deviations = jnp.sqrt(jnp.diff(times).astype(dtype))[:, None, None]
    noise = jnp.moveaxis(noise.astype(dtype).reshape(-1, *noise.shape[-2:]), 0, -1) / deviations
    U = jax.vmap(lambda start, end: _orthogonal(moments, start, end))(times[:-1], times[1:])
    roots = jax.vmap(lambda t: symmetric_root(moments.at(t).P))(times)

    def step(xi: Matrix, item: tuple[Matrix, Matrix]) -> tuple[Matrix, tuple[Matrix, Matrix]]:
        both = la.matmul(item[0].T if back else item[0], jnp.concatenate([xi, item[1]]))
        return both[:n], (both[n:], xi)

    xi = la.matmul(roots.inverse[-1 if back else 0], jnp.asarray(state, dtype).reshape(-1, n).T)
    xi, (other, others) = lax.scan(step, xi, (U, noise), reverse=back)
    states = jnp.concatenate([xi[None], others] if back else [others, xi[None]])
    results = other * deviations, jax.vmap(la.matmul)(roots.T, states)
    other, states = (jnp.moveaxis(x, -1, 0).reshape(paths + x.shape[:2]) for x in results)
    return other, states
