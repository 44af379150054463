"""Minimise a loss by a quasi-Newton search that does not depend on the units of the parameters.

The search is one loop, so that under a trace it holds one copy of the loss. Each turn evaluates the
loss and its gradient at `trial`, and hands them to the phase that asked:

- HESSIAN takes a finite difference in each parameter. That gives a metric in which units do not
  matter, and the gain that a Newton step expects, which is the test of convergence.
- DESCENT runs BFGS in that metric, and then asks for a new Hessian.
- RAYS checks a minimum, by ever longer steps along each ray where the loss is flat or curves down.
  Every gradient vanishes towards a bound, so only this tells an optimum on the bound from a search
  that has strayed there.
"""

from collections.abc import Callable

import numpy as np
from jax.typing import DTypeLike

from jaxfuse._fit.search.backend import Backend
from jaxfuse._fit.search.bfgs import BFGS, STRIDE, Limits
from jaxfuse._fit.search.curvature import eigensystem, precision_of, symmetrised
from jaxfuse._fit.search.state import Evaluate, Minimum, Point, Scalar, State, Status, Vector

START, HESSIAN, DESCENT, RAYS, DONE = range(5)
RAY_STEPS = 14  # So many strides cover 18 powers of ten.
MOST_DAMPING = 1e-2  # The most that is added to the eigenvalues of a Hessian with a unit diagonal.


class Search:
    """The phases.

    `in_nats` says that the loss is minus a log-likelihood, and so has a natural unit. `grain` is
    the rounding in a standardised innovation, which sets how finely the loss can be measured.
    """

    def __init__(
        self, on: Backend, bounded: np.ndarray, dtype: DTypeLike, in_nats: bool, grain: Scalar
    ) -> None:
        self.on, self.xp, self.dtype, self.bfgs = on, on.xp, dtype, BFGS(on, bounded)
        self.bounded, self.size, self.in_nats, self.grain = bounded, len(bounded), in_nats, grain
        self.precision, self.eps = precision_of(dtype), float(np.finfo(dtype).eps)
        self.places = np.arange(self.size, dtype=np.int32)
        self.rays = np.arange(2 * self.size + 2, dtype=np.int32)

    def run(
        self,
        evaluate: Evaluate,
        free: Vector,
        max_steps: Scalar | int,
        report: Callable[[Scalar, Scalar], None] | None = None,
    ) -> Minimum:
        """The minimum that lies downhill of `free`. `report` hears the steps and the loss."""

        def turn(state: State) -> State:
            seen = evaluate(state.trial)
            if report is not None:
                report(state.steps, state.best.value)
            phases = (self.start, self.take_difference, self.descend, self.follow_ray)
            return self.on.switch(state.phase, phases, state, seen)

        self.max_steps, xp = max_steps, self.xp
        end = self.on.while_loop(lambda state: state.phase != DONE, turn, self.blank(free))
        followed, rose = end.wanted[:-2:2], end.rose[:-2].reshape(-1, 2)
        on_bound = (followed & (rose[:, 0] != rose[:, 1])) | end.blocked
        flat = xp.where(followed, ~rose.any(1), end.idle) & ~on_bound
        # A start with no slope at all is there by symmetry, and may be an inflection.
        unmoved = abs(end.first.gradient) * end.scale <= 100 * self.eps * self.unit(end)
        unmoved &= abs(end.best.free - free) <= self.precision.forward * self.magnitude(free)
        # One that is merely ill determined has neither stayed at its start nor strayed far from it.
        distance = abs(end.best.free - free)
        weak = (followed & ((distance < STRIDE / 30) | (distance > STRIDE))) | end.idle | unmoved
        return Minimum(end.best, end.status, end.steps, on_bound, flat, weak, end.scale)

    def blank(self, free: Vector) -> State:
        square, zero = np.zeros((self.size, self.size), self.dtype), np.int32(0)
        point = Point(free, np.full((), np.nan, self.dtype), square[0])
        counts = ("phase", "status", "steps", "stalls", "row", "ray", "ray_steps")
        fields = {
            **dict.fromkeys(counts, zero),
            **dict.fromkeys(("blocked", "idle"), np.zeros(self.size, bool)),
            **dict.fromkeys(("wanted", "rose"), np.zeros(len(self.rays), bool)),
            **{"best": point, "first": point, "before": point.value, "downward": square[0]},
            **{"hessian": square, "descent": self.bfgs.begin(point, square)},
        }
        return State(**fields, trial=free, scale=self.magnitude(free))

    def magnitude(self, free: Vector) -> Vector:
        return self.xp.where(self.bounded | (free == 0), 1, abs(free))

    def unit(self, state: State) -> Scalar:
        """What stands for one nat. For any other loss, that is a hundredth of its size."""
        if self.in_nats:
            return np.ones((), self.dtype)
        size = self.xp.maximum(abs(state.best.value), self.eps * abs(state.first.value))
        return self.xp.where(size > 0, size / 100, 1)

    def noise(self, state: State, share: float) -> Scalar:
        """What rounding could change the loss by, plus a `share` of the loose tolerance."""
        size, unit = abs(state.best.value), self.unit(state)
        rounding = 16 * self.eps * size + self.grain * unit * self.xp.sqrt(size / unit)
        return rounding + share * self.precision.loose * unit

    def start(self, state: State, seen: Point) -> State:
        state = state._replace(best=seen, first=seen)
        return self.on.first_of(
            (seen.valid, lambda: self.begin_hessian(state)),
            otherwise=lambda: self.give_up(state, int(Status.INVALID)),
        )

    def give_up(self, state: State, status: Scalar | int) -> State:
        return self.on.replace(state, phase=DONE, status=status, wanted=False)

    def begin_hessian(self, state: State) -> State:
        state = self.on.replace(state, phase=HESSIAN, row=0, blocked=False, wanted=False)
        return self.aim_difference(state)

    def differences(self, state: State) -> Vector:
        """The small step in each parameter: downhill, unless that is blocked."""
        xp, (free, _, gradient) = self.xp, state.best
        size = xp.where(self.bounded, xp.minimum(state.scale, 1), state.scale)
        size = size * xp.maximum(self.precision.forward, 4 * xp.sqrt(self.grain))
        size = xp.maximum(size, 64 * self.eps * abs(free))
        return (free + xp.where((gradient > 0) != state.blocked, -size, size)) - free

    def aim_difference(self, state: State) -> State:
        step = self.xp.where(self.places == state.row, self.differences(state), 0)
        return self.on.replace(state, trial=state.best.free + step)

    def take_difference(self, state: State, seen: Point) -> State:
        xp, i, valid = self.xp, state.row, seen.valid
        step = (seen.free - state.best.free)[i] / state.scale[i]
        row = xp.where(valid, (seen.gradient - state.best.gradient) * state.scale / step, 0)
        state = self.on.replace(
            state,
            hessian=xp.where((self.places == i)[:, None], row[None], state.hessian),
            blocked=state.blocked | ((self.places == i) & ~valid),
            row=xp.where(valid | state.blocked[i], i + 1, i),
        )
        more = state.row < self.size
        return self.on.cond(more, lambda: self.aim_difference(state), lambda: self.judge(state))

    def measure(self, state: State) -> tuple[State, Scalar, Scalar]:
        """Turn the Hessian into the metric of a new descent.

        Also gives the gain that a Newton step expects, and whether the differences' steps suited
        the curvature that they found.
        """
        xp, precision, unit, old = self.xp, self.precision, self.unit(state), state.scale
        # All in steps of the old scale, and in units of the loss.
        gradient, rows = state.best.gradient * old / unit, state.hessian / unit
        steps, diagonal = abs(self.differences(state)) / old, abs(xp.diagonal(rows))
        size = xp.maximum(self.magnitude(state.best.free), self.magnitude(state.first.free)) / old
        idle = (abs(gradient) + diagonal * steps) * size <= precision.idle
        idle &= diagonal * size * size <= precision.loose
        # Far from its optimum the loss is linear in a logarithm. This keeps its Newton step finite.
        ridge = xp.where(self.bounded, (precision.tight * old + abs(gradient) / 10) * old, 0)
        growth = xp.where(idle, 1, 1 / xp.sqrt(diagonal + ridge))
        growth = xp.where(self.bounded, growth, xp.minimum(growth, 1e4))
        active, hessian = ~idle & ~state.blocked, symmetrised(rows, steps / growth)
        values, vectors = eigensystem(self.on, hessian + xp.diag(ridge), growth, active)
        scale = old * growth
        axes = xp.where(active, scale, 0)[:, None] * vectors
        slopes = self.on.matmul(state.best.gradient, axes) / unit
        curvature = xp.maximum(abs(values), precision.singular[0])
        # Levenberg's damping keeps steps short along directions that only seem to be free, such
        # as a change of the state's coordinates. It fades as the gradient does.
        damped = curvature + MOST_DAMPING * xp.minimum(xp.linalg.norm(slopes), 1)
        metric = (axes / xp.sqrt(unit * damped)[None]).astype(self.dtype)
        downward = xp.where(values[0] < -precision.singular[1], axes[:, 0], 0)
        flat = xp.append(self.bounded & (diagonal < old**2 / 4), (downward != 0).any())
        state = self.on.replace(
            state._replace(descent=self.bfgs.begin(state.best, metric), before=state.best.value),
            scale=scale,
            idle=idle,
            downward=downward,
            wanted=xp.repeat(flat, 2),
        )
        suited = self.bounded | (abs(xp.log10(growth)) < 2)
        return state, (slopes**2 / curvature).sum() / 2, suited.all()

    def judge(self, state: State) -> State:
        """With a whole Hessian: check a minimum, give up, take a better Hessian, or descend."""
        xp, replace, (state, gain, suited) = self.xp, self.on.replace, self.measure(state)
        spent = state.steps >= self.max_steps
        last = (state.stalls >= 3) | (spent & (suited | (state.stalls >= 2)))
        limit = xp.where(last | (state.stalls > 0), self.precision.loose, self.precision.tight)
        arrived = (gain <= limit + 4 * self.grain**2) & (suited | last)
        failure = xp.where(spent, int(Status.STEPS), int(Status.STALLED))
        return self.on.first_of(
            (arrived, lambda: self.aim_ray(replace(state, ray=0, ray_steps=0, rose=False))),
            (last, lambda: self.give_up(state, failure)),
            (spent, lambda: self.begin_hessian(replace(state, stalls=state.stalls + 1))),
            otherwise=lambda: self.aim_descent(state),
        )

    def aim_descent(self, state: State) -> State:
        return self.on.replace(state, phase=DESCENT, trial=self.bfgs.trial(state.descent))

    def descend(self, state: State, seen: Point) -> State:
        least = (self.precision.tight / 10 + self.grain**2) * self.unit(state)
        earlier = state.steps - state.descent.steps
        most = self.xp.minimum(10 + 2 * self.size, self.max_steps - earlier)  # A metric grows old.
        run = self.bfgs.advance(state.descent, seen, Limits(self.noise(state, 0.01), least, most))
        state = state._replace(descent=run, best=run.point, steps=earlier + run.steps)
        return self.on.first_of(
            (run.over, lambda: self.end_descent(state)), otherwise=lambda: self.aim_descent(state)
        )

    def end_descent(self, state: State) -> State:
        gained = state.before - state.best.value > self.noise(state, 0.001)
        stalls = self.xp.where(gained, 0, state.stalls + 1)
        return self.begin_hessian(self.on.replace(state, stalls=stalls))

    def aim_ray(self, state: State) -> State:
        """Try the next point of the next ray that is wanted. With none left, the search is done."""
        xp, left = self.xp, state.wanted & (self.rays >= state.ray)
        ray, steps = xp.argmax(left).astype(np.int32), state.ray_steps.astype(self.dtype)
        along = self.places == ray // 2
        stride = xp.where(along, STRIDE * (steps + 1), 0)
        stride = xp.where(along.any(), stride, state.downward * 0.01 * 2**steps)
        return self.on.replace(
            state,
            phase=xp.where(xp.any(left), RAYS, DONE),
            status=xp.where(state.blocked.any(), int(Status.EDGE), int(Status.CONVERGED)),
            trial=state.best.free + xp.where(ray % 2 == 0, stride, -stride),
            ray=ray,
        )

    def follow_ray(self, state: State, seen: Point) -> State:
        xp, margin, change = self.xp, self.noise(state, 1), seen.value - state.best.value
        fell, rose = seen.valid & (change < -margin), seen.valid & (change > 10 * margin)
        over = rose | ~seen.valid | (state.ray_steps + 1 >= RAY_STEPS)
        escaped = self.on.replace(state._replace(best=seen), stalls=0, steps=state.steps + 1)
        onward = self.on.replace(
            state,
            rose=xp.where(self.rays == state.ray, rose, state.rose),
            ray=xp.where(over, state.ray + 1, state.ray),
            ray_steps=xp.where(over, 0, state.ray_steps + 1),
        )
        return self.on.first_of(
            (fell & (state.steps < self.max_steps), lambda: self.begin_hessian(escaped)),
            (fell, lambda: self.give_up(state, int(Status.STEPS))),
            otherwise=lambda: self.aim_ray(onward),
        )
