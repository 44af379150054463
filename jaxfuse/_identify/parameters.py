"""Parameters with bounds, and the free vector that the optimiser sees."""

import math
from abc import abstractmethod
from types import ModuleType
from typing import TypeGuard

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PyTree

from jaxfuse._base import checks
from jaxfuse._base.faults import is_traced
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


def _finite_numbers(name: str, value: Numbers) -> HostOrDevice:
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
        self.value = _finite_numbers("Positive's value", value)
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
        self.value = _finite_numbers("Between's value", value)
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


def is_fitted(leaf: PyTree) -> bool:
    if isinstance(leaf, Constrained | float):
        return True
    return eqx.is_array(leaf) and bool(jnp.issubdtype(leaf.dtype, jnp.floating))


def _leaf_name(path: jax.tree_util.KeyPath) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".") or "init"


class Space(eqx.Module):
    """The map from one free vector to pytrees shaped like `init`."""

    leaves: tuple[PyTree, ...]  # None in the place of a plain float.
    structure: jax.tree_util.PyTreeDef = eqx.field(static=True)  # pyright: ignore[reportInvalidTypeForm]
    shapes: tuple[tuple[int, ...] | None, ...] = eqx.field(static=True)  # None if not fitted.
    names: tuple[str, ...] = eqx.field(static=True)  # One for each entry of the vector.

    def __init__(self, init: PyTree) -> None:
        pairs, self.structure = jax.tree.flatten_with_path(init, is_leaf=is_constrained)
        leaves, shapes, names = [], [], []
        for path, leaf in pairs:
            if isinstance(leaf, complex) or (eqx.is_inexact_array(leaf) and not is_fitted(leaf)):
                raise ValueError(f"init has a complex {_leaf_name(path)}. Fit its two parts apart.")
            shape = (
                np.shape(leaf.value if is_constrained(leaf) else leaf) if is_fitted(leaf) else None
            )
            leaves.append(leaf if shape is None or is_constrained(leaf) else None)
            shapes.append(shape)
            if shape is not None:
                names += [f"{_leaf_name(path)}{list(at) or ''}" for at in np.ndindex(shape)]
        if not names:
            raise ValueError(
                "init has nothing to fit. Give floats (1.0, not 1), float arrays, Positive(x) or "
                "Between(x, low, high), alone or in a dict, a list or an Equinox module."
            )
        self.leaves, self.shapes, self.names = tuple(leaves), tuple(shapes), tuple(names)

    @property
    def _fitted(self) -> list[tuple[Constrained | None, tuple[int, ...]]]:
        pairs = zip(self.leaves, self.shapes, strict=True)
        return [(leaf, shape) for leaf, shape in pairs if shape is not None]

    @property
    def bounded(self) -> np.ndarray:
        """Which entries of the vector belong to a `Constrained` leaf."""
        return np.concatenate([np.full(math.prod(s), x is not None) for x, s in self._fitted])

    def free(self, name: str, start: PyTree, dtype: DTypeLike) -> HostOrDevice:
        """The free vector of a pytree like `init`. A plain number takes the bounds of `init`."""
        pairs, structure = jax.tree.flatten_with_path(start, is_leaf=is_constrained)
        if structure != self.structure:
            raise ValueError(f"{name} must be shaped like init, {self.structure}: {structure}.")
        parts = []
        for (path, given), leaf, shape in zip(pairs, self.leaves, self.shapes, strict=True):
            if given is not leaf:
                _require_alike(f"{name}'s {_leaf_name(path)}", given, leaf, shape is None)
            if shape is not None:
                parts.append(_free_leaf(f"{name}'s {_leaf_name(path)}", given, leaf, shape).ravel())
        xp = np if checks.on_host(*parts) else jnp
        return xp.concatenate([part.astype(dtype) for part in parts])

    def _split(self, vector: HostOrDevice) -> list[HostOrDevice]:
        parts, first = [], 0
        for _, shape in self._fitted:
            part = vector[..., first : (first := first + math.prod(shape))]
            parts.append(part.reshape(part.shape[:-1] + shape))
        return parts

    def values(self, free: HostOrDevice) -> Float[Array, " size"]:
        """The parameters in the user's units, still as one vector."""
        pairs = zip(self._fitted, map(jnp.asarray, self._split(free)), strict=True)
        return jnp.concatenate(
            [(part if leaf is None else leaf.constrain(part)).ravel() for (leaf, _), part in pairs]
        )

    def tree(self, vector: HostOrDevice, errors: bool = False) -> PyTree:
        """`vector`, shaped like `init`. As `errors`, a whole number that is not fitted has zero."""
        parts = iter(self._split(vector))

        def other(leaf: PyTree) -> PyTree:
            whole = isinstance(leaf, int) or (
                eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.integer)
            )
            return leaf * 0 if errors and whole else leaf

        pairs = zip(self.leaves, self.shapes, strict=True)
        return self.structure.unflatten([other(x) if s is None else next(parts) for x, s in pairs])

    def fitted_tree(self, vector: HostOrDevice) -> PyTree:
        """`vector`, shaped like `init`, with None for each leaf that is not fitted."""
        parts = iter(self._split(vector))
        return self.structure.unflatten([None if s is None else next(parts) for s in self.shapes])


def _require_alike(name: str, given: PyTree, leaf: PyTree, held: bool) -> None:
    """All starts share the bounds of `init`, and whatever it holds."""

    def bounds(x: PyTree) -> PyTree:
        return eqx.tree_at(lambda x: x.value, x, 0) if is_constrained(x) else x

    ours, theirs = bounds(leaf), bounds(given)
    compared = (held or is_constrained(given)) and not (callable(leaf) or is_traced(ours, theirs))
    if compared and not eqx.tree_equal(ours, theirs):
        what = "is not fitted, and differs from that in" if held else "has other bounds than"
        raise ValueError(f"{name} {what} init. Make them the same, or run one fit for each.")


def _free_leaf(
    name: str, given: PyTree, leaf: Constrained | None, shape: tuple[int, ...]
) -> HostOrDevice:
    value = _finite_numbers(name, given.value if is_constrained(given) else given)
    if value.shape != shape:
        raise ValueError(f"{name} has shape {value.shape}, but has {shape} in init.")
    if leaf is None:
        return value
    xp = np if checks.on_host(value, *jax.tree.leaves(leaf)) else jnp
    with np.errstate(all="ignore"):
        free = xp.asarray(eqx.tree_at(lambda x: x.value, leaf, value).free(xp))
    if xp is np:
        checks.refuse(name, ~np.isfinite(free), "lies outside the bounds that init gives it.")
    return free
