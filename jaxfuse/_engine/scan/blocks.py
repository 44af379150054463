"""The passes, parallel in time: cut the rows into blocks that run side by side.

Each block is first summed up as a segment, which says how its end depends on its start. Composing
the segments before a block gives its first belief, and composing those after it gives the
information at its end. The ordinary filters then run through all the blocks at once.
"""

from typing import (
    NamedTuple,
)

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxfuse._base import linalg as la
from jaxfuse._base.linalg import Matrix
from jaxfuse._base.loop import scan
from jaxfuse._engine.scan.kalman.backward import Information, Typical, extra_noise
from jaxfuse._engine.scan.kalman.diffuse import Evidence, evidence_of
from jaxfuse._engine.scan.kalman.forward import Tally, empty_tally, forward_step
from jaxfuse._engine.scan.kalman.update import Belief
from jaxfuse._engine.scan.rows import Rows, with_transitions
from jaxfuse._engine.scan.step import unpack
from jaxfuse._engine.scan.sweep import Folded, sweep


class Segment(NamedTuple):
    """If s is `start` plus extra noise E, then s' ~ N(F start + c, W), with information (η, J)."""

    F: Matrix
    c: Matrix
    W: Matrix
    J: Matrix
    eta: Matrix
    E: Matrix


def compose(a: Segment, b: Segment) -> Segment:
    """`a`, then `b`. This is associative."""
    spread = a.W - b.E * la.eye_like(a.W)
    F, W = jnp.split(la.solve(a.W, b.E[:, 0], b.J, la.join([a.F, spread], 1)), 2, 1)
    misfit = b.eta - la.matmul(b.J, a.c)
    # A state whose only noise was the extra noise is known exactly, and is pinned to zero below.
    cov = la.symmetrise(la.sandwich(b.F, W)) + b.W
    return Segment(
        F=la.matmul(b.F, F),
        c=la.matmul(b.F, a.c + la.matmul(la.transpose(W), misfit)) + b.c,
        W=la.pinned(cov, la.cancelled(la.diagonal(cov), la.diagonal(b.W))),
        J=la.symmetrise(la.matmul(la.transpose(F), la.matmul(b.J, a.F))) + a.J,
        eta=la.matmul(la.transpose(F), misfit) + a.eta,
        E=a.E,
    )


def summarise(folded: Folded, typical: Typical) -> tuple[Segment, Tally]:
    """Each block's segment and tally."""
    first, table = lax.stop_gradient((folded.rows, folded.table))
    first = with_transitions(jax.tree.map(lambda leaf: leaf[0, :1], first), table, folded.layout)
    row = jax.tree.map(lambda leaf: leaf[0], first)
    E = extra_noise(unpack(row)[0], typical, _has_exact_readings(folded.rows))
    E = jnp.broadcast_to(E, (len(E), folded.grid.blocks))
    if folded.rows.meters is not None:
        # An accumulator that was just read stays known, in case the next row repeats the reading.
        read = jnp.roll(folded.rows.meters.read[-1, -1], 1, -1)
        E = jnp.where(jnp.pad(read, [(len(E) - len(read), 0), (0, 0)]), 0, E)
    cov = la.diagonal_matrix(E)
    mean = la.join([jnp.zeros_like(E[:, None]), la.eye_like(cov)], 1)

    def step(belief: Belief, row: Rows, _: None) -> tuple[Belief, tuple[Evidence, Tally], None]:
        belief, tally, taken = forward_step(belief, row, typical.noise)
        by_column = taken.innovations._replace(value=la.transpose(taken.innovations.value))
        evidence = Evidence(*(la.total(part, 2) for part in evidence_of(by_column)))
        return belief, (evidence, tally), None

    start = Belief(mean, cov)
    shapes = (Evidence(cov, E[:, None]), empty_tally(start))
    (mean, W), (evidence, tally), _ = sweep(step, start, shapes, folded)
    return Segment(mean[:, 1:], mean[:, :1], W, evidence.S, evidence.b, E[:, None]), tally


def cannot_join(P: Matrix, segments: Segment) -> Bool[Array, "..."]:
    """Whether I + PΛ is singular where a block starts.

    That happens when an exact reading says what earlier blocks knew, and segments cannot compose.
    """
    inverse = la.solve(P, segments.E[:, 0], segments.J, la.eye_like(P))
    return ~(jnp.abs(la.total(la.diagonal(inverse))) < la.epsilon(P) ** -0.4)


def _has_exact_readings(rows: Rows) -> Bool[Array, "..."]:
    used, _, variance, _, sensor = lax.stop_gradient(rows.look)
    pivots, _ = la.eliminate(jnp.moveaxis(sensor.V, (2, 3), (0, 1)))
    noise = jnp.moveaxis(pivots, 0, 2) + (0 if variance is None else variance)
    return (used & (noise <= 0)).any()[None]


def first_beliefs(start: Belief, segments: Segment) -> Belief:
    """The prefixes. The prior is a segment whose F holds the columns of the unknowns."""
    size, columns = start.mean.shape[:2]
    zero = jax.tree.map(lambda leaf: jnp.zeros_like(leaf[..., :1]), segments)
    F = jnp.pad(start.mean[:, 1:], [(0, 0), (0, size - columns + 1), (0, 0)])
    prior = zero._replace(F=F, c=start.mean[:, :1], W=start.cov)
    chain = jax.tree.map(lambda a, b: jnp.concatenate([a, b[..., :-1]], -1), prior, segments)
    prefixes = _accumulate(chain, reverse=False)
    return Belief(jnp.concatenate([prefixes.c, prefixes.F[:, : columns - 1]], 1), prefixes.W)


def last_information(segments: Segment) -> Information:
    """The suffixes: what the blocks after each one say about the state where it ends."""
    chain = jax.tree.map(lambda leaf: jnp.pad(leaf[..., 1:], [(0, 0), (0, 0), (0, 1)]), segments)
    suffixes = _accumulate(chain, reverse=True)
    return Information(suffixes.J, suffixes.eta[:, 0], suffixes.E[:, 0])


def _accumulate(chain: Segment, reverse: bool) -> Segment:
    """An associative scan along the lanes, by doubling.

    Every level has the same shape, so `compose` is compiled once. `lax.associative_scan` compiles
    it twice for each level, which takes ten times as long.
    """
    count = chain.F.shape[-1]
    lanes = jnp.arange(count, dtype=jnp.int32)

    def level(chain: Segment, distance: Array) -> tuple[Segment, None]:
        partners = lanes + distance if reverse else lanes - distance
        exists = ((partners >= 0) & (partners < count))[None, None]
        other = jax.tree.map(lambda x: jnp.where(exists, x[..., partners % count], 0), chain)
        joined = compose(chain, other) if reverse else compose(other, chain)
        return jax.tree.map(lambda new, old: jnp.where(exists, new, old), joined, chain), None

    levels = (count - 1).bit_length()
    return scan(level, chain, 2 ** jnp.arange(levels, dtype=jnp.int32), length=levels)[0]
