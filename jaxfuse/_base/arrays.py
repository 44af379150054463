"""Write a formula once, for NumPy and for its twin `jax.numpy`. `xp` stands for either."""

from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from jaxfuse._base.types import Tree

Numeric = TypeVar("Numeric", np.ndarray, Array)


def namespace(*arrays: object) -> ModuleType:
    """`jax.numpy` if any of these is a JAX array, and otherwise NumPy."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def constant(array: Numeric) -> Numeric:
    """`array`, without a derivative."""
    return lax.stop_gradient(array) if isinstance(array, jax.Array) else array


def running_max(array: Int[Numeric, "*shape"], axis: int) -> Int[Numeric, "*shape"]:
    if isinstance(array, np.ndarray):
        return np.maximum.accumulate(array, axis)
    return lax.cummax(array, axis % array.ndim)


def to_device(results: Tree) -> Tree:
    """NumPy results as JAX arrays, which may share their memory, so nothing may write to them."""
    return jax.device_put(results)
