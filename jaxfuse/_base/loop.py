"""Loops over rows and over the entries of small matrices, which keep little under `grad`."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Int

from jaxfuse._base.manual import tracks_variation, varying_axes, varying_over
from jaxfuse._base.types import Tree

Carry = TypeVar("Carry")
Item = TypeVar("Item")
Index: TypeAlias = int | Int[Array, ""]  # Of a loop, which may be unrolled.


def checkpointed(function: Callable[..., Tree], *arguments: object) -> Tree:
    """`function(*arguments)`, computed again under `grad` and not stored."""
    return jax.checkpoint(function)(*arguments)  # pyright: ignore[reportPrivateImportUsage]


def scan(
    body: Callable[[Carry, Item], tuple[Carry, Tree]],
    carry: Carry,
    rows: Item,
    *,
    length: int,
    reverse: bool = False,
) -> tuple[Carry, Tree]:
    """`lax.scan`, where a leaf of `rows` whose first axis has length one holds for every row."""
    if length == 1:
        carry, output = body(carry, jax.tree.map(lambda leaf: leaf[0], rows))
        return carry, jax.tree.map(lambda leaf: leaf[None], output)
    leaves, structure = jax.tree.flatten(rows)
    fixed = [leaf[0] if len(leaf) == 1 else None for leaf in leaves]
    varying = [None if len(leaf) == 1 else leaf for leaf in leaves]
    axes = frozenset()
    if tracks_variation():
        first = structure.unflatten([leaf[0] for leaf in leaves])
        axes = varying_axes(carry, jax.make_jaxpr(body)(carry, first).out_avals)

    def step(carry: Carry, row: list[Array | None]) -> tuple[Carry, Tree]:
        merged = [a if b is None else b for a, b in zip(fixed, row, strict=True)]
        carry, output = body(carry, structure.unflatten(merged))
        return varying_over(axes, carry), output

    return lax.scan(step, varying_over(axes, carry), varying, length=length, reverse=reverse)


def repeat(count: int, body: Callable[[Index, Carry], Carry], carry: Carry) -> Carry:
    """`lax.fori_loop` from 0 to `count`. The carry may gain lanes."""
    return (
        collect(count, lambda index, carry: (body(index, carry), None), carry)[0]
        if count
        else carry
    )


def collect(
    count: int, body: Callable[[Index, Carry], tuple[Carry, Tree]], carry: Carry
) -> tuple[Carry, Tree]:
    """`repeat` for a body that also has an output, which is stacked."""
    if count == 1:
        carry, output = body(0, carry)
        return carry, jax.tree.map(lambda leaf: leaf[None], output)
    shapes = jax.eval_shape(body, jnp.int32(0), carry)[0]
    carry = jax.tree.map(lambda old, new: jnp.broadcast_to(old, new.shape), carry, shapes)
    indices = jnp.arange(count, dtype=jnp.int32)
    return scan(lambda carry, index: body(index, carry), carry, indices, length=count)


@custom_vmap
def largest(counts: Int[Array, "..."]) -> Int[Array, ""]:
    """The maximum, also over any axes that `vmap` has added."""
    return jnp.max(counts)


@largest.def_vmap
def _largest_in_batch(
    _size: int, _batched: list[bool], counts: Int[Array, "..."]
) -> tuple[Array, bool]:
    # A batched condition would make `lax.cond` run both of its branches.
    return largest(counts), False


def repeat_each(body: Callable[[Carry], Carry], counts: Int[Array, "..."], carry: Carry) -> Carry:
    """Apply `body` to each lane of `carry` as often as its count says, up to 64 times."""
    return _repeat_each(body, counts, varying_over(varying_axes(counts, carry), carry))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _repeat_each(body: Callable[[Carry], Carry], counts: Int[Array, "..."], carry: Carry) -> Carry:
    step = partial(_where_due, body, counts)
    first, last = varying_over(varying_axes(counts), jnp.int32(0)), jnp.minimum(largest(counts), 64)
    return lax.fori_loop(first, last, step, carry)


def _where_due(body: Callable[[Carry], Carry], counts: Array, index: Array, carry: Carry) -> Carry:
    def choose(new: Array, old: Array) -> Array:
        return jnp.where(jnp.broadcast_to(index < counts, old.shape), new, old)

    return jax.tree.map(choose, body(carry), carry)


@_repeat_each.defjvp
def _repeat_each_jvp(
    body: Callable[[Carry], Carry], primals: tuple, tangents: tuple
) -> tuple[Carry, Carry]:
    # A while loop has no reverse mode. Loops of fixed length do, so the rounds go in groups, and
    # a group that no lane needs is skipped.
    counts, most = primals[0], largest(primals[0])
    groups = jnp.arange(64, dtype=jnp.int32).reshape(-1, 4)

    def one_round(carry: Carry, index: Array) -> tuple[Carry, None]:
        return _where_due(body, counts, index, carry), None

    def one_group(carry: Carry, indices: Array) -> tuple[Carry, None]:
        def run(carry: Carry) -> Carry:
            return lax.scan(one_round, carry, indices)[0]

        return lax.cond(indices[0] < most, partial(checkpointed, run), lambda x: x, carry), None

    return jax.jvp(lambda carry: lax.scan(one_group, carry, groups)[0], primals[1:], tangents[1:])
