"""Each filter's own estimate, and the fusion of the two, for all rows at once.

Rows are lanes here: arrays are `(..., rows, lanes)`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxfuse._base import linalg as la
from jaxfuse._base.faults import first_cause
from jaxfuse._base.linalg import Matrix, Scalar, Vector
from jaxfuse._base.loop import Index, repeat
from jaxfuse._base.pickles import storable
from jaxfuse._engine.scan.kalman.backward import Information, extra_noise_for, fuse_sides, pull_back
from jaxfuse._engine.scan.kalman.diffuse import Evidence, Resolved, evidence_of, resolve
from jaxfuse._engine.scan.kalman.update import Belief, in_first_column
from jaxfuse._engine.scan.passes import Forward, keep_for_backward, run_backward, run_forward
from jaxfuse._engine.scan.rows import Rows, rows_to_lanes
from jaxfuse._engine.scan.step import ScalarReadings, noise_of, standing_still
from jaxfuse._engine.scan.tile import Tile


@storable
class Side(NamedTuple):
    """A belief that may still depend on diffuse states, and what is known of those."""

    belief: Belief
    evidence: Evidence | None


class Filtering(NamedTuple):
    predicted: Side
    filtered: Side
    innovations: Side  # Of all the row's readings, given the rows before.
    standardised: Vector  # Of each reading, given all those before it. NaN where there is none.
    used: Bool[Array, "..."]
    forward: Forward


def settled(side: Side) -> Belief:
    """The belief with δ resolved. What is not pinned down yet has infinite variance."""
    if side.evidence is None:
        return side.belief
    return _flagged(resolve(side.belief, side.evidence))


def _flagged(resolved: Resolved) -> Belief:
    mean, cov, unknown, _ = resolved
    infinite = la.diagonal_matrix(jnp.where(unknown, jnp.inf, jnp.zeros_like(la.diagonal(cov))))
    return Belief(mean, jnp.where(unknown[:, None] | unknown[None], infinite, cov))


def states_of(side: Side, count: int) -> Side:
    mean, cov = side.belief
    return side._replace(belief=Belief(mean[:count], cov[:count, :count]))


def filter_forward(tile: Tile) -> Filtering:
    forward = run_forward(tile, lambda taken: taken._replace(earlier=None))
    steps = rows_to_lanes(forward.folded.grid.unfold(forward.kept))
    look = rows_to_lanes(tile.rows.look)
    H, _, feed, _ = look.sensor
    mean, cov = steps.predicted
    value = in_first_column(look.value - la.matvec(feed, look.inputs), mean) - la.matmul(H, mean)
    innovations = Belief(value, la.symmetrise(la.sandwich(H, cov)) + noise_of(look))

    single = steps.innovations._replace(value=la.transpose(steps.innovations.value))
    each = Side(Belief(single.value[None], single.variance[None, None]), None)
    before = after = None
    if forward.unknowns is not None:
        own = evidence_of(single)
        own = own._replace(S=own.S[..., : cov.shape[-1]])
        running = jax.tree.map(_running_sum, own, tile.earlier or jax.tree.map(_no_sum, own))
        before = jax.tree.map(lambda sums: sums[:, :, 0], running)
        after = jax.tree.map(lambda sums: sums[:, :, -1], running)
        each = each._replace(evidence=jax.tree.map(lambda sums: sums[:, :, :-1], running))
    value, variance = (part[0, 0] for part in settled(each))
    counted = single.informative & jnp.isfinite(variance)
    standardised = jnp.where(
        counted, la.quotient(value, jnp.sqrt(jnp.where(counted, variance, 1))), jnp.nan
    )
    sides = Side(steps.predicted, before), Side(steps.filtered, after), Side(innovations, before)
    return Filtering(*sides, standardised, look.used, forward)


def _no_sum(each: Array) -> Array:
    return jnp.zeros_like(each[:, :, 0, 0])


def _running_sum(each: Array, earlier: Array) -> Array:
    """`(a, b, channels, rows, lanes)` to sums before each channel, and after the last."""
    within = jnp.cumsum(jnp.pad(each, [(0, 0), (0, 0), (1, 0), (0, 0), (0, 0)]), 2)
    rows = jnp.pad(jnp.cumsum(within[:, :, -1], 2)[:, :, :-1], [(0, 0), (0, 0), (1, 0), (0, 0)])
    return within + (rows + earlier[:, :, None, : each.shape[-1]])[:, :, None]


class Backward(NamedTuple):
    later: Information  # What the later readings say of x.
    prior: Belief  # Of x at each row, before any reading.
    log_likelihood: Scalar
    fault: Int[Array, "..."]


def filter_backward(tile: Tile) -> Backward:
    states, continuous = tile.layout.states, tile.layout.continuous
    forward = run_forward(tile, keep_for_backward)
    folded, rows, typical = forward.folded, tile.rows, tile.typical
    blind = rows.using(jnp.zeros_like(rows.look.used))._replace(before=None)
    prior = run_forward(tile._replace(rows=blind), lambda taken: taken.filtered).kept

    def report(
        _: Belief, centre: Vector, later: Information, readings: ScalarReadings, row: Rows
    ) -> Information:
        if not continuous:  # y(k) shares w(k) with the future, so it belongs to this side.
            still = standing_still(later.N)
            E = extra_noise_for(later, still, readings, typical)
            later = pull_back(later, still, readings, jnp.where(later.E > 0, later.E, E))
        later = later._replace(g=later.g + la.matvec(later.N, centre))
        return _without_accumulators(later, row, states)

    # A reading that the past had made redundant still counts on this side.
    kept = forward.kept._replace(informative=folded.rows.look.used)
    later, code = run_backward(tile, forward._replace(kept=kept), report)
    prior = states_of(Side(rows_to_lanes(folded.grid.unfold(prior)), None), states).belief
    code = first_cause(forward.tally.fault, code)
    return Backward(rows_to_lanes(later), prior, forward.log_likelihood, code)


def _without_accumulators(later: Information, row: Rows, states: int) -> Information:
    """Integrate z out: it is known to within the error of a reading here, or else not at all."""
    if row.meters is None:
        return later
    reads = row.look.sensor.H[:, states:] != 0
    known = row.meters.read
    variance = jnp.zeros_like(later.E[states:])
    if row.look.variance is not None:
        variance = la.total(jnp.where(reads, row.look.variance[:, None], 0))

    def integrate(j: Index, carry: tuple[Matrix, Vector]) -> tuple[Matrix, Vector]:
        N, g = carry
        column, pivot, more = (
            N[:, states + j],
            N[states + j, states + j],
            variance[j] - later.E[states + j],
        )
        informed = ~la.cancelled(pivot, later.N[states + j, states + j])
        blur = 1 + pivot * more
        weight = jnp.where(
            known[j],
            la.divide(more, blur, ~la.cancelled(blur, jnp.ones_like(blur))),
            la.divide(jnp.ones_like(pivot), pivot, informed),
        )
        gain = column * weight[None]
        return N - la.outer(gain, column), g - gain * g[states + j][None]

    N, g = repeat(len(known), integrate, (later.N, later.g))
    kept = N[:states, :states]
    lost = la.cancelled(la.diagonal(kept), la.diagonal(later.N)[:states])
    return Information(la.pinned(la.symmetrise(kept), lost), g[:states], later.E[:states])


def combine(side: Side, later: Information) -> tuple[Belief, Matrix]:
    """The two-filter estimate, and QΛ: the share of it that comes from the later readings."""
    (mean, P), evidence = side
    (fused, cov), gain = fuse_sides(side.belief, later)
    N, share = later.N, la.matmul(gain, later.N)
    if mean.shape[1] == 1:
        return Belief(fused, cov), share
    # The later readings also tell of δ, as seen through the belief's own covariance.
    Z, common = mean[:, 1:, ..., : cov.shape[-1]], fused[:, 1:, ..., : cov.shape[-1]]
    seen = la.transpose(la.solve(P, later.E, N, Z))
    weighted = la.matmul(seen, N)
    S, b = (
        la.symmetrise(la.matmul(weighted, Z)),
        la.matvec(seen, later.g - la.matvec(N, mean[:, 0])),
    )
    S, b = (S, b[:, None]) if evidence is None else (S + evidence.S, b[:, None] + evidence.b)
    share = resolve(Belief(la.join([share, common], 1), cov), Evidence(S, weighted)).mean
    return _flagged(resolve(Belief(fused, cov), Evidence(S, b))), share


def prior_precision(prior: Belief) -> Matrix:
    """The inverse of the prior's covariance, in the limit where δ is unknown."""
    precision = la.generalised_inverse(prior.cov)
    if prior.mean.shape[1] == 1:
        return precision
    Z = prior.mean[:, 1:, ..., : precision.shape[-1]]
    pulled = la.matmul(precision, Z)
    return precision - la.sandwich(
        pulled, la.generalised_inverse(la.matmul(la.transpose(Z), pulled))
    )
