"""Run a function of one path's record over every path."""

import copy
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxfuse._base.linalg import over_paths
from jaxfuse._base.types import HostOrDevice, Tree
from jaxfuse._engine.passes.paths import on_devices
from jaxfuse._identify.search.backend import TRACED
from jaxfuse._record.clock import Clock
from jaxfuse._record.record import Record

Given = TypeVar("Given")


def _map_arrays(function: Callable[[HostOrDevice, int], object], record: Record) -> Record:
    """Apply `function(array, rank)`, where the last `rank` axes of the array are not paths."""

    def visit(part: Clock | HostOrDevice) -> object:
        rank = 1 if isinstance(part, Clock) else 2
        return jax.tree.map(lambda array: function(array, rank), part)

    return jax.tree.map(visit, record, is_leaf=lambda part: isinstance(part, Clock))


def record_of_path(record: Record, index: int | Int[Array, ""]) -> Record:
    """The record of the path at this flat index, which may be traced."""
    paths, xp = record.values.shape[:-2], np if isinstance(index, int) else jnp
    place = xp.unravel_index(index, paths)

    def pick(array: HostOrDevice, rank: int) -> HostOrDevice:
        array = over_paths(xp.asarray(array), len(paths), rank)  # pyright: ignore[reportArgumentType]
        return array[tuple(i if n > 1 else 0 for i, n in zip(place, array.shape, strict=False))]

    return _map_arrays(pick, record)


def each_path(function: Callable[[Record, Given], Tree], record: Record, own: Given) -> Tree:
    """`function(path, own)` for each path. `own` and the results have the axes of paths first."""

    def locally(record: Record, own: Given) -> Tree:
        paths = record.values.shape[:-2]
        count = math.prod(paths)
        own = jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[len(paths) :]), own)
        results = TRACED.map(
            lambda pair: function(record_of_path(record, pair[0]), pair[1]),
            (jnp.arange(count, dtype=jnp.int32), own),
        )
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
