"""Solve for the diffuse states δ by least squares, from the innovations' columns."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfuse._base import linalg as la
from jaxfuse._base.linalg import Matrix, Scalar, Vector
from jaxfuse._base.pickles import storable
from jaxfuse._engine.scan.kalman.update import Belief, Innovations

# A direction of δ counts as unknown if its information is within this many roundings of zero. The
# margin is wide because the information is a sum over many rows.
WEAKEST = 1000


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
    mean, Z = belief.mean[:, : b.shape[1]], la.transpose(belief.mean[:, b.shape[1] :])
    pivots, (upper, inverse, b, white) = la.eliminate(S, S, la.eye_like(S), b, Z, roundings=WEAKEST)
    usable = (pivots > 0)[:, None]
    gain = la.transpose(la.divide(white, pivots[:, None], usable))
    # An entry depends on an unknown direction unless its share of it is only rounding error.
    upper, inverse, Z = (jnp.abs(lax.stop_gradient(x)) for x in (upper, inverse, Z))
    terms = la.matmul(inverse, Z)
    terms = terms + la.matmul(
        la.transpose(la.divide(upper, lax.stop_gradient(pivots)[:, None], usable)), terms
    )
    depends = jnp.abs(white) > la.epsilon(S) ** 0.5 * terms
    return Resolved(
        mean=mean + la.matmul(gain, b),
        cov=belief.cov + la.symmetrise(la.matmul(gain, white)),
        unknown=(depends & ~usable).any(0),
        log_determinant=la.total(jnp.log(jnp.where(pivots > 0, pivots, 1))),
    )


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
