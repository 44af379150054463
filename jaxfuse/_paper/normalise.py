"""Roots of the state covariance P, and the system in coordinates where P = I."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxfuse._base import linalg as la
from jaxfuse._base.linalg import Matrix, Vector
from jaxfuse._base.loop import repeat
from jaxfuse._model.transfer import solve


class Root(NamedTuple):
    """T with T T' = P, so that x = T ξ."""

    T: Matrix
    inverse: Matrix


def triangular_root(P: Matrix) -> Root:
    """The cheapest root, and one that a change of units leaves alone."""
    pivots, (upper, inverse) = la.eliminate(P, P, la.eye_like(P))
    scales = jnp.sqrt(pivots)[:, None]
    return Root(jnp.triu(upper / scales).T, inverse / scales)


def symmetric_root(P: Matrix) -> Root:
    """The paper's P^½: the triangular root less its orthogonal polar factor.

    Newton's iteration finds that factor with no eigenvectors, which have no derivative at
    repeated eigenvalues. With this scaling twelve steps suffice at any condition number.
    """
    L, inverse = triangular_root(P)

    def newton(_: Any, U: Matrix) -> Matrix:
        V = solve(U, la.eye_like(U)).T
        scale = lax.stop_gradient(jnp.sqrt(jnp.abs(V).max()) / jnp.sqrt(jnp.abs(U).max()))
        return (scale * U + V / scale) / 2

    U = repeat(12, newton, L)
    return Root(la.matmul(L, U.T), la.matmul(U, inverse))


def is_definite(P: Matrix) -> Bool[Array, "..."]:
    """Whether each variable keeps a share of its variance, above rounding, given the others."""
    P = lax.stop_gradient(P)
    share = 1 / (la.diagonal(P) * la.diagonal(la.generalised_inverse(P)))
    return ((la.eliminate(P)[0] > 0) & (share > la.epsilon(P) ** 0.75)).all(0)


def lyapunov(A: Matrix, Q: Matrix, P: Matrix) -> Matrix:
    """dP/dt = AP + PA' + Q."""
    return la.symmetrise(2 * la.matmul(A, P) + Q)


def normalised_drift(A: Matrix, Q: Matrix, P: Matrix, root_of: Any) -> tuple[Matrix, Root]:
    """F = T⁻¹AT + R(t), where R(t) = -T⁻¹ dT/dt."""
    root, change = jax.jvp(root_of, (P,), (lyapunov(A, Q, P),))
    return la.matmul(root.inverse, la.matmul(A, root.T) - change.T), root


def packed(P: Matrix, scales: Vector) -> Matrix:
    """Correlations, with log deviations on the diagonal: a solver's error is then relative."""
    deviations = jnp.sqrt(la.diagonal(P))
    logs = la.diagonal_matrix(jnp.log(deviations / scales))
    return jnp.where(la.eye_like(P) > 0, logs, P / la.outer(deviations, deviations))


def unpacked(state: Matrix, scales: Vector) -> Matrix:
    deviations = scales * jnp.exp(la.diagonal(state))
    return jnp.where(la.eye_like(state) > 0, 1, state) * la.outer(deviations, deviations)


def packed_lyapunov(A: Matrix, Q: Matrix, P: Matrix, scales: Vector) -> Matrix:
    return jax.jvp(lambda P: packed(P, scales), (P,), (lyapunov(A, Q, P),))[1]
