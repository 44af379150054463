"""Compile a function, or tell when NumPy can do its work with nothing compiled."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array

from jaxfuse._base.arrays import to_device
from jaxfuse._base.faults import is_traced
from jaxfuse._base.types import HostOrDevice

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

_ARRAYS = (jax.Array, np.ndarray, np.generic)

with jax.core.eval_context():  # pyright: ignore[reportAttributeAccessIssue]
    _NO_TRACE = get_opaque_trace_state()


def is_eager(*arguments: object) -> bool:
    """Whether no trace is under way. A caller's `jit` may have left the arguments concrete."""
    return get_opaque_trace_state() == _NO_TRACE and not is_traced(arguments)


def suits_numpy(*arrays: HostOrDevice) -> bool:
    """Whether no trace is under way, and NumPy can read these arrays where they lie."""
    if get_opaque_trace_state() != _NO_TRACE or jax.default_backend() != "cpu":
        return False
    for array in arrays:
        if not isinstance(array, np.ndarray | np.generic) and (
            isinstance(array, Tracer) or array.sharding.num_devices > 1
        ):
            return False
    return True


def computed(function: Callable[..., HostOrDevice], *arrays: HostOrDevice) -> Array:
    """`function(xp, *arrays)`, by NumPy where that suits, since JAX compiles for each new shape."""
    if not suits_numpy(*arrays):
        return jnp.asarray(function(jnp, *map(jnp.asarray, arrays)))
    with np.errstate(all="ignore"):
        return to_device(function(np, *map(np.asarray, arrays)))  # pyright: ignore[reportReturnType]


def compiled(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """`function` under `jit`, with every leaf of its arguments that is no array taken as static."""

    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Returned:
        leaves, structure = jax.tree.flatten((arguments, keywords))
        arrays = [leaf if isinstance(leaf, _ARRAYS) else None for leaf in leaves]
        # A type goes with each value, since 1, 1.0 and True are equal.
        rest = tuple(None if isinstance(x, _ARRAYS) else (type(x), x) for x in leaves)
        return _rebuilt((function, structure, rest), arrays)

    return call


@functools.partial(jax.jit, static_argnums=0)
def _rebuilt(static: tuple, arrays: list[Array | None]) -> object:
    function, structure, rest = static
    leaves = [x if other is None else other[1] for x, other in zip(arrays, rest, strict=True)]
    arguments, keywords = structure.unflatten(leaves)
    return function(*arguments, **keywords)
