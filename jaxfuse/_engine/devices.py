"""Run a function on each device's share of the paths."""

from collections.abc import Callable, Collection

import jax
from jaxtyping import Array

from jaxfuse._base.types import Tree
from jaxfuse._engine.problem import Problem, path_shapes


def on_devices(
    function: Callable[..., Tree],
    sharding: jax.NamedSharding,
    arguments: tuple[object, ...],
    specs: tuple[object, ...],
    out_specs: jax.P | tuple[jax.P, ...],
) -> Tree:
    """`function(*arguments)`, with the arguments and the result spread as their specs say."""
    # Explicit meshes insist that arrays already lie as the specs say.
    if jax.sharding.AxisType.Explicit in sharding.mesh.axis_types:
        places = jax.tree.map(lambda spec: sharding.update(spec=spec), specs)
        arguments = jax.reshard(arguments, places)
    spread = {"mesh": sharding.mesh, "in_specs": specs, "out_specs": out_specs}
    return jax.shard_map(function, check_vma=False, **spread)(*arguments)


def whole_fields(problem: Problem, shared: Collection[str]) -> Collection[str]:
    """Of the results that depend on the gaps alone, those that the first axis of paths shares."""
    return shared if path_shapes(problem)[1][:1] == (1,) else ()


def over_first_axis(
    function: Callable[[Tree], dict[str, Array]],
    arrays: Tree,
    sharding: jax.NamedSharding | None,
    whole: Collection[str] = (),
) -> dict[str, Array]:
    """`function(arrays)`, where the first axis of each array is paths, or has length one.

    The results named in `whole` are the same for all paths along that axis.
    """
    if sharding is None:
        return function(arrays)

    def locally(arrays: Tree) -> tuple[dict[str, Array], dict[str, Array]]:
        own = function(arrays)
        return own, {name: own.pop(name) for name in list(own) if name in whole}

    paths = max(len(leaf) for leaf in jax.tree.leaves(arrays))
    specs = jax.tree.map(lambda leaf: sharding.spec if len(leaf) == paths else jax.P(), arrays)
    own, common = on_devices(locally, sharding, (arrays,), (specs,), (sharding.spec, jax.P()))
    return own | common
