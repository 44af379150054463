"""Keep types equal inside a user's `shard_map`, where each says over which devices it varies.

A loop's carry must leave with the type that it came with, and both branches of a condition must
agree. A constant varies over no axis of the mesh, so it has to be cast before it can be either.
"""

from collections.abc import Hashable

import jax
import jax.numpy as jnp
from jax import lax
from jax.core import ShapedArray

from jaxfuse._base.types import Tree


def tracks_variation() -> bool:
    """Whether this is inside a `shard_map` with `check_vma=True`."""
    axes = tuple(jax.sharding.get_abstract_mesh().manual_axes)
    return bool(axes) and bool(varying_axes(lax.pcast(jnp.zeros(()), axes, to="varying")))


def varying_axes(*trees: object) -> frozenset[Hashable]:
    """The axes of the mesh over which any of these arrays varies."""
    types = (x if isinstance(x, ShapedArray) else jax.typeof(x) for x in jax.tree.leaves(trees))
    return frozenset(axis for each in types for axis in each.manual_axis_type.varying)


def varying_over(axes: frozenset[Hashable], tree: Tree) -> Tree:
    if not axes:
        return tree
    return jax.tree.map(lambda x: lax.pcast(x, tuple(axes - varying_axes(x)), to="varying"), tree)
