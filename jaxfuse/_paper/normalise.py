"""Roots of the state covariance P, and the system in coordinates where P = I."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxfuse._base import linalg as la
from jaxfuse._base.linalg import Matrix, Vector
from jaxfuse._base.loop import repeat

_NEWTON_STEPS = 12  # With scaling, the polar iteration converges in these at any condition number.
_DEFINITE = 0.75  # A share of variance must exceed epsilon to this power to be more than rounding.


class Root(NamedTuple):
    """T with T T' = P, so that x = T ξ."""

    T: Matrix
    inverse: Matrix


def triangular_root(P: Matrix) -> Root:
    """The Cholesky factor. It is the cheapest root, and its ξ does not depend on x's units."""
    pivots, (upper, inverse) = la.eliminate(P, P, la.eye_like(P))
    scales = jnp.sqrt(pivots)[:, None]
    return Root(jnp.triu(upper / scales).T, inverse / scales)


def symmetric_root(P: Matrix) -> Root:
    """The paper's P^½, from the polar decomposition L = P^½ U of the Cholesky factor.

    Newton's iteration finds U. An eigendecomposition would be shorter, but has no derivative where
    eigenvalues repeat.
    """
    L, inverse = triangular_root(P)

    def newton(_: object, U: Matrix) -> Matrix:
        V = la.gauss_jordan(U, la.eye_like(U)).T
        scale = lax.stop_gradient(jnp.sqrt(jnp.abs(V).max()) / jnp.sqrt(jnp.abs(U).max()))
        return (scale * U + V / scale) / 2

    U = repeat(_NEWTON_STEPS, newton, L)
    return Root(la.matmul(L, U.T), la.matmul(U, inverse))


def is_definite(P: Matrix) -> Bool[Array, "*lanes"]:
    """Whether each variable keeps a share of its variance, above rounding, given the others."""
    P = lax.stop_gradient(P)
    share = 1 / (la.diagonal(P) * la.diagonal(la.generalised_inverse(P)))
    return ((la.eliminate(P)[0] > 0) & (share > la.epsilon(P) ** _DEFINITE)).all(0)


def lyapunov(A: Matrix, Q: Matrix, P: Matrix) -> Matrix:
    """dP/dt = AP + PA' + Q."""
    return la.symmetrise(2 * la.matmul(A, P) + Q)


def normalised_drift(
    A: Matrix, Q: Matrix, P: Matrix, root_of: Callable[[Matrix], Root]
) -> tuple[Matrix, Root]:
    """F = T⁻¹AT + R(t), where R(t) = -T⁻¹ dT/dt."""
    root, change = jax.jvp(root_of, (P,), (lyapunov(A, Q, P),))
    return la.matmul(root.inverse, la.matmul(A, root.T) - change.T), root


def packed(P: Matrix, scales: Vector) -> Matrix:
    """P as the solver holds it: correlations, with log standard deviations on the diagonal.

    The solver's tolerance is then a relative one, whatever the units of the states.
    """
    deviations = jnp.sqrt(la.diagonal(P))
    logs = la.diagonal_matrix(jnp.log(deviations / scales))
    return jnp.where(la.eye_like(P) > 0, logs, P / la.outer(deviations, deviations))


def unpacked(state: Matrix, scales: Vector) -> Matrix:
    """The inverse of `packed`."""
    deviations = scales * jnp.exp(la.diagonal(state))
    return jnp.where(la.eye_like(state) > 0, 1, state) * la.outer(deviations, deviations)


def packed_lyapunov(A: Matrix, Q: Matrix, P: Matrix, scales: Vector) -> Matrix:
    """The Lyapunov equation for the packed form of P."""
    return jax.jvp(lambda P: packed(P, scales), (P,), (lyapunov(A, Q, P),))[1]
