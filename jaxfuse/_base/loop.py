"""Loops that run fast on a CPU and keep little memory under `grad`."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Int

from jaxfuse._base.types import Tree
from jaxfuse._base.xla.kernel import as_kernel, stored

Carry = TypeVar("Carry")
Item = TypeVar("Item")
Spare = TypeVar("Spare")
Index: TypeAlias = int | Int[Array, ""]  # Of a loop, which may be unrolled.

UNROLL_LIMIT = 1  # Longer unrolled loops compile more slowly, and run no faster.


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
    """`lax.scan` for a body of small operations, recomputed rather than stored under `grad`.

    A leaf of `rows` whose first axis has length one holds for every row.
    """

    def loop(carry: Carry, rows: Item) -> tuple[Carry, Tree]:
        return scan_broadcast(body, carry, rows, length=length, reverse=reverse)

    return as_kernel(loop, carry, rows)


def scan_broadcast(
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

    def step(carry: Carry, row: list[Array | None]) -> tuple[Carry, Tree]:
        merged = [a if b is None else b for a, b in zip(fixed, row, strict=True)]
        return body(carry, jax.tree.unflatten(structure, merged))

    return lax.scan(step, carry, varying, length=length, reverse=reverse)


def scan_in_place(
    body: Callable[[Carry, tuple[Item, Spare]], tuple[Carry, Tree]],
    carry: Carry,
    rows: tuple[Item, Spare],
    *,
    length: int,
    reverse: bool = False,
) -> tuple[Carry, Tree]:
    """`scan`, with each output written over an array of `rows[1]` if one has its shape.

    Fresh memory costs more than the arithmetic that fills it.
    """
    spare, structure = jax.tree.flatten(rows[1])
    homes: list[int | None] = []
    layouts = []

    def step(
        state: tuple[Carry, list[Array], list[Array]], item: tuple[Array, Item]
    ) -> tuple[tuple[Carry, list[Array], list[Array]], list[Array]]:
        (carry, arrays, entries), (index, row) = state, item
        carry, output = body(carry, (row, jax.tree.unflatten(structure, entries)))
        leaves, layout = jax.tree.flatten(output)
        free = {(x.shape, x.dtype): place for place, x in enumerate(entries)}
        homes[:], layouts[:] = [free.pop((x.shape, x.dtype), None) for x in leaves], [layout]
        arrays = list(arrays)
        for home, leaf in zip(homes, leaves, strict=True):
            if home is not None:
                arrays[home] = lax.dynamic_update_index_in_dim(
                    arrays[home], leaf, index, 0, allow_negative_indices=False
                )
        # The next row is read after the write. Read before it, XLA may copy the whole array.
        entries = [_row_at(array, index - 1 if reverse else index + 1) for array in arrays]
        homeless = [x for home, x in zip(homes, leaves, strict=True) if home is None]
        return (carry, arrays, entries), homeless

    items = (jnp.arange(length, dtype=jnp.int32), rows[0])
    start = (carry, spare, [array[-1 if reverse else 0] for array in spare])
    (carry, spare, _), others = scan(step, start, items, length=length, reverse=reverse)
    others = iter(others)
    return carry, layouts[0].unflatten([next(others) if k is None else spare[k] for k in homes])


def _row_at(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def scan_summing(
    body: Callable[[Carry, Item], tuple[Carry, Tree]],
    carry: Carry,
    rows: Item,
    like: Tree,
    *,
    length: int,
) -> tuple[Carry, Tree]:
    """`scan_broadcast` in reverse, with outputs shaped `like` these.

    An output whose first axis has length one there is summed over the rows, and not stacked.
    """
    shapes, structure = jax.tree.flatten(like)
    sums = [jnp.zeros(x.shape[1:], x.dtype) if x.shape[0] == 1 else None for x in shapes]

    def step(
        state: tuple[Carry, list[Array | None]], row: Item
    ) -> tuple[tuple[Carry, list[Array | None]], list[Array | None]]:
        carry, output = body(state[0], row)
        pairs = list(zip(state[1], jax.tree.leaves(output), strict=True))
        sums = [None if so_far is None else so_far + more for so_far, more in pairs]
        return (carry, sums), [more if so_far is None else None for so_far, more in pairs]

    (carry, sums), stacks = scan_broadcast(step, (carry, sums), rows, length=length, reverse=True)
    merged = [
        stack if total is None else total[None] for total, stack in zip(sums, stacks, strict=True)
    ]
    return carry, structure.unflatten(merged)


def repeat(count: int, body: Callable[[Index, Carry], Carry], carry: Carry) -> Carry:
    """`lax.fori_loop` from 0 to `count`, unrolled when short. The carry may gain lanes."""
    if count > UNROLL_LIMIT:
        return collect(count, lambda index, carry: (body(index, carry), None), carry)[0]
    for index in range(count):
        carry = body(index, carry)
    return carry


def collect(
    count: int, body: Callable[[Index, Carry], tuple[Carry, Tree]], carry: Carry
) -> tuple[Carry, Tree]:
    """`repeat` for a body that also has an output, which is stacked."""
    if count > UNROLL_LIMIT:
        shapes = jax.eval_shape(body, jnp.int32(0), carry)[0]
        carry = jax.tree.map(lambda old, new: jnp.broadcast_to(old, new.shape), carry, shapes)
        return lax.scan(lambda c, index: body(index, c), carry, jnp.arange(count, dtype=jnp.int32))
    outputs = []
    for index in range(count):
        carry, output = body(index, carry)
        outputs.append(output)
    return carry, jax.tree.map(lambda *parts: jnp.stack(parts), *outputs)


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


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def repeat_each(
    body: Callable[[Carry], Carry], usual: int, counts: Int[Array, "..."], carry: Carry
) -> Carry:
    """Apply `body` to each lane of `carry` as often as its count says, up to 64 times.

    Under `grad`, the first `usual` rounds are cheap, and all run if any does.
    """
    step = partial(_where_due, body, counts)
    return lax.fori_loop(jnp.int32(0), jnp.minimum(largest(counts), 64), step, carry)


def _where_due(body: Callable[[Carry], Carry], counts: Array, index: Array, carry: Carry) -> Carry:
    def choose(new: Array, old: Array) -> Array:
        return jnp.where(jnp.broadcast_to(index < counts, old.shape), new, old)

    return jax.tree.map(choose, body(carry), carry)


@repeat_each.defjvp
def _repeat_each_jvp(
    body: Callable[[Carry], Carry], usual: int, primals: tuple, tangents: tuple
) -> tuple[Carry, Carry]:
    # A while loop has no reverse mode. Loops of fixed length do, and those not needed are skipped.
    counts, count = primals[0], largest(primals[0])

    def if_due(action: Callable[[Array, Carry], Carry], first: Array, carry: Carry) -> Carry:
        return lax.cond(first < count, partial(checkpointed, action, first), lambda x: x, carry)

    def rounds(
        action: Callable[[Array, Carry], Carry],
        length: int,
        stride: int,
        first: Array,
        carry: Carry,
    ) -> Carry:
        indices = first + stride * jnp.arange(length, dtype=jnp.int32)
        return lax.scan(lambda carry, index: (action(index, carry), None), carry, indices)[0]

    once = partial(_where_due, body, counts)
    eight = partial(rounds, partial(checkpointed, once), 8, 1)

    def usual_rounds(first: Array, carry: Carry) -> Carry:
        if usual > 2 or counts.size == 1:  # Unrolling would cost more compiling than it saves.
            return rounds(once, usual, 1, first, carry)
        for index in range(usual):  # A loop would copy every lane's intermediates into a stack.
            carry = jax.tree.map(stored, once(first + index, carry))
        return carry

    def every_round(carry: Carry) -> Carry:
        carry = if_due(usual_rounds, jnp.int32(0), carry)
        return if_due(partial(rounds, partial(if_due, eight), 8, 8), jnp.int32(usual), carry)

    return jax.jvp(every_round, primals[1:], tangents[1:])
