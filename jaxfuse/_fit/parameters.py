"""Parameters with bounds, each a smooth function of numbers that have none."""

import math
from abc import abstractmethod
from types import ModuleType
from typing import TypeGuard

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfuse._base import checks
from jaxfuse._base.pickles import storable
from jaxfuse._base.types import HostOrDevice, Numbers


class Constrained(eqx.Module):
    """A leaf of `init` whose value is a smooth function of as many free numbers."""

    value: HostOrDevice

    @abstractmethod
    def free(self, xp: ModuleType) -> HostOrDevice:
        """The free numbers that give `value`, with `xp` either NumPy or its JAX twin."""

    @abstractmethod
    def constrain(self, free: Float[Array, "..."]) -> Float[Array, "..."]:
        """The value that these free numbers give."""


def finite_numbers(name: str, value: Numbers) -> HostOrDevice:
    array = checks.numbers(name, value)
    checks.require_finite(name, array)
    return array


class Positive(Constrained):
    """A parameter, or an array of them, that starts at `value` and stays above zero.

    It is fitted as its logarithm, so its size does not matter.

    Args:
        value: where the fit starts, above zero.

    >>> import jaxfuse as jf
    >>> float(jf.Positive(2.0).value)
    2.0
    """

    def __init__(self, value: Numbers) -> None:
        self.value = finite_numbers("Positive's value", value)
        checks.refuse("Positive's value", self.value <= 0, "must be above zero. Start it higher.")

    def free(self, xp: ModuleType) -> HostOrDevice:
        return xp.log(self.value)

    def constrain(self, free: Float[Array, "..."]) -> Float[Array, "..."]:
        return jnp.exp(free)


class Between(Constrained):
    """A parameter, or an array of them, that starts at `value` and stays within its bounds.

    Args:
        value: where the fit starts, strictly between the bounds.
        low: the lower bound, for all entries or for each.
        high: the upper bound, likewise.

    >>> import jaxfuse as jf
    >>> float(jf.Between(0.5, -1, 1).high)
    1.0
    """

    low: HostOrDevice
    high: HostOrDevice

    def __init__(self, value: Numbers, low: Numbers, high: Numbers) -> None:
        self.value = finite_numbers("Between's value", value)
        self.low, self.high = (
            self._bound("Between's low", low),
            self._bound("Between's high", high),
        )
        if checks.on_host(self.value, self.low, self.high):
            checks.refuse("Between's low", self.low >= self.high, "must be less than high.")
            outside = (self.value <= self.low) | (self.value >= self.high)
            checks.refuse("Between's value", outside, "must lie strictly between low and high.")

    def _bound(self, name: str, given: Numbers) -> HostOrDevice:
        bound = checks.numbers(name, given)
        checks.require_finite(name, bound, "For one bound, shift or negate a Positive in build.")
        xp = np if isinstance(bound, np.ndarray) else jnp
        try:
            return xp.broadcast_to(bound, self.value.shape)
        except ValueError:
            raise ValueError(
                f"{name} has shape {bound.shape}, which does not broadcast to the "
                f"{self.value.shape} of value. Give one bound, or one for each entry."
            ) from None

    def free(self, xp: ModuleType) -> HostOrDevice:
        low, high = (bound.astype(self.value.dtype) for bound in (self.low, self.high))
        return xp.log(self.value - low) - xp.log(high - self.value)

    def constrain(self, free: Float[Array, "..."]) -> Float[Array, "..."]:
        low, high = (jnp.asarray(bound, free.dtype) for bound in (self.low, self.high))
        # Counting from the nearer bound keeps the digits there, and never steps over it.
        up, down = (jax.nn.sigmoid(x) * (high - low) for x in (free, -free))
        return jnp.where(free < 0, low + up, high - down)


@storable
class Stable(Constrained):
    """Coefficients a with every root of 1 + sign (a₁ z + a₂ z² + ...) outside the unit circle.

    They are fitted through their partial autocorrelations.
    """

    sign: int = eqx.field(static=True)

    def free(self, xp: ModuleType) -> HostOrDevice:
        a, partials = self.value, []
        while len(a):
            partial, rest = a[-1], a[:-1]
            a = (rest - self.sign * partial * rest[::-1]) / (1 - partial**2)
            partials.append(partial)
        return 2 * xp.arctanh(xp.stack(partials[::-1]))

    def constrain(self, free: Float[Array, "..."]) -> Float[Array, "..."]:
        a = free[:0]
        for partial in jnp.tanh(free / 2):
            a = jnp.append(a + self.sign * partial * a[::-1], partial)
        return a


@storable
class Correlations(Constrained):
    """The entries below the diagonal of a correlation matrix, row by row.

    They are fitted through a triangular factor with a unit diagonal, whose rows are then scaled to
    length one. So the matrix stays positive definite.
    """

    def free(self, xp: ModuleType) -> HostOrDevice:
        root = xp.linalg.cholesky(correlation_matrix(xp, self.value))
        return xp.arcsinh((root / xp.diagonal(root)[:, None])[np.tril_indices(len(root), -1)])

    def constrain(self, free: Float[Array, "..."]) -> Float[Array, "..."]:
        root = jnp.tril(correlation_matrix(jnp, jnp.sinh(free)))
        root = root / jnp.linalg.norm(root, axis=1, keepdims=True)
        return jnp.matmul(root, root.T, precision="highest")[np.tril_indices(len(root), -1)]


def correlation_matrix(xp: ModuleType, below: HostOrDevice) -> HostOrDevice:
    """The symmetric matrix with a unit diagonal and these entries below it, row by row."""
    size = math.isqrt(2 * len(below)) + 1
    places = np.zeros((size, size), int)
    places[np.tril_indices(size, -1)] = 1 + np.arange(len(below))
    return xp.concatenate([xp.ones(1, below.dtype), below])[places + places.T]


def is_constrained(leaf: object) -> TypeGuard[Constrained]:
    return isinstance(leaf, Constrained)
