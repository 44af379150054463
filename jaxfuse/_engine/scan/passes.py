"""The passes over one tile of paths: forward, then backward with fusion."""

from collections.abc import Callable
from typing import (
    Generic,
    NamedTuple,
)

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxfuse._base import linalg as la
from jaxfuse._base.faults import Cause, earliest, fault, first_cause
from jaxfuse._base.linalg import Matrix, Scalar, Vector
from jaxfuse._base.types import Tree
from jaxfuse._engine.scan import blocks
from jaxfuse._engine.scan.kalman.backward import (
    Information,
    capped,
    extra_noise_for,
    fuse_sides,
    pull_back,
    rebased,
)
from jaxfuse._engine.scan.kalman.diffuse import Resolved, fit_unknowns, substitute, with_unknowns
from jaxfuse._engine.scan.kalman.forward import FilterStep, Tally, empty_tally, forward_step
from jaxfuse._engine.scan.kalman.rounding import disagree, lost_in_fusion
from jaxfuse._engine.scan.kalman.update import Belief, Innovations, in_first_column
from jaxfuse._engine.scan.rows import Rows
from jaxfuse._engine.scan.step import ScalarReadings, unpack
from jaxfuse._engine.scan.sweep import Folded, sweep
from jaxfuse._engine.scan.tile import Tile


class Forward(NamedTuple, Generic[Tree]):
    folded: Folded
    kept: Tree  # Folded, like the rows.
    tally: Tally
    log_likelihood: Scalar  # Infinite while some diffuse state is not pinned down.
    unknowns: Resolved | None
    segments: blocks.Segment | None
    last: Belief  # Of each block.

    @property
    def fault(self) -> Int[Array, " lanes"]:
        """For results that need every diffuse state pinned down."""
        if self.unknowns is None:
            return self.tally.fault
        return first_cause(self.tally.fault, fault(Cause.NOT_PINNED, self.unknowns.unknown.any(0)))


def run_forward(tile: Tile, keep: Callable[[FilterStep], Tree]) -> Forward[Tree]:
    """Filter forward, keeping `keep(taken)` for each row."""
    folded, start, segments, summed = tile.folded(), tile.start, None, None
    diffuse = start.mean.shape[1] > 1
    if folded.grid.blocks > 1:
        segments, summed = blocks.summarise(folded, tile.typical)
        start = blocks.first_beliefs(start, segments)

    def step(
        belief: Belief, row: Rows, _: None
    ) -> tuple[Belief, Tally, tuple[Tree, Innovations | None]]:
        belief, tally, taken = forward_step(belief, row, tile.typical.noise)
        return belief, tally, (keep(taken), taken.innovations if diffuse else None)

    last, tally, (kept, innovations) = sweep(step, start, empty_tally(start), folded)
    if segments is not None and summed is not None:
        # Each block must end where the next one was told to start.
        ends, starts = (
            jax.tree.map(lambda x: x[..., :-1], last),
            jax.tree.map(lambda x: x[..., 1:], start),
        )
        apart = jnp.pad(disagree(ends, starts, tile.typical.variance), (0, 1))
        split = apart | (summed.dropped != tally.dropped)
        split |= blocks.cannot_join(*lax.stop_gradient((start.cov, segments)))
        split = fault(Cause.LAYOUT, split, folded.rows.number[0, 0])
        tally = tally._replace(fault=earliest(tally.fault, split))
    tally = folded.grid.combine(tally)
    tally = tally._replace(fault=first_cause(tile.fault, tally.fault))
    if innovations is None:
        log_likelihood = tally.log_density - tally.squares / 2
        return Forward(folded, kept, tally, log_likelihood, None, segments, last)
    value, variance, informative = folded.grid.unfold(innovations)
    weights = la.divide(jnp.ones_like(variance), variance, informative)
    unknowns, squares = fit_unknowns(value, weights, tile.earlier)
    log_likelihood = tally.log_density - (squares + unknowns.log_determinant) / 2
    log_likelihood = jnp.where(unknowns.unknown.any(0), jnp.inf, log_likelihood)
    tally = tally._replace(squares=squares)
    return Forward(folded, kept, tally, log_likelihood, unknowns, segments, last)


class Kept(NamedTuple):
    """What the backward pass needs of the forward one, at each row."""

    belief: Belief
    informative: Bool[Array, "..."]
    earlier_mean: Matrix
    earlier_variances: Vector


def keep_for_backward(taken: FilterStep) -> Kept:
    mean, cov = taken.earlier
    return Kept(taken.filtered, taken.innovations.informative, mean, la.diagonal(cov))


def run_backward(
    tile: Tile,
    forward: Forward[Kept],
    report: Callable[[Belief, Vector, Information, ScalarReadings, Rows], Tree],
) -> tuple[Tree, Int[Array, " lanes"]]:
    """Filter backward, and give `report(belief, centre, later, readings, row)` for each row.

    `forward` has kept a `Kept` for each row. `later` leaves the row's own readings out.
    It and `readings` are about s - `centre`, the distance from the filtered mean. About s itself,
    the rounding of a large level would add up over the rows.
    """
    folded, (size, _, lanes) = forward.folded, tile.start.mean.shape
    lanes, common = (max(x, folded.grid.blocks) for x in (lanes, tile.start.cov.shape[-1]))
    dtype, typical = tile.start.cov.dtype, tile.typical
    zeros = lambda *shape: jnp.zeros(shape, dtype)  # noqa: E731

    def centre_of(mean: Matrix) -> Vector:
        return lax.stop_gradient(with_unknowns(mean, forward.unknowns)[:, 0])

    if forward.segments is None:
        last = Information(zeros(size, size, common), zeros(size, lanes), zeros(size, common))
    else:
        last = blocks.last_information(forward.segments)
        last = rebased(last, capped(last.E, la.diagonal(forward.last.cov)))
        last = last._replace(g=last.g - la.matvec(last.N, centre_of(forward.last.mean)))

    def step(later: Information, row: Rows, kept: Kept) -> tuple[Information, Array, Tree]:
        belief, informative, earlier_mean, variances = kept
        (move, readings), centre = unpack(row), centre_of(belief.mean)
        move = move._replace(c=(la.matvec(move.F, centre_of(earlier_mean)) - centre) + move.c)
        readings = ScalarReadings(
            jnp.where(informative[:, None], readings.H, 0),
            readings.value - la.matvec(readings.H, centre),
            jnp.where(informative, readings.variance, 1),
        )
        result = report(belief, centre, later, readings, row)
        finite = jnp.isfinite(sum(map(_checksum, jax.tree.leaves(lax.stop_gradient(result)))))
        E = capped(extra_noise_for(later, move, readings, typical), variances)
        lost = lost_in_fusion(belief.cov, later.N, later.E, typical.noise)
        code = earliest(
            fault(Cause.OVERFLOW, ~finite, row.number), fault(Cause.PRECISION, lost, row.number)
        )
        return pull_back(later, move, readings, E), code, result

    _, code, results = sweep(
        step, last, jnp.zeros(lanes, jnp.int32), folded, forward.kept, reverse=True
    )
    return folded.grid.unfold(results), folded.grid.combine(code)


def _checksum(array: Array) -> Array:
    return la.total(array.reshape(-1, array.shape[-1]))


def run_both(
    tile: Tile, report: Callable[[Belief, Rows], Tree]
) -> tuple[Tree, Scalar, Int[Array, " lanes"]]:
    """`report(smoothed belief, row)` for each row, the log-likelihood and the fault."""
    forward = run_forward(tile, keep_for_backward)

    def fused(
        belief: Belief, centre: Vector, later: Information, _: ScalarReadings, row: Rows
    ) -> Tree:
        shift = in_first_column(centre, belief.mean)
        mean, cov = fuse_sides(belief._replace(mean=belief.mean - shift), later)[0]
        smoothed, unknowns = Belief(mean + shift, cov), forward.unknowns
        return report(smoothed if unknowns is None else substitute(smoothed, unknowns), row)

    results, code = run_backward(tile, forward, fused)
    return results, forward.log_likelihood, first_cause(forward.fault, code)
