"""The paper's recipe for one tile of paths that share their gaps: normalise, filter, fuse."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxfuse._base import linalg as la
from jaxfuse._base.faults import NONE, Cause, first_cause, first_fault
from jaxfuse._base.linalg import Matrix
from jaxfuse._engine.rows import varying
from jaxfuse._engine.rows.system import generator_of
from jaxfuse._engine.rows.transition import Transition, repeated
from jaxfuse._engine.rows.varying import Source, Steps
from jaxfuse._engine.scan.kalman.backward import Information, fuse_sides
from jaxfuse._engine.scan.kalman.update import Belief
from jaxfuse._engine.scan.rows import preceding, rows_first
from jaxfuse._engine.scan.tile import Setting
from jaxfuse._model.model import has_functions, stacks_of
from jaxfuse._paper import cascade
from jaxfuse._paper.cascade import Cascade, CascadeState, DiscreteStep
from jaxfuse._paper.normalise import Root, is_definite, triangular_root
from jaxfuse._paper.riccati import ContinuousStep
from jaxfuse._paper.stretches import continuous_cover, discrete_cover


class Frame(NamedTuple):
    """x = mean + T ξ."""

    mean: Matrix
    root: Root

    def restored(self, belief: Belief) -> Belief:
        """A belief about ξ as one about x."""
        n, T = len(self.mean), self.root.T
        cov = la.symmetrise(la.sandwich(T, belief.cov[:n, :n]))
        return Belief(self.mean + la.matmul(T, belief.mean[:n]), cov)


class Run(NamedTuple):
    """Both filters over a record, with an entry for each row.

    `course` and `visits` are about the step that leads to the row or, in discrete time, the step
    that starts from it.
    """

    frame: Frame
    course: Cascade
    visits: CascadeState  # Of the forward filter.
    forward: Belief
    backward: Belief  # Where only the forward filter was asked for, the belief with no readings.
    coarseness: Float[Array, " rows"]
    fault: Int[Array, " _lanes"]

    @property
    def log_likelihood(self) -> Float[Array, " lanes"]:
        return self.visits.innovation.log_density.sum(0)


def run_filters(setting: Setting, source: Source, steps: Steps | None, both: bool) -> Run:
    """The forward filter and, with `both`, the backward one. `steps` is for continuous time."""
    frames, course, code = _normalised(setting, source, steps)
    model, running = source.model, (code == NONE).any()
    stationary = not (has_functions(model) or stacks_of(model) or model.start.cov is not None)
    courses = [course, course.mirrored()] if both else [course]
    # One loop runs both directions, so that the filter is compiled once.
    visits = lax.map(
        lambda item: cascade.run_filter(item[0], source, item[1], stationary, running),
        (jax.tree.map(lambda *x: jnp.stack(x), *courses), jnp.arange(len(courses)) > 0),
    )
    ahead, behind = (jax.tree.map(f, visits) for f in (lambda x: x[0], lambda x: x[-1, ::-1]))
    first = jax.tree.map(lambda x: x[None], cascade.unit_belief(course))
    forward = jax.tree.map(lambda *x: jnp.concatenate(x), first, ahead.filtered)
    backward = jax.tree.map(lambda *x: jnp.concatenate(x), behind.filtered, first)
    if not both:
        backward = jax.tree.map(jnp.broadcast_to, first, Belief(*(x.shape for x in forward)))
    for side in (ahead.report, behind.report)[: len(courses)]:
        code = first_cause(code, first_fault(Cause.COARSE, (side.solved & ~side.tracked)[:, None]))
        code = first_cause(code, first_fault(Cause.SOLVER, ~jnp.roll(side.solved, -1)[:, None]))
    rows = slice(1, None) if setting.job.layout.continuous else slice(-1)
    frames, forward, backward = jax.tree.map(lambda x: x[rows], (frames, forward, backward))
    finite = jnp.isfinite(forward.mean + backward.mean)
    code = first_cause(code, first_fault(Cause.OVERFLOW, ~finite))
    return Run(frames, course, ahead, forward, backward, ahead.report.coarseness, code)


def _normalised(
    setting: Setting, source: Source, steps: Steps | None
) -> tuple[Frame, Cascade, Array]:
    """The frame before and after each step, the steps in those frames, and a fault code."""
    data, c = setting.data, setting.coefficients
    n, count, lanes = setting.job.layout.states, len(data.values), data.values.shape[-1]
    layout = setting.job.layout._replace(summed=tuple(range(len(setting.job.layout.kinds))))
    if data.error is not None and not layout.continuous:
        variance = jnp.broadcast_to(data.error**2, (len(data.error), *data.observed.shape[1:]))
        c = c._replace(R=c.R + la.diagonal_matrix(variance.swapaxes(0, 1)))
    code = first_cause(setting.fault, first_fault(Cause.SINGULAR_NOISE, ~is_definite(c.R)))
    inputs = jnp.zeros((count, 0, lanes), c.A.dtype) if data.inputs is None else data.inputs
    inputs = jnp.pad(inputs, [(0, 0), (1, 0), (0, 0)], constant_values=1)
    if steps is not None:
        moves, failed = varying.transitions(source, steps, layout)
        moves = jax.tree.map(lambda x: x[..., None], moves)
        cover, refused = continuous_cover(data, steps.length, layout)
        code = first_cause(first_cause(code, refused), failed)
        change = (inputs - preceding(inputs))[:, : moves.ramp.shape[2]]
        inputs = jnp.concatenate([preceding(inputs), change], 1)
    else:
        generator = generator_of(c, layout)
        moves = Transition(*generator, generator.G[:, :0])
        if data.steps is not None:  # The last row has a step here too, which holds its reading.
            moves = repeated(
                generator, jnp.pad(data.steps[:, 0], [(0, 1), (0, 0)], constant_values=1)
            )
        moves, cover = rows_first(moves), discrete_cover(data)
    moves = jax.tree.map(lambda x: jnp.broadcast_to(x[..., 0], (count, *x.shape[1:-1])), moves)

    def move(
        prior: Belief, item: tuple[Transition, Matrix]
    ) -> tuple[Belief, tuple[Belief, Matrix]]:
        (F, W, G, ramp), inputs = item
        mean = la.matmul(F[:, :n], prior.mean) + la.matmul(la.join([G, ramp], 1), inputs)
        P = la.symmetrise(la.sandwich(F[:n, :n], prior.cov)) + W[:n, :n]
        return Belief(mean[:n], P), (prior, mean[n:])

    prior = Belief(
        jnp.broadcast_to(setting.prior.mean[:, 0], (n, lanes)), setting.prior.cov[..., 0]
    )
    last, (priors, drift) = lax.scan(move, prior, (moves, inputs))
    mean, P = jax.tree.map(lambda a, b: jnp.concatenate([a, b[None]]), priors, last)
    definite = jax.vmap(is_definite)(P)[int(layout.continuous) :, None]
    code = first_cause(code, first_fault(Cause.SINGULAR_STATE, ~definite))
    roots = jax.vmap(triangular_root)(P)
    discrete = jax.vmap(_in_frames)(moves, roots.T[:-1], roots.inverse[1:], drift)
    continuous = None if steps is None else ContinuousStep(steps, P[:-1], P[1:])
    return Frame(mean, roots), Cascade(discrete, cover, continuous), code


def _in_frames(move: Transition, T: Matrix, inverse: Matrix, drift: Matrix) -> DiscreteStep:
    n = len(T)
    left = la.eye_like(move.W).at[:n, :n].set(inverse)
    return DiscreteStep(
        la.matmul(left, la.matmul(move.F[:, :n], T)), la.sandwich(left, move.W), drift
    )


def smoothed(result: Run, continuous: bool) -> Belief:
    """x at each row, given all the readings."""
    cover, n = result.course.cover, result.frame.mean.shape[1]

    def one_row(
        frame: Frame, forward: Belief, backward: Belief, inside: Bool[Array, " m"], rise: Matrix
    ) -> Belief:
        fused = _two_filter(*(Belief(x.mean[:n], x.cov[:n, :n]) for x in (forward, backward)))
        if continuous:
            fused = cascade.condition_on_rise(_with_rise(fused, forward, backward), rise, inside)[0]
        return frame.restored(fused)

    inside = cover.active & ~cover.closes
    return jax.vmap(one_row)(result.frame, result.forward, result.backward, inside, cover.rise)


def _two_filter(forward: Belief, backward: Belief) -> Belief:
    """Q⁻¹ = Q₋⁻¹ + Q̄₊⁻¹ - I and x̂ = Q (Q₋⁻¹x₋ + Q̄₊⁻¹x̄₊), in the form with no inverse."""
    N = (la.eye_like(backward.cov) - backward.cov)[..., None]
    later = Information(N, backward.mean, jnp.ones_like(N[0]))
    mean, cov = fuse_sides(Belief(forward.mean[:, None], forward.cov[..., None]), later)[0]
    return Belief(mean[:, 0], cov[..., 0])


def _with_rise(fused: Belief, *sides: Belief) -> Belief:
    """ξ and the rise across the gap around it. Given ξ, its two parts are independent."""
    n, slope, offset, noise = len(fused.cov), 0, 0, 0
    for mean, cov in sides:
        own = la.matmul(cov[n:, :n], la.generalised_inverse(cov[:n, :n]))
        slope, offset = slope + own, offset + mean[n:] - la.matmul(own, mean[:n])
        noise = noise + cov[n:, n:] - la.matmul(own, cov[:n, n:])
    F = jnp.concatenate([la.eye_like(fused.cov), jnp.asarray(slope)])
    mean = la.matmul(F, fused.mean) + jnp.pad(offset, [(n, 0), (0, 0)])
    return Belief(mean, la.sandwich(F, fused.cov) + jnp.pad(noise, (n, 0)))


def with_own_reading(
    frame: Frame, predicted: Belief, discrete: DiscreteStep, rise: Matrix, used: Bool[Array, " m"]
) -> Belief:
    """In discrete time: x(k) given y(k) as well."""
    n = len(frame.mean)
    F = jnp.concatenate([la.eye_like(discrete.F[:n]), discrete.F[n:]])
    cov = la.sandwich(F, predicted.cov[:n, :n]) + jnp.pad(discrete.W[n:, n:], (n, 0))
    joint = Belief(la.matmul(F, predicted.mean[:n]), cov)
    return frame.restored(cascade.condition_on_rise(joint, rise - discrete.drift, used)[0])


def information(frame: Frame, backward: Belief) -> tuple[Information, Matrix]:
    """What the later readings say of x, in the information form that `fuse` takes, and P⁻¹."""
    n, inverse = len(frame.mean), frame.root.inverse
    precision = la.matmul(inverse.T, inverse)
    E, eye = 1 / la.diagonal(precision), la.eye_like(precision)
    N = eye - backward.cov[:n, :n]
    through = la.solve(la.matmul(inverse * E[None], inverse.T), jnp.ones_like(E), N, inverse).T
    N = la.symmetrise(la.matmul(through, la.matmul(N, inverse)))
    g = la.matmul(through, backward.mean[:n]) + la.matmul(N, frame.mean)
    return Information(N, g, E), precision
