"""Run a function of one path's record over every path."""

import copy
import math
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from jaxfuse._base.compiling import suits_numpy
from jaxfuse._base.linalg import over_paths
from jaxfuse._base.loop import Item
from jaxfuse._base.types import Tree
from jaxfuse._engine.devices import on_devices
from jaxfuse._record.clock import Clock
from jaxfuse._record.record import Record


def each(function: Callable[[Item], Tree], items: Item) -> Tree:
    """Map over the first axis: in turn on a CPU, so that no item waits for a slower one."""
    if jax.default_backend() == "cpu":
        return lax.map(function, items)
    return jax.vmap(function)(items)


def _map_arrays(function: Callable[[Array, int], object], record: Record) -> Record:
    """Apply `function(array, rank)`, where the last `rank` axes of the array are not paths."""

    def visit(part: Array | Clock) -> object:
        rank = 1 if isinstance(part, Clock) else 2
        return jax.tree.map(lambda array: function(array, rank), part)

    return jax.tree.map(visit, record, is_leaf=lambda part: isinstance(part, Clock))


def record_of_path(record: Record, index: int | Int[Array, ""]) -> Record:
    """The record of the path at this flat index."""
    paths = record.values.shape[:-2]
    xp = np if isinstance(index, int) and suits_numpy(record.values) else jnp
    place = xp.unravel_index(index, paths)

    def pick(whole: Array, rank: int) -> Array:
        array = over_paths(cast(Array, xp.asarray(whole)), len(paths), rank)
        own = array[tuple(i if n > 1 else 0 for i, n in zip(place, array.shape, strict=False))]
        return jax.device_put(own) if xp is np and isinstance(whole, jax.Array) else own

    return _map_arrays(pick, record)


def each_path(function: Callable[[Record, Item], Tree], record: Record, own: Item) -> Tree:
    """`function(path, own)` for each path. `own` and the results have the axes of paths first."""

    def locally(record: Record, own: Item) -> Tree:
        paths = record.values.shape[:-2]
        count = math.prod(paths)
        own = jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[len(paths) :]), own)
        pairs = (jnp.arange(count, dtype=jnp.int32), own)
        results = each(lambda pair: function(record_of_path(record, pair[0]), pair[1]), pairs)
        return jax.tree.map(lambda leaf: leaf.reshape(paths + leaf.shape[1:]), results)

    sharding = record.sharding
    if sharding is None:
        return locally(record, own)
    record = copy.copy(record)
    object.__setattr__(record, "sharding", None)
    first = len(record.values)
    specs = _map_arrays(
        lambda x, rank: sharding.spec if x.ndim > rank and len(x) == first else jax.P(), record
    )
    both = (specs, jax.tree.map(lambda _: sharding.spec, own))
    return on_devices(locally, sharding, (record, own), both, sharding.spec)
