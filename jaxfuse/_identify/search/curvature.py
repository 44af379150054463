"""What the curvature of a loss says: a metric to search in, and standard errors."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Bool, Float

Vector = Float[Array, "size"]
Square = Float[Array, "size size"]
Flags = Bool[Array, "size"]


class Precision(NamedTuple):
    """What a dtype can resolve. Losses are in nats, and steps in standard errors."""

    tight: float  # The search goes on while it expects to gain more than this,
    loose: float  # and has converged if it can go no further and expects less than this.
    step: float  # For differences of gradients.
    idle: float  # A parameter that changes the loss by less than this has no effect.
    singular: tuple[float, float]  # The range of the cut for eigenvalues of a unit diagonal.


def precision_of(dtype: Any) -> Precision:
    if dtype == jnp.float64:
        return Precision(1e-12, 1e-6, 1e-5, 1e-12, (1e-9, 1e-5))
    return Precision(1e-6, 5e-3, 5e-2, 1e-5, (1e-4, 2e-3))


@sequential_vmap
def _eigh(matrix: Any) -> tuple[Any, Any]:
    # Batched LAPACK calls can deadlock.
    return tuple(jnp.linalg.eigh(matrix))


def spectrum(hessian: Square, scale: Vector, active: Flags) -> tuple[Vector, Square]:
    """The eigensystem of the scaled Hessian, with the identity for entries that are not active."""
    scaled = scale[:, None] * hessian * scale[None]
    both = active[:, None] & active[None] & jnp.isfinite(scaled)
    return _eigh(jnp.where(both, scaled, jnp.eye(len(scale), dtype=scale.dtype)))


def product(a: Float[Array, "..."], b: Float[Array, "..."]) -> Float[Array, "..."]:
    return jnp.matmul(a, b, precision="highest")


class Inverse(NamedTuple):
    """The inverse of a Hessian on its range is `root @ root.T`."""

    root: Square
    null: Square  # The same for the other directions, as if their curvature were at the cut.


def invert(hessian: Square, gradient: Vector, active: Flags) -> Inverse:
    scale = jnp.where(active, 1 / jnp.sqrt(jnp.abs(jnp.diagonal(hessian))), 0)
    values, vectors = spectrum(hessian, scale, active)
    # Beside a curved ridge, the curvature along it is not zero but of the order of the gradient.
    cut = jnp.clip(10 * jnp.linalg.norm(scale * gradient), *precision_of(scale.dtype).singular)
    columns = scale[:, None] * vectors / jnp.sqrt(jnp.maximum(values, cut))[None]
    regular = (values > cut)[None]
    return Inverse(jnp.where(regular, columns, 0), jnp.where(regular, 0, columns))
