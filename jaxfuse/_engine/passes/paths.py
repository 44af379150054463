"""Run one function over all paths: in tiles of vector lanes, and across devices."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxfuse._base.linalg import over_paths
from jaxfuse._base.types import HostOrDevice, Tree
from jaxfuse._base.xla.kernel import as_kernel
from jaxfuse._engine.rows.data import Data


class _Shared(NamedTuple):
    tree: object


def shared(tree: Tree) -> Tree:
    """Mark a part of a tile's result that depends on the gaps alone, such as a covariance.

    Paths that share their gaps then share one copy of it.
    """
    return cast(Tree, _Shared(tree))


def _split(result: Tree) -> tuple[Tree, Tree]:
    """What each path has for itself and what it may share, each with None for the other."""

    def is_shared(part: object) -> bool:
        return isinstance(part, _Shared)

    own = jax.tree.map(lambda part: None if is_shared(part) else part, result, is_leaf=is_shared)
    common = jax.tree.map(
        lambda part: part.tree if is_shared(part) else None, result, is_leaf=is_shared
    )
    return own, common


def path_shape(data: Data) -> tuple[int, ...]:
    leaves = jax.tree.leaves(data)
    axes = max(leaf.ndim for leaf in leaves) - 2
    return np.broadcast_shapes(*(over_paths(leaf, axes, 2).shape[:-2] for leaf in leaves))


def shares_gaps(data: Data) -> bool:
    """Whether everything that covariances depend on is the same for all paths."""
    gaps = data._replace(values=None, low=None, inputs=None, keys=None)
    if data.carried is not None:
        gaps = gaps._replace(carried=data.carried._replace(mean=None, b=None, log_density=None))
    if data.at is None:
        gaps = gaps._replace(times=None)
    return math.prod(path_shape(gaps)) == 1


def map_paths(
    function: Callable[[Data], Tree],
    data: Data,
    tile: int,
    sharding: jax.NamedSharding | None,
    fused: bool,
) -> Tree:
    """Call `function` on `tile` paths at a time. Its results get the axes of paths in front.

    A `tile` of zero hands it one path and lets `vmap` do the rest. If `fused`, the loop over the
    tiles may be one kernel, which nothing should then differentiate.
    """
    paths, alike = path_shape(data), shares_gaps(data)
    data = jax.tree.map(lambda leaf: over_paths(leaf, len(paths), 2), data)
    locally = partial(_map_locally, function, tile=tile, alike=alike, fused=fused)
    if sharding is None:
        return eqx.combine(*locally(data))
    spread, whole = sharding.spec, jax.P()
    specs = jax.tree.map(lambda leaf: spread if len(leaf) == paths[0] else whole, data)
    out_specs = (spread, whole if alike else spread)
    return eqx.combine(*on_devices(locally, sharding, (data,), (specs,), out_specs))


def on_devices(
    function: Callable[..., Tree],
    sharding: jax.NamedSharding,
    arguments: tuple[object, ...],
    specs: tuple[object, ...],
    out_specs: jax.P | tuple[jax.P, ...],
) -> Tree:
    """`function(*arguments)` on each device's share of the paths."""
    # Explicit meshes insist that arrays already lie as the specs say.
    if jax.sharding.AxisType.Explicit in sharding.mesh.axis_types:
        places = jax.tree.map(lambda spec: sharding.update(spec=spec), specs)
        arguments = jax.reshard(arguments, places)
    spread = {"mesh": sharding.mesh, "in_specs": specs, "out_specs": out_specs}
    return jax.shard_map(function, check_vma=False, **spread)(*arguments)


def _map_locally(
    function: Callable[[Data], Tree], data: Data, tile: int, alike: bool, fused: bool
) -> tuple[Tree, Tree]:
    paths = path_shape(data)
    count = math.prod(paths)
    tiles = -(-count // max(tile, 1))
    lanes = count if tiles == 1 else min(max(tile, 1), -(-count // (8 * tiles)) * 8)
    # The last tile repeats the last path; those copies are cut off below.
    members = np.minimum(np.arange(tiles * lanes, dtype=np.int32), count - 1).reshape(tiles, lanes)

    def gather(leaf: Array, members: HostOrDevice) -> Array:
        flat = leaf.reshape(-1, *leaf.shape[-2:])
        if 1 < len(flat) < count:
            own = np.arange(len(flat), dtype=np.int32).reshape(leaf.shape[:-2])
            flat = flat[jnp.asarray(np.broadcast_to(own, paths).ravel())[members]]
        elif len(flat) > 1 and tiles > 1:
            flat = flat[members]
        return jnp.moveaxis(flat, 0, -1)

    def paths_first(result: Array) -> Array:
        return jnp.broadcast_to(jnp.moveaxis(result, -1, 0), (lanes, *result.shape[:-1]))

    def one_tile(members: HostOrDevice) -> tuple[Tree, Tree]:
        own, common = _split(function(jax.tree.map(lambda leaf: gather(leaf, members), data)))
        common = jax.tree.map((lambda result: result[..., 0]) if alike else paths_first, common)
        return jax.tree.map(paths_first, own), common

    if tiles == 1:
        own, common = jax.tree.map(lambda result: result[None], one_tile(members[0]))
    elif tile == 0:
        own, common = jax.vmap(one_tile)(members)
    else:
        # The work on a short path is too little to be worth dispatching piece by piece.
        every_tile = partial(lax.map, one_tile, members)
        own, common = as_kernel(every_tile) if fused else every_tile()

    def assemble(result: Array) -> Array:
        return result.reshape(-1, *result.shape[2:])[:count].reshape(paths + result.shape[2:])

    first = lambda result: result[0]  # noqa: E731
    return jax.tree.map(assemble, own), jax.tree.map(first if alike else assemble, common)
