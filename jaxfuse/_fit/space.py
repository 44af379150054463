"""The map between the user's pytree of parameters and the one vector that the search moves."""

import itertools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PyTree

from jaxfuse._base import checks
from jaxfuse._base.faults import is_traced
from jaxfuse._base.types import HostOrDevice
from jaxfuse._fit.parameters import Constrained, Positive, finite_numbers, is_constrained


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
    def _runs(self) -> list[tuple[Constrained | None, tuple[int, ...]]]:
        """`_fitted`, with neighbours joined where they map alike, so that less is compiled."""
        runs = []
        for kind, run in itertools.groupby(self._fitted, lambda pair: type(pair[0])):
            run = list(run)
            joins = kind in (Positive, type(None))
            runs += [(run[0][0], (sum(math.prod(shape) for _, shape in run),))] if joins else run
        return runs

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
        free, parts, first = jnp.asarray(free), [], 0
        for leaf, shape in self._runs:
            part = free[first : (first := first + math.prod(shape))]
            parts.append(part if leaf is None else leaf.constrain(part.reshape(shape)).ravel())
        return jnp.concatenate(parts)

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
    value = finite_numbers(name, given.value if is_constrained(given) else given)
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
