"""Scan over rows in chunks, so that transitions and gradients need memory for one chunk only."""

from collections.abc import Callable
from typing import (
    NamedTuple,
    TypeVar,
)

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfuse._base.faults import NONE
from jaxfuse._base.loop import Carry, Item, checkpointed, scan
from jaxfuse._base.types import Tree
from jaxfuse._engine.problem import Layout
from jaxfuse._engine.scan.rows import Rows, StepTable, with_transitions

Sums = TypeVar("Sums")

CACHED_ENTRIES = 2**12  # Matrix entries in a chunk's transitions: they stay in the cache.


class Grid(NamedTuple):
    """Rows cut into `blocks` that run as lanes, each of `chunks` pieces of `length` rows."""

    rows: int
    blocks: int
    chunks: int
    length: int

    def fold(self, tree: Tree) -> Tree:
        """`(rows, ..., lanes)` to `(chunks, length, ..., lanes or blocks)`, padded with zeros."""

        def fold(leaf: Array) -> Array:
            if len(leaf) == 1 and self.rows > 1:
                return leaf[None]
            padding = self.blocks * self.chunks * self.length - self.rows
            leaf = jnp.pad(leaf, [(0, padding)] + [(0, 0)] * (leaf.ndim - 1))
            if self.blocks == 1:
                return leaf.reshape(self.chunks, self.length, *leaf.shape[1:])
            leaf = leaf.reshape(self.blocks, self.chunks, self.length, *leaf.shape[1:-1])
            return jnp.moveaxis(leaf, 0, -1)

        return jax.tree.map(fold, tree)

    def unfold(self, tree: Tree) -> Tree:
        def unfold(leaf: Array) -> Array:
            if leaf.shape[:2] != (self.chunks, self.length) or leaf.shape[-1] < self.blocks:
                return leaf[0]  # It holds for all rows.
            if self.blocks > 1:
                leaf = jnp.moveaxis(leaf, -1, 0)[..., None]
                leaf = leaf.reshape(self.blocks * self.chunks, *leaf.shape[2:])
            return leaf.reshape(len(leaf) * self.length, *leaf.shape[2:])[: self.rows]

        return jax.tree.map(unfold, tree)

    def combine(self, tally: Tree) -> Tree:
        """Merge the tallies of the blocks, which belong to one path."""
        return (
            tally if self.blocks == 1 else jax.tree.map(lambda x: _merge(x, -1)[..., None], tally)
        )


def make_grid(rows: int, blocks: int, lanes: int, size: int, constant: bool) -> Grid:
    fitting = CACHED_ENTRIES // (lanes * size**2)
    # With nothing to discretise, only what a gradient stores has to stay in the cache.
    return cut_rows(rows, blocks, min(max(8 * fitting, 32), 1024) if constant else max(fitting, 16))


def cut_rows(rows: int, blocks: int, longest: int) -> Grid:
    """A grid whose chunks have at most `longest` rows."""
    span = -(-rows // blocks)
    fewest = -(-span // longest)
    # Chunks that divide the rows save padding them, and copying the results to cut that off.
    chunks = next((count for count in range(fewest, 2 * fewest) if span % count == 0), fewest)
    return Grid(rows, blocks, chunks, -(-span // chunks))


class Folded(NamedTuple):
    """Folded rows, ready to be swept."""

    rows: Rows
    table: StepTable
    grid: Grid
    layout: Layout


def sweep(
    step: Callable[[Carry, Rows, Item], tuple[Carry, Sums, Tree]],
    carry: Carry,
    tally: Sums,
    folded: Folded,
    stored: Item = None,
    *,
    reverse: bool = False,
) -> tuple[Carry, Sums, Tree]:
    """Apply `step(carry, row, stored) -> (carry, tally, output)` to every row.

    `tally` gives the shapes of what is totted up: floats add, and faults keep the earliest.
    Each chunk starts its sums afresh, which keeps a million rows from drifting in float32.
    """

    def one_row(
        state: tuple[Carry, Sums], item: tuple[Rows, Item]
    ) -> tuple[tuple[Carry, Sums], Tree]:
        carry, counted, output = step(state[0], *item)
        carry = jax.tree.map(lambda new, old: jnp.broadcast_to(new, old.shape), carry, state[0])
        if folded.grid.blocks > 1:
            lanes = (folded.grid.blocks,)
            output = jax.tree.map(
                lambda leaf: jnp.broadcast_to(leaf, leaf.shape[:-1] + lanes), output
            )
        return (carry, jax.tree.map(_add, state[1], counted)), output

    def one_chunk(carry: Carry, item: tuple[Rows, Item]) -> tuple[Carry, tuple[Sums, Tree]]:
        item = (with_transitions(item[0], folded.table, folded.layout), item[1])
        start = (carry, jax.tree.map(_nothing, tally))
        (carry, counted), outputs = scan(
            one_row, start, item, length=folded.grid.length, reverse=reverse
        )
        return carry, (counted, outputs)

    def recomputed(carry: Carry, item: tuple[Rows, Item]) -> tuple[Carry, tuple[Sums, Tree]]:
        return checkpointed(one_chunk, carry, item)

    chunk = one_chunk if folded.rows.transition is not None else recomputed
    carry, (counted, outputs) = scan(
        chunk, carry, (folded.rows, stored), length=folded.grid.chunks, reverse=reverse
    )
    return carry, jax.tree.map(lambda leaf: _merge(leaf, 0), counted), outputs


def _is_fault(leaf: Array) -> bool:
    return leaf.dtype == jnp.int32


def _nothing(leaf: Array) -> Array:
    return jnp.full_like(leaf, NONE if _is_fault(leaf) else 0)


def _add(so_far: Array, more: Array) -> Array:
    return jnp.minimum(so_far, more) if _is_fault(so_far) else so_far + more


def _merge(leaf: Array, axis: int) -> Array:
    return leaf.min(axis) if _is_fault(leaf) else leaf.sum(axis)
