"""The lean passes over one tile of paths: forward, then backward with the same gains.

A backward pass needs the forward one's belief at every row. If those fit in little memory they are
kept. Otherwise the rows are cut into chunks, only the belief at the start of each is kept, and a
chunk is filtered again just before the backward pass crosses it.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxfuse._base import linalg as la
from jaxfuse._base.binary import log
from jaxfuse._base.faults import Cause, fault
from jaxfuse._base.linalg import Matrix, Scalar, Vector, too_coarse
from jaxfuse._base.loop import checkpointed, scan, scan_broadcast, scan_in_place
from jaxfuse._base.types import Tree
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
from jaxfuse._engine.kalman.lean import Adjoint, Doubt, Gains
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

Carry = TypeVar("Carry")

# What is wanted besides the means: nothing, the covariance of x, or the variances of a `View`.
Wanted: TypeAlias = Literal["means", "covariances", "variances"]

KEPT_ENTRIES = 2**21  # Up to this many numbers are kept between the passes.
CHUNK_ENTRIES = 2**16  # What a chunk keeps, so that it stays in the cache.
SHORTEST_CHUNK = 32  # This bounds the memory of the beliefs at which chunks start.


class Spec(NamedTuple):
    """What the passes are to do. It is known before compiling."""

    states: int
    linear: bool  # Whether inputs are linear between rows.
    pattern: Pattern
    products: bool  # See `compiler_options`.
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


class Visit(NamedTuple):
    belief: Belief
    gains: Gains


class Filtered(NamedTuple):
    """What the forward pass found."""

    grid: Grid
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
    free = constant and (not backward or spec.wanted == "covariances")
    if spec.traced_back:
        return cut_rows(count, 1, max(CHUNK_ENTRIES // (8 * entries), SHORTEST_CHUNK))
    if free and backward or (rows.transition is not None and count * entries <= KEPT_ENTRIES):
        return cut_rows(count, 1, count)
    return cut_rows(count, 1, max(CHUNK_ENTRIES // entries, SHORTEST_CHUNK))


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


def if_read(stage: Stage, function: Callable[[], Tree], otherwise: Callable[[], Tree]) -> Tree:
    """Skip the work of a row that has no reading."""
    return lax.cond(stage.used.any(), function, otherwise)


def if_moving(stage: Stage, moved: Tree, still: Tree) -> Tree:
    def choose(a: Array, b: Array) -> Array:
        return jnp.where(stage.moves[(None,) * (a.ndim - 1)], a, b)

    return jax.tree.map(choose, moved, still)


def filter_row(belief: Belief, stage: Stage, strict: bool) -> tuple[Belief, Belief, Gains, Doubt]:
    """The belief before and after a row's readings, their gains, and the doubt."""
    predicted = if_moving(stage, formulas.predict(belief, stage), belief)
    skip = partial(formulas.no_update, predicted, len(stage.used))
    return predicted, *if_read(stage, partial(formulas.update, predicted, stage, strict), skip)


def forward_row(belief: Belief, row: Rows, options: Options) -> tuple[Belief, Tally, FilterVisit]:
    """`filter_row` in the place of the careful `forward_step`, for the filter on its own."""
    rows, layout = jax.tree.map(lambda leaf: leaf[None], row), options.layout
    stage = stage_of(
        equations_of(rows, None, layout.linear), rows, layout.states, options.pattern.band
    )
    stage = jax.tree.map(lambda leaf: leaf[0], stage)
    predicted, filtered, (_, weight, _, value), doubt = filter_row(belief, stage, True)
    read = weight > 0
    innovations = Innovations(value, 1 / jnp.where(read, weight, 1), read)
    log_density, squares = la.total(_log_density(weight)), la.total(weight * value[:, 0] ** 2)
    doubt = doubt | too_coarse(row.look.value, weight).any(0)
    doubt = doubt | ~jnp.isfinite(
        squares + la.total(filtered.mean[:, 0] + la.diagonal(filtered.cov))
    )
    tally = Tally(log_density, squares, jnp.zeros_like(log_density), fault(Cause.LAYOUT, doubt))
    return filtered, tally, FilterVisit(belief, predicted, filtered, innovations)


def _log_density(weight: Float[Array, "..."]) -> Float[Array, "..."]:
    """Of an innovation of zero. One that has no weight adds nothing."""
    return jnp.where(weight > 0, log(jnp.where(weight > 0, weight, 1) / (2 * math.pi)) / 2, 0)


def _filter_chunk(
    spec: Spec, belief: Belief, stage: Stage, length: int, keep: Literal["earlier", "own"] | None
) -> tuple[Belief, Doubt, Visit, Matrix | None]:
    """The last belief, the doubt, each row's visit, and what each row's push says of δ."""

    def step(carry: tuple[Belief, Doubt], stage: Stage) -> tuple[tuple[Belief, Doubt], object]:
        strict = spec.wanted in ("covariances", "variances")
        _, (mean, P), gains, doubt = filter_row(carry[0], stage, strict)
        pushed = None
        if stage.push is not None:
            pushed = la.matvec(la.transpose(mean[:, 1:]), stage.push) if mean.shape[1] > 1 else None
            mean = mean + in_first_column(la.matvec(P, stage.push), mean)
        belief = Belief(mean, P)
        if keep is None:
            visit = (None, (None, gains.weight, None, gains.innovation))
        else:
            visit = (carry[0] if keep == "earlier" else belief, gains)
        return (belief, carry[1] | doubt), (Visit(visit[0], Gains(*visit[1])), pushed)  # pyright: ignore[reportArgumentType]

    start = (belief, jnp.zeros(belief.cov.shape[-1], bool))
    (last, doubt), (visits, pushed) = scan(
        step, start, stage, length=length, products=spec.products
    )
    return last, doubt, visits, pushed


def run_forward(spec: Spec, source: Source, keep: Literal["earlier", "own"] | None) -> Filtered:
    """Filter all the rows. `keep` says which belief a backward pass will want at each."""
    grid = grid_for(spec, source, keep is not None)
    whole, diffuse = grid.chunks == 1, source.start.mean.shape[1] > 1

    def one_chunk(belief: Belief, chunk: Chunk) -> tuple[Belief, object]:
        stage, residue = staged(spec, source.table, chunk)
        last, doubt, visits, pushed = _filter_chunk(
            spec, belief, stage, grid.length, keep if whole else None
        )
        _, weight, _, innovation = visits.gains
        total = _log_density(weight) - (0 if diffuse else weight * innovation[:, :, 0] ** 2 / 2)
        total = total.sum((0, 1))
        if residue is None:
            doubt = doubt | too_coarse(chunk[0].look.value, weight).any((0, 1))
        else:
            total, doubt = total + residue.log_density, doubt | residue.doubt
        kept = None if keep is None else visits if whole else belief
        return last, (kept, total, doubt, (innovation, weight, pushed) if diffuse else None)

    chunks = grid.fold((source.rows, source.forcing))
    last, (kept, totals, doubts, each) = over_chunks(spec, one_chunk, source.start, chunks, grid)
    log_likelihood, doubt, unknowns = totals.sum(0), doubts.any(0), None
    if diffuse:
        innovation, weight, pushed = grid.unfold(each)
        tilt = None
        if source.push is not None:
            tilt = Evidence(jnp.zeros_like(weight[:1, :1]), source.push + pushed.sum(0)[:, None])
        unknowns, squares = fit_unknowns(innovation, weight, tilt)
        log_likelihood = log_likelihood - (squares + unknowns.log_determinant) / 2
        doubt = doubt | unknowns.unknown.any(0)
    size = log_likelihood + la.total(last.mean[:, 0] + la.diagonal(last.cov))
    return Filtered(grid, kept, last, log_likelihood, unknowns, doubt | ~jnp.isfinite(size))


def over_chunks(
    spec: Spec,
    function: Callable[[Carry, Tree], tuple[Carry, object]],
    carry: Carry,
    chunks: Tree,
    grid: Grid,
    reverse: bool = False,
) -> tuple[Carry, tuple]:
    """Scan over folded chunks. Under `grad`, each is computed again and not stored."""
    body = partial(checkpointed, function) if spec.traced_back and grid.chunks > 1 else function
    return scan_broadcast(body, carry, chunks, length=grid.chunks, reverse=reverse)


def recall(
    spec: Spec, kept: Visit | Belief, stage: Stage, grid: Grid, keep: Literal["earlier", "own"]
) -> Visit:
    """The visits of one chunk's rows, from what the forward pass kept for it."""
    return (
        kept if isinstance(kept, Visit) else _filter_chunk(spec, kept, stage, grid.length, keep)[2]
    )


def back_across_row(later: Adjoint, stage: Stage, gains: Gains) -> tuple[Adjoint, Matrix, Adjoint]:
    """The adjoint before a row's readings, their u, and the adjoint before the step to the row."""
    here, u = if_read(
        stage,
        partial(formulas.across_readings, later, stage, gains),
        lambda: (later, jnp.zeros_like(gains.innovation)),
    )
    return here, u, if_moving(stage, formulas.across_step(here, stage), here)


def run_passes(spec: Spec, source: Source) -> Outcome:
    forward = run_forward(spec, source, None if spec.wanted is None else "own")
    if spec.wanted is None:
        return Outcome(None, None, forward.log_likelihood, forward.doubt)
    grid, unknowns, (mean, P) = forward.grid, forward.unknowns, forward.last
    step = partial(_smooth_row, spec, unknowns)

    def one_chunk(carry: Carry, item: tuple[Chunk, Visit | Belief]) -> tuple[Carry, object]:
        stage = staged(spec, source.table, item[0])[0]
        belief, gains = recall(spec, item[1], stage, grid, "own")
        loop = scan if spec.traced_back else scan_in_place
        rows = ((stage, gains), belief)
        return loop(step, carry, rows, length=grid.length, reverse=True, products=spec.products)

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
