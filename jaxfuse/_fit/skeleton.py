"""Take a pytree apart once, since flattening modules costs more than a short record's gradient."""

import dataclasses
from collections.abc import Iterable
from typing import Generic

import equinox as eqx
import jax
from jaxtyping import Array

from jaxfuse._base.types import Tree


@dataclasses.dataclass(frozen=True)
class Skeleton(Generic[Tree]):
    """A pytree without its arrays, as one static leaf. Each other leaf is kept with its type."""

    structure: jax.tree_util.PyTreeDef  # pyright: ignore[reportInvalidTypeForm]
    rest: tuple[tuple[type, object] | None, ...]

    def filled(self, arrays: Iterable[Array]) -> Tree:
        given = iter(arrays)
        return self.structure.unflatten([next(given) if x is None else x[1] for x in self.rest])


def split_arrays(tree: Tree) -> tuple[Skeleton[Tree], list[Array]]:
    """The skeleton, and the arrays on the device."""
    leaves, structure = jax.tree.flatten(tree)
    rest = tuple(None if eqx.is_array(leaf) else (type(leaf), leaf) for leaf in leaves)
    return Skeleton(structure, rest), jax.device_put([x for x in leaves if eqx.is_array(x)])
