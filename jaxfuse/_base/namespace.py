"""Let one text run in NumPy on concrete arrays, and in `jax.numpy` on all others.

Outside `jit`, each operation of `jax.numpy` is compiled anew for each shape, and NumPy's are not.
"""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from jaxfuse._base.checks import on_host, to_jax
from jaxfuse._base.types import Tree


def namespace(*trees: object) -> ModuleType:
    """NumPy if it may look at every array in these, and `jax.numpy` otherwise."""
    return np if on_host(*jax.tree.leaves(trees)) else jnp


def in_namespace(tree: Tree) -> tuple[ModuleType, Tree]:
    """The `namespace` of a pytree, and the pytree with arrays whose operators belong to it."""
    xp = namespace(tree)
    return xp, jax.tree.map(xp.asarray, tree)


def as_jax(tree: Tree) -> Tree:
    """The pytree with JAX's arrays in place of NumPy's."""
    return jax.tree.map(to_jax, tree)
