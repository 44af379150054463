"""Run one function over all paths, a tile of lanes at a time."""

import math
from collections.abc import Callable, Collection
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxfuse._base.faults import nan_where_failed
from jaxfuse._base.types import HostOrDevice, Tree
from jaxfuse._engine.problem import Problem, path_shapes

# Results by name. In a tile each is `(rows, a, b, lanes)`, or `(lanes,)` for one number a path.
Fields: TypeAlias = dict[str, Array]

# Lanes share these arrays, so `vmap` takes any axis of paths along which one of them varies.
_MODEL = ("A", "Q", "C", "R", "S", "G", "feed", "mean", "cov", "F", "W", "drive", "ramp")


class Tiling(NamedTuple):
    """The most paths in a tile. Zero gives it one, and leaves the rest to `vmap`."""

    alike: int  # If all paths share their gaps.
    apart: int


def map_paths(
    function: Callable[[Problem, Tree], Fields],
    problem: Problem,
    more: Tree,
    shared: Collection[str],
    tiling: Tiling,
) -> Fields:
    """`function(problem, more)` for each tile, with each array as `(rows, a, b, lanes)`.

    The results are shaped as in a `Result`. Those named in `shared` depend on the gaps alone, and
    the other floats are NaN for a path whose "fault" says that it failed.
    """
    model = [x for name in _MODEL if (x := getattr(problem, name)) is not None]
    varying = np.flatnonzero(np.max([x.shape[:-3] for x in model], 0) > 1)
    if not varying.size:
        return _map_tiles(function, problem, more, shared, tiling)
    axis, (leaves, structure) = int(varying[0]), jax.tree.flatten((problem, more))

    def one_model(*leaves: Array) -> Fields:
        return map_paths(function, *structure.unflatten(leaves), shared, tiling)  # pyright: ignore[reportCallIssue]

    axes = tuple(axis if x.shape[axis] > 1 else None for x in leaves)
    leaves = [x if x.shape[axis] > 1 else x.squeeze(axis) for x in leaves]
    return jax.vmap(one_model, axes, axis)(*leaves)


def _map_tiles(
    function: Callable[[Problem, Tree], Fields],
    problem: Problem,
    more: Tree,
    shared: Collection[str],
    tiling: Tiling,
) -> Fields:
    paths, gaps = path_shapes(problem)
    count, alike = math.prod(paths), math.prod(gaps) == 1
    most, once = (tiling.alike, shared) if alike else (tiling.apart, ())
    tiles = -(-count // max(most, 1))
    lanes = count if tiles == 1 else min(max(most, 1), -(-count // (8 * tiles)) * 8)
    # The last tile repeats the last path; those copies are cut off below.
    members = np.minimum(np.arange(tiles * lanes, dtype=np.int32), count - 1).reshape(tiles, lanes)

    def gather(leaf: Array, members: HostOrDevice) -> Array:
        flat = leaf.reshape(math.prod(leaf.shape[:-3]), *leaf.shape[-3:])
        if 1 < len(flat) < count:
            own = np.arange(len(flat), dtype=np.int32).reshape(leaf.shape[:-3])
            flat = flat[jnp.asarray(np.broadcast_to(own, paths).ravel())[members]]
        elif len(flat) > 1 and tiles > 1:
            flat = flat[members]
        return jnp.moveaxis(flat, 0, -1)

    def paths_first(name: str, found: Fields) -> Array:
        x = found[name].reshape(1, 1, 1, -1) if found[name].ndim == 1 else found[name]
        if name in once:
            return x[..., 0]
        if name != "fault" and name not in shared:
            x = nan_where_failed(x, found["fault"])
        return jnp.broadcast_to(jnp.moveaxis(x, -1, 0), (lanes, *x.shape[:-1]))

    def one_tile(members: HostOrDevice) -> Fields:
        found = function(*jax.tree.map(lambda leaf: gather(leaf, members), (problem, more)))
        return {name: paths_first(name, found) for name in found}

    def assemble(name: str, x: Array) -> Array:
        own = x.shape[-3:]
        if name in once:
            return x[0].reshape(gaps + own)
        x = x.reshape(tiles * lanes, *own)[:count].reshape(paths + own)
        return x[tuple(map(slice, gaps))] if name in shared else x

    if tiles == 1:
        found = {name: x[None] for name, x in one_tile(members[0]).items()}
    else:
        found = lax.map(one_tile, members) if most else jax.vmap(one_tile)(members)
    return {name: assemble(name, x) for name, x in found.items()}
