"""The passes over one tile of paths: forward, then backward with fusion."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from jaxfuse._base import linalg as la
from jaxfuse._base.faults import Cause, earliest, fault, first_cause
from jaxfuse._base.linalg import Scalar, Vector
from jaxfuse._base.loop import largest
from jaxfuse._engine.kalman.backward import (
    Information,
    capped,
    extra_noise_for,
    fuse,
    pull_back,
    rebased,
)
from jaxfuse._engine.kalman.diffuse import Resolved, estimate_unknowns, evidence_of, substitute
from jaxfuse._engine.kalman.forward import Tally, Visit, empty_tally, forward_step
from jaxfuse._engine.kalman.rounding import disagree, lost_in_fusion
from jaxfuse._engine.kalman.update import Belief, Innovations
from jaxfuse._engine.passes import blocks, wide
from jaxfuse._engine.passes.problem import Problem
from jaxfuse._engine.passes.sweep import sweep
from jaxfuse._engine.rows.rows import Rows
from jaxfuse._engine.rows.step import Readings, unpack


class Forward(NamedTuple):
    kept: Any  # Folded, like the rows.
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


def run_forward(
    problem: Problem, keep: Callable[[Any], Any], filter_step: Callable[..., Any] = forward_step
) -> Forward:
    """Filter forward, keeping `keep(visit)` for each row."""
    course, start, segments, alone = problem.course, problem.start, None, None
    diffuse = start.mean.shape[1] > 1
    if course.grid.blocks > 1:
        segments, alone, _ = blocks.summarise(course, problem.typical, problem.plan.fine)
        start = blocks.first_beliefs(start, segments)

    def step(belief: Belief, row: Rows, _: None) -> tuple[Belief, Tally, Any]:
        belief, tally, visit = filter_step(belief, row, problem.typical.noise)
        return belief, tally, (keep(visit), visit.innovations if diffuse else None)

    last, tally, (kept, innovations) = sweep(step, start, empty_tally(start), course)
    if segments is not None and alone is not None:
        # Each block must end where the next one was told to start.
        ends, starts = (
            jax.tree.map(lambda x: x[..., :-1], last),
            jax.tree.map(lambda x: x[..., 1:], start),
        )
        apart = jnp.pad(disagree(ends, starts, problem.typical.variance), (0, 1))
        split = apart | (alone.dropped != tally.dropped)
        if problem.plan.fine:  # Long blocks would show this as one of the two above.
            split |= blocks.meeting(*lax.stop_gradient((start.cov, segments)))[2]
        split = fault(Cause.LAYOUT, split, course.rows.number[0, 0])
        tally = tally._replace(fault=earliest(tally.fault, split))
    tally = course.grid.combine(tally)
    tally = tally._replace(fault=first_cause(problem.fault, tally.fault))
    if not diffuse:
        return Forward(kept, tally, tally.log_density - tally.squares / 2, None, segments, last)
    unknowns, squares = _least_squares(problem, innovations)
    log_likelihood = tally.log_density - (squares + unknowns.log_determinant) / 2
    log_likelihood = jnp.where(unknowns.unknown.any(0), jnp.inf, log_likelihood)
    return Forward(kept, tally._replace(squares=squares), log_likelihood, unknowns, segments, last)


def run_likelihood(problem: Problem) -> tuple[Scalar, Int[Array, " lanes"]]:
    course, start = problem.course, problem.start
    plain = start.mean.shape[1] == 1 and course.rows.meters is None and not problem.plan.fine
    if plain and course.grid.blocks > 1 and start.cov.dtype == jnp.float64:
        likelihood, code = blocks.likelihood(course, start, problem.typical, problem.plan.alone)
        return likelihood, first_cause(problem.fault, code)

    def run(is_wide: bool) -> tuple[Scalar, Any]:
        forward = run_forward(
            problem, lambda _: None, wide.forward_step if is_wide else forward_step
        )
        return forward.log_likelihood, forward.fault

    return _wide_if_it_holds(problem, run)


def _wide_if_it_holds(problem: Problem, run: Callable[[bool], Any]) -> Any:
    """`run(is_wide)`, whose last result is the fault."""
    results = run(problem.plan.wide)
    if not problem.plan.wide or problem.plan.alone:
        return results
    gave_up = largest((results[-1] % 32 == int(Cause.LAYOUT)).astype(jnp.int32)) > 0
    return lax.cond(gave_up, lambda: run(False), lambda: results)


def _least_squares(problem: Problem, innovations: Innovations) -> tuple[Resolved, Scalar]:
    """δ, and the sum of squares at δ, taken from residuals because the short formula cancels."""
    by_column = innovations._replace(value=jnp.moveaxis(innovations.value, 3, 0))

    def summed(array: Any) -> Any:
        return problem.course.grid.combine(array.sum((-4, -3, -2)))

    evidence = jax.tree.map(summed, evidence_of(by_column))
    if problem.earlier is not None:
        evidence = jax.tree.map(jnp.add, evidence, problem.earlier)
    unknowns = estimate_unknowns(evidence)
    delta = unknowns.mean[:, 0]
    value, variance, informative = by_column
    residuals = value[0] + la.dot(value[1:], delta[:, None, None, None])
    squares = summed(la.divide(residuals**2, variance, informative))
    if problem.earlier is not None:
        S, b = problem.earlier
        squares = squares + la.dot(delta, la.matvec(S, delta) - 2 * b[:, 0])
    return unknowns, squares


class Kept(NamedTuple):
    """What the backward pass needs of the forward one, at each row."""

    belief: Belief
    informative: Any
    earlier_variances: Vector


def keep_for_backward(visit: Visit) -> Kept:
    return Kept(visit.filtered, visit.innovations.informative, la.diagonal(visit.earlier.cov))


def run_backward(
    problem: Problem,
    forward: Forward,
    report: Callable[[Belief, Information, Readings, Rows], Any],
) -> tuple[Any, Int[Array, " lanes"]]:
    """Filter backward, and give `report(belief, later, readings, row)` for each row, unfolded.

    `forward` has kept a `Kept` for each row. `later` leaves the row's own readings out.
    """
    course, (size, _, lanes) = problem.course, problem.start.mean.shape
    lanes, common = (max(x, course.grid.blocks) for x in (lanes, problem.start.cov.shape[-1]))
    dtype = problem.start.cov.dtype
    zeros = lambda *shape: jnp.zeros(shape, dtype)  # noqa: E731
    if forward.segments is None:
        last = Information(zeros(size, size, common), zeros(size, lanes), zeros(size, common))
    else:
        last = blocks.last_information(forward.segments)
        if problem.plan.fine or dtype != jnp.float64:  # Otherwise not worth its compilation.
            last = rebased(last, capped(last.E, la.diagonal(forward.last.cov)))

    def step(later: Information, row: Rows, kept: Kept) -> tuple[Information, Any, Any]:
        belief, informative, variances = kept
        move, readings = unpack(row)
        readings = Readings(
            jnp.where(informative[:, None], readings.H, 0),
            readings.value,
            jnp.where(informative, readings.variance, 1),
        )
        result = report(belief, later, readings, row)
        finite = jnp.isfinite(sum(map(_checksum, jax.tree.leaves(lax.stop_gradient(result)))))
        E = capped(extra_noise_for(later, move, readings, problem.typical), variances)
        code = fault(Cause.OVERFLOW, ~finite, row.number)
        if dtype != jnp.float64:  # This costs a solve. Float64 fails the forward checks first.
            lost = lost_in_fusion(belief.cov, later.N, later.E, problem.typical.noise)
            code = earliest(code, fault(Cause.PRECISION, lost, row.number))
        return pull_back(later, move, readings, E), code, result

    _, code, results = sweep(
        step, last, jnp.zeros(lanes, jnp.int32), course, forward.kept, reverse=True
    )
    return course.grid.unfold(results), course.grid.combine(code)


def _checksum(array: Any) -> Any:
    return la.total(array.reshape(-1, array.shape[-1]))


def run_smoother(problem: Problem, view: Callable[[Belief, Rows], Any]) -> tuple[Any, Scalar, Any]:
    """`view(smoothed belief, row)` for each row, the log-likelihood and the fault."""
    return _wide_if_it_holds(problem, lambda is_wide: _both_passes(problem, view, is_wide))


def _both_passes(
    problem: Problem, view: Callable[[Belief, Rows], Any], is_wide: bool
) -> tuple[Any, Scalar, Any]:
    if is_wide:
        forward = run_forward(problem, lambda visit: visit, wide.forward_step)
    else:
        forward = run_forward(problem, keep_for_backward)

    def finish(smoothed: Belief, row: Rows) -> Any:
        if forward.unknowns is not None:
            smoothed = substitute(smoothed, forward.unknowns)
        return view(smoothed, row)

    def report(belief: Belief, later: Information, _: Readings, row: Rows) -> Any:
        return finish(fuse(belief, later)[0], row)

    if is_wide:
        results, code = wide.run_backward(problem, forward.kept, finish)
    else:
        results, code = run_backward(problem, forward, report)
    return results, forward.log_likelihood, first_cause(forward.fault, code)
