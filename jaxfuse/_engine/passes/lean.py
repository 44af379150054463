"""The lean passes over one tile of paths: forward, then backward with the same gains.

A backward pass needs the forward one's belief at every row. If those fit in little memory they are
kept. Otherwise the rows are cut into chunks, only the belief at the start of each is kept, and a
chunk is filtered again just before the backward pass crosses it.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxfuse._base import linalg as la
from jaxfuse._base.binary import Product, log
from jaxfuse._base.faults import Cause, fault
from jaxfuse._base.linalg import Matrix, Scalar, Vector
from jaxfuse._base.loop import Carry, Row, checkpointed, scan, scan_broadcast, scan_in_place
from jaxfuse._base.types import Tree
from jaxfuse._base.xla.kernel import as_kernel
from jaxfuse._engine.kalman import lean as formulas
from jaxfuse._engine.kalman.diffuse import (
    Evidence,
    Resolved,
    fit_unknowns,
    spread_of,
    with_unknowns,
)
from jaxfuse._engine.kalman.forward import Tally
from jaxfuse._engine.kalman.forward import Visit as FilterVisit
from jaxfuse._engine.kalman.lean import Adjoint, Doubt, Gains, Wanted
from jaxfuse._engine.kalman.update import Belief, Innovations, in_first_column
from jaxfuse._engine.passes.routes import Options
from jaxfuse._engine.passes.sweep import Grid, cut_rows
from jaxfuse._engine.rows.rows import Rows, Table
from jaxfuse._engine.rows.stage import (
    Equations,
    Pattern,
    Residue,
    Stage,
    collapsed,
    equations_of,
    stage_of,
)

KEPT_ENTRIES = 2**21  # Up to this many numbers are kept between the passes.
CHUNK_ENTRIES = 2**16  # What a chunk keeps, so that it stays in the cache.
SHORTEST_CHUNK = 32  # This bounds the memory of the beliefs at which chunks start.


class Spec(NamedTuple):
    """What the passes are to do. It is known before compiling."""

    states: int
    linear: bool  # Whether inputs are linear between rows.
    pattern: Pattern
    wanted: Wanted | None  # None asks for the likelihood alone.
    adjoints: bool = False  # Whether to return r and u too, which derivatives need.
    traced_back: bool = False  # Whether JAX will differentiate the passes themselves.


class Forcing(NamedTuple):
    """Terms that take the place of each row's c and value, and a push on the state."""

    c: Vector
    value: Vector
    push: Vector


class Source(NamedTuple):
    """Every array that the passes read."""

    rows: Rows
    table: Table
    start: Belief
    forcing: Forcing | None = None
    push: Matrix | None = None  # On the diffuse states.


Chunk: TypeAlias = tuple[Rows, Forcing | None]
Stages: TypeAlias = Callable[[Chunk], tuple[Stage, Residue | None]]
Keep: TypeAlias = Literal["earlier", "own"]  # The filtered belief at the row before, or at the row.


class Visit(NamedTuple):
    belief: Belief
    gains: Gains


class Filtered(NamedTuple):
    """What the forward pass found."""

    kept: Visit | Belief  # For each chunk: its rows' visits if it is the only one, or its start.
    last: Belief
    log_likelihood: Scalar
    unknowns: Resolved | None
    doubt: Doubt


class Stationary(NamedTuple):
    """The smoothed means, with the adjoints that make the joint log-density stationary there."""

    mean: Float[Array, "..."]
    r: Float[Array, "..."] | None
    u: Float[Array, "..."] | None
    delta: Float[Array, "..."] | None


class Outcome(NamedTuple):
    point: Stationary | None
    spread: Float[Array, "..."] | None
    log_likelihood: Scalar
    doubt: Doubt


def grid_for(spec: Spec, source: Source, backward: bool) -> Grid:
    rows, (size, columns, lanes) = source.rows, source.start.mean.shape
    count, channels = len(rows.moves), 0 if spec.pattern.collapse else rows.look.used.shape[1]
    entries = (size + channels) * (size * source.start.cov.shape[-1] + columns * lanes)
    constant = rows.transition is not None and len(rows.transition.F) == 1
    constant &= rows.meters is None and (rows.before is None or spec.pattern.collapse)
    # Covariances are written over the forward pass's own, so keeping those takes no more memory.
    free = constant and (spec.wanted == "covariances" or not (backward or spec.pattern.collapse))
    if spec.traced_back or rows.transition is None:
        # What JAX stores for a gradient, or the work of making transitions, takes the room.
        budget = CHUNK_ENTRIES // 8
    elif free or count * entries <= KEPT_ENTRIES:
        return cut_rows(count, 1, count)
    else:
        budget = CHUNK_ENTRIES
    return cut_rows(count, 1, max(budget // entries, SHORTEST_CHUNK))


def staged(
    spec: Spec, table: Table, chunk: Chunk, equations: Equations | None = None
) -> tuple[Stage, Residue | None]:
    """A chunk's rows as the formulas take them. Give `equations` if they are made already."""
    (rows, forcing), residue = chunk, None
    if spec.pattern.collapse:
        rows, residue = collapsed(rows)
    equations = equations or equations_of(rows, table, spec.linear)
    stage = stage_of(equations, rows, spec.states, spec.pattern.band)
    if forcing is not None:
        equations = equations._replace(c=forcing.c, value=forcing.value)
        stage = stage._replace(equations=equations, push=forcing.push)
    return stage._replace(information=residue and residue.information), residue


def stages_of(spec: Spec, source: Source, grid: Grid) -> Stages:
    """What stages a chunk. An only chunk is staged here, once for both passes."""
    if grid.chunks > 1:
        return partial(staged, spec, source.table)
    only = staged(spec, source.table, (source.rows, source.forcing))
    return lambda _: only


def if_read(stage: Stage, function: Callable[[], Tree], otherwise: Callable[[], Tree]) -> Tree:
    """Skip the work of a row that has no reading."""
    return lax.cond(stage.used.any(), function, otherwise)


def if_moving(stage: Stage, moved: Tree, still: Tree) -> Tree:
    def choose(a: Array, b: Array) -> Array:
        return jnp.where(stage.moves[(None,) * (a.ndim - 1)], a, b)

    return jax.tree.map(choose, moved, still)


def filter_row(
    belief: Belief, stage: Stage, wanted: Wanted | None
) -> tuple[Belief, Belief, Gains, Doubt]:
    """The belief before and after a row's readings, their gains, and the doubt."""
    predicted = if_moving(stage, formulas.predict(belief, stage), belief)
    skip = partial(formulas.no_update, predicted, len(stage.used))
    return predicted, *if_read(stage, partial(formulas.update, predicted, stage, wanted), skip)


def forward_row(belief: Belief, row: Rows, options: Options) -> tuple[Belief, Tally, FilterVisit]:
    """`filter_row` in the place of the careful `forward_step`, for the filter on its own."""
    rows, layout = jax.tree.map(lambda leaf: leaf[None], row), options.layout
    stage = stage_of(
        equations_of(rows, None, layout.linear), rows, layout.states, options.pattern.band
    )
    stage = jax.tree.map(lambda leaf: leaf[0], stage)
    predicted, filtered, (_, weight, _, value), doubt = filter_row(belief, stage, "covariances")
    filtered, read = filtered._replace(cov=la.symmetrise(filtered.cov)), weight > 0
    innovations = Innovations(
        value, la.quotient(jnp.ones_like(weight), jnp.where(read, weight, 1)), read
    )
    log_density = -la.total(jnp.where(read, log(2 * math.pi * innovations.variance), 0)) / 2
    squares = la.dot(weight * value[:, 0], value[:, 0])
    doubt = doubt | ~jnp.isfinite(
        squares + la.total(filtered.mean[:, 0] + la.diagonal(filtered.cov))
    )
    tally = Tally(log_density, squares, jnp.zeros_like(log_density), fault(Cause.LAYOUT, doubt))
    return filtered, tally, FilterVisit(belief, predicted, filtered, innovations)


class Progress(NamedTuple):
    """What the forward pass carries from row to row."""

    belief: Belief
    weights: Product  # Of all the readings' weights, each over 2π. One logarithm then serves all.
    exponent: Scalar  # Of the density. It has no squares in it while they depend on diffuse states.
    lost: Scalar  # What rounding dropped from that sum, as in Kahan's summation.
    doubt: Doubt

    @classmethod
    def starting(cls, belief: Belief) -> "Progress":
        zero = jnp.zeros_like(belief.mean[0, 0])
        return cls(belief, Product.empty(belief.cov[0, 0]), zero, zero, jnp.zeros(len(zero), bool))

    def adding(self, exponent: Scalar, doubt: Doubt) -> "Progress":
        more = exponent - self.lost
        total = self.exponent + more
        lost = total - self.exponent - more
        return self._replace(exponent=total, lost=lost, doubt=self.doubt | doubt)


class Sighting(NamedTuple):
    """What a row says of the diffuse states."""

    innovation: Matrix
    weight: Vector
    push: Vector | None


def _filter_chunk(
    spec: Spec, progress: Progress, stage: Stage, length: int, keep: Keep | None, count: bool
) -> tuple[Progress, tuple[Visit | None, Sighting | None]]:
    """Filter a chunk's rows. Unless it is to `count`, only the belief makes progress."""
    diffuse = progress.belief.mean.shape[1] > 1

    def step(progress: Progress, stage: Stage) -> tuple[Progress, object]:
        earlier, push = progress.belief, None
        _, (mean, P), gains, doubt = filter_row(earlier, stage, spec.wanted)
        if stage.push is not None:
            push = la.matvec(la.transpose(mean[:, 1:]), stage.push) if diffuse else None
            mean = mean + in_first_column(la.matvec(P, stage.push), mean)
        progress = progress._replace(belief=Belief(mean, P))
        if count:
            weight, zero = gains.weight, jnp.zeros_like(progress.lost)
            exponent = (
                zero
                if diffuse
                else -la.dot(weight * gains.innovation[:, 0], gains.innovation[:, 0]) / 2
            )
            weights = progress.weights.times(jnp.where(weight > 0, weight / (2 * math.pi), 1))
            progress = progress._replace(weights=weights).adding(exponent, doubt)
        visit = keep and Visit(earlier if keep == "earlier" else progress.belief, gains)
        sighting = Sighting(gains.innovation, gains.weight, push) if diffuse and count else None
        return progress, (visit, sighting)

    return scan(step, progress, stage, length=length)


def run_forward(
    spec: Spec, source: Source, grid: Grid, stages: Stages, keep: Keep | None
) -> Filtered:
    """Filter all the rows. `keep` says which belief a backward pass will want at each."""
    whole = grid.chunks == 1

    def one_chunk(progress: Progress, chunk: Chunk) -> tuple[Progress, object]:
        (stage, residue), first = stages(chunk), progress.belief
        own = keep if whole else None
        progress, (visits, seen) = _filter_chunk(spec, progress, stage, grid.length, own, True)
        if residue is not None:
            progress = progress.adding(residue.log_density, residue.doubt)
        return progress, (keep and (visits if whole else first), seen)

    chunks = grid.fold((source.rows, source.forcing))
    end, (kept, seen) = over_chunks(spec, one_chunk, Progress.starting(source.start), chunks, grid)
    last, doubt, unknowns = end.belief, end.doubt, None
    log_likelihood = end.weights.log() / 2 + end.exponent
    if seen is not None:
        (innovation, weight, push), tilt = grid.unfold(seen), None
        if source.push is not None:
            tilt = Evidence(jnp.zeros_like(weight[:1, :1]), source.push + push.sum(0)[:, None])
        unknowns, squares = fit_unknowns(innovation, weight, tilt)
        log_likelihood = log_likelihood - (squares + unknowns.log_determinant) / 2
        doubt = doubt | unknowns.unknown.any(0)
    size = log_likelihood + la.total(last.mean[:, 0] + la.diagonal(last.cov))
    return Filtered(kept, last, log_likelihood, unknowns, doubt | ~jnp.isfinite(size))


def over_chunks(
    spec: Spec,
    function: Callable[[Carry, Row], tuple[Carry, Tree]],
    carry: Carry,
    chunks: Row,
    grid: Grid,
    reverse: bool = False,
) -> tuple[Carry, Tree]:
    """Scan over folded chunks. Under `grad`, each is computed again and not stored."""
    body = partial(checkpointed, function) if spec.traced_back and grid.chunks > 1 else function
    return scan_broadcast(body, carry, chunks, length=grid.chunks, reverse=reverse)


def recall(spec: Spec, kept: Visit | Belief, stage: Stage, length: int, keep: Keep) -> Visit:
    """The visits of one chunk's rows, from what the forward pass kept for it."""
    if isinstance(kept, Visit):
        return kept
    visits = _filter_chunk(spec, Progress.starting(kept), stage, length, keep, False)[1][0]
    assert visits is not None
    return visits


def back_across_row(later: Adjoint, stage: Stage, gains: Gains) -> tuple[Adjoint, Matrix, Adjoint]:
    """The adjoint before a row's readings, their u, and the adjoint before the step to the row."""
    here, u = if_read(
        stage,
        partial(formulas.across_readings, later, stage, gains),
        lambda: (later, jnp.zeros_like(gains.innovation)),
    )
    return here, u, if_moving(stage, formulas.across_step(here, stage), here)


def run_passes(spec: Spec, source: Source) -> Outcome:
    grid = grid_for(spec, source, spec.wanted is not None)
    passes = partial(_passes, spec, source, grid, stages_of(spec, source, grid))
    # In one kernel, the backward pass can write over the arrays of the forward one.
    return passes() if spec.traced_back else as_kernel(passes)


def _passes(spec: Spec, source: Source, grid: Grid, stages: Stages) -> Outcome:
    forward = run_forward(spec, source, grid, stages, spec.wanted and "own")
    if spec.wanted is None:
        return Outcome(None, None, forward.log_likelihood, forward.doubt)
    unknowns, (mean, P) = forward.unknowns, forward.last
    step = partial(_smooth_row, spec, unknowns)

    def one_chunk(carry: Carry, item: tuple[Chunk, Visit | Belief]) -> tuple[Carry, object]:
        stage = stages(item[0])[0]
        belief, gains = recall(spec, item[1], stage, grid.length, "own")
        loop = scan if spec.traced_back else scan_in_place
        rows = ((stage, gains), belief)
        return loop(step, carry, rows, length=grid.length, reverse=True)

    means_only = spec.wanted == "means"
    nothing = jnp.zeros_like(mean[:, :1] if means_only else mean)
    start = (
        Adjoint(nothing, None if means_only else jnp.zeros_like(P)),
        jnp.zeros_like(P[0, 0], bool),
    )
    chunks = (grid.fold((source.rows, source.forcing)), forward.kept)
    (first, doubt), results = over_chunks(spec, one_chunk, start, chunks, grid, reverse=True)
    mean, spread, r, u = grid.unfold(results)
    doubt = forward.doubt | doubt | ~jnp.isfinite(la.total(first.r[:, 0]))
    delta = unknowns.mean if unknowns is not None and spec.adjoints else None
    return Outcome(Stationary(mean[:, :, 0], r, u, delta), spread, forward.log_likelihood, doubt)


def _smooth_row(
    spec: Spec,
    unknowns: Resolved | None,
    carry: tuple[Adjoint, Doubt],
    row: tuple[tuple[Stage, Gains], Belief],
) -> tuple[tuple[Adjoint, Doubt], object]:
    (later, doubt), ((stage, gains), (mean, P)), n = carry, row, spec.states

    settled, spread = partial(with_unknowns, unknowns=unknowns), None
    if later.N is None:
        gains = gains._replace(innovation=settled(gains.innovation))
    elif spec.wanted == "covariances":
        spread, lost = formulas.smoothed_cov(P, later.N)
        if unknowns is not None:
            spread = spread + spread_of(mean[:, 1:] + la.matmul(P, later.r[:, 1:]), unknowns, P)
        spread, doubt = spread[:n, :n], doubt | lost
    else:
        spread, lost = formulas.smoothed_variances(Belief(mean, P), later, stage.view, unknowns)
        doubt = doubt | lost
    smoothed = settled(mean) + la.matmul(P, settled(later.r))
    if stage.push is not None:
        later = later._replace(r=later.r + stage.push[:, None])
    here, u, earlier = back_across_row(later, stage, gains)
    adjoints = (settled(here.r)[:, 0], settled(u)[:, 0]) if spec.adjoints else (None, None)
    return (earlier, doubt), (smoothed, spread, *adjoints)
