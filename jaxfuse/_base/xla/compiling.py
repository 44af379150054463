"""Compile with the options that suit the call, and go without tricks if the compiler balks."""

import functools
from collections.abc import Callable, Hashable
from typing import ParamSpec, TypeVar, cast

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jaxfuse._base.faults import is_traced
from jaxfuse._base.types import Tree
from jaxfuse._base.xla import options

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

_ARRAYS = (jax.Array, np.ndarray, np.generic)

with jax.core.eval_context():  # pyright: ignore[reportAttributeAccessIssue]
    _NO_TRACE = get_opaque_trace_state()


def is_eager(*arguments: object) -> bool:
    """Whether no trace is under way. A caller's `jit` may have left the arguments concrete."""
    return get_opaque_trace_state() == _NO_TRACE and not is_traced(arguments)


def flattened(tree: Tree) -> Tree:
    """A stand-in for `tree` that is quick to pass to a compiled function, which gets `tree`."""
    return cast(Tree, _Flattened(tree))


class _Flattened:
    def __init__(self, tree: object) -> None:
        self.parts = jax.tree.flatten(tree)


jax.tree_util.register_pytree_node(_Flattened, lambda flat: flat.parts, jax.tree.unflatten)


def compiled(
    function: Callable[Arguments, Returned], eager: bool, products: bool = False
) -> Callable[Arguments, Returned]:
    """`function` under `jit`, with every leaf of its arguments that is no array taken as static.

    Only an `eager` call can have compiler options. See `compiler_options` for `products`.
    """

    def attempt(*arguments: object) -> Returned:
        leaves, structure = jax.tree.flatten(arguments)
        arrays, rest = list(leaves), []
        for place, leaf in enumerate(leaves):
            if not isinstance(leaf, _ARRAYS):
                # A type goes with each value, since 1, 1.0 and True are equal.
                arrays[place] = None
                rest.append((place, type(leaf), leaf))
        chosen = tuple(options.compiler_options(products).items()) if eager else ()
        return _jitted(chosen)((function, structure, tuple(rest), products), arrays)

    def call(*arguments: Arguments.args, **_: Arguments.kwargs) -> Returned:
        return with_fallback(attempt, *arguments) if eager else attempt(*arguments)

    return call


def with_fallback(attempt: Callable[..., Returned], *arguments: object) -> Returned:
    """`attempt(*arguments)`, and once more in plain JAX if the compiler fails."""
    try:
        return attempt(*arguments)
    except jax.errors.JaxRuntimeError as error:
        if not options.tricks_allowed() or "RESOURCE_EXHAUSTED" in str(error):
            raise
        options.give_up_tricks()
        result = attempt(*arguments)
        options.warn_of_refusal("XLA", error)
        return result


def _rebuilt(static: tuple, arrays: list[object]) -> object:
    function, structure, rest, products = static
    leaves = list(arrays)
    for place, _, leaf in rest:
        leaves[place] = leaf
    with options.writing_products(products):
        return function(*structure.unflatten(leaves))


@functools.cache
def _jitted(chosen: tuple[tuple[str, Hashable], ...]) -> Callable:
    return jax.jit(_rebuilt, static_argnums=0, compiler_options=dict(chosen) or None)
