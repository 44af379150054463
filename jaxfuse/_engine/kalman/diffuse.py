"""Solve for the diffuse states δ by least squares, from the innovations' columns."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfuse._base import linalg as la
from jaxfuse._base.linalg import Matrix, Scalar, Vector
from jaxfuse._base.loop import repeat
from jaxfuse._base.pickles import storable
from jaxfuse._engine.kalman.update import Belief, Innovations

WEAKEST = 1000  # A direction with less information than this many roundings counts as unknown.


@storable
class Evidence(NamedTuple):
    """The readings' log-density in δ is b'δ - δ'Sδ / 2. Each column of b is a separate problem."""

    S: Matrix
    b: Matrix


class Resolved(NamedTuple):
    mean: Matrix
    cov: Matrix
    unknown: Bool[Array, "..."]  # The entries that depend on a part of δ that is not pinned down.
    log_determinant: Scalar


def evidence_of(innovation: Innovations) -> Evidence:
    """What one reading says. Its innovation's columns come first, and any lanes after."""
    value, variance, informative = innovation
    weighted = la.divide(value[1:], variance[None], informative[None])
    return Evidence(la.outer(weighted, value[1:]), -la.outer(weighted, value[:1]))


def resolve(belief: Belief, evidence: Evidence) -> Resolved:
    """Put the estimate of δ, and its uncertainty, into a belief whose last columns multiply δ."""
    S, b = evidence
    count, data = len(S), b.shape[1]
    mean, Z = belief.mean[:, :data], la.transpose(belief.mean[:, data:])
    floor = WEAKEST * la.epsilon(S) * la.diagonal(S)

    def step(j: Any, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        S, b, Z, size, (mean, cov, unknown, log_determinant) = carry
        pivot = S[j, j]
        usable = pivot > floor[j]
        gain = la.divide(Z[j], pivot[None], usable[None])
        depends = jnp.abs(Z[j]) > la.epsilon(S) ** 0.5 * size[j]
        result = Resolved(
            mean + la.outer(gain, b[j]),
            cov + la.outer(gain, Z[j]),
            unknown | (depends & ~usable[None]),
            log_determinant + jnp.log(jnp.where(usable, pivot, 1)),
        )
        column = la.divide(S[:, j], pivot[None], usable[None] & (la.positions(floor) > j))
        size = size + lax.stop_gradient(la.outer(jnp.abs(column), size[j]))
        return (*(x - la.outer(column, x[j]) for x in (S, b, Z)), size, result)

    start = Resolved(mean, belief.cov, jnp.zeros_like(mean[:, 0], bool), jnp.zeros_like(S[0, 0]))
    result = repeat(count, step, (S, b, Z, lax.stop_gradient(jnp.abs(Z)), start))[-1]
    return result._replace(cov=la.symmetrise(result.cov))


def estimate_unknowns(evidence: Evidence) -> Resolved:
    """δ itself."""
    S, b = evidence
    return resolve(Belief(la.join([jnp.zeros_like(b), la.eye_like(S)], 1), 0 * S), evidence)


def fit_unknowns(
    innovations: Float[Array, "rows m columns _lanes"],
    weights: Float[Array, "rows m _common"],
    earlier: Evidence | None,
) -> tuple[Resolved, Scalar]:
    """δ by least squares, and the sum of squares there. `earlier` is evidence from other rows.

    The sum is taken from the residuals, because the short formula for it cancels.
    """
    weighted = innovations[:, :, 1:] * weights[:, :, None]
    products = jnp.einsum("rjal,rjbl->abl", weighted, innovations, precision="highest")
    evidence = Evidence(products[:, 1:], -products[:, :1])
    if earlier is not None:
        evidence = Evidence(evidence.S + earlier.S, evidence.b + earlier.b)
    unknowns = estimate_unknowns(evidence)
    delta = unknowns.mean[:, 0]
    residuals = innovations[:, :, 0] + la.total(innovations[:, :, 1:] * delta[None, None], 2)
    squares = (weights * residuals**2).sum((0, 1))
    if earlier is not None:
        squares = squares + la.dot(delta, la.matvec(earlier.S, delta) - 2 * earlier.b[:, 0])
    return unknowns, squares


def with_unknowns(columns: Matrix, unknowns: Resolved | None) -> Matrix:
    """Columns that multiply (1, δ), as one column at the estimate of δ."""
    if unknowns is None or columns.shape[1] == 1:
        return columns
    return columns[:, :1] + la.matmul(columns[:, 1:], unknowns.mean)


def spread_of(Z: Matrix, unknowns: Resolved, like: Matrix) -> Matrix:
    """The covariance of Z δ. Paths that share a covariance `like` this one share it too."""
    lanes = like.shape[-1]
    return la.symmetrise(la.sandwich(Z[..., :lanes], unknowns.cov[..., :lanes]))


def variances_from(Z: Matrix, unknowns: Resolved, like: Matrix) -> Vector:
    """The diagonal of `spread_of`."""
    return la.variances_of(Z[..., : like.shape[-1]], unknowns.cov[..., : like.shape[-1]])


def substitute(belief: Belief, unknowns: Resolved) -> Belief:
    """`resolve`, for a δ that has been estimated already."""
    mean, cov = belief
    return Belief(with_unknowns(mean, unknowns), cov + spread_of(mean[:, 1:], unknowns, cov))
