"""Minimise a loss by a quasi-Newton search that does not depend on the units of the parameters.

The search is one loop, so that under a trace it holds one copy of the loss. Each turn evaluates the
loss and its gradient at `trial`, and hands them to the phase that asked:

- PROBE measures the Hessian, by a small step in each parameter. That gives a metric in which units
  do not matter, and the gain that a Newton step expects, which is the test of convergence.
- DESCEND runs BFGS in that metric, and shortens a step that makes the model invalid.
- EXPLORE climbs a "ladder" of ever longer steps wherever the loss is flat or curves down, to see if
  one is better. Every gradient vanishes towards a bound, so only this tells an optimum on the bound
  from a search that has strayed there.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from jax.typing import DTypeLike

from jaxfuse._base.types import HostOrDevice
from jaxfuse._fit.search.backend import Backend
from jaxfuse._fit.search.curvature import eigensystem, precision_of, symmetrised
from jaxfuse._fit.search.state import Evaluate, Minimum, Point, SearchState, Status

START, PROBE, DESCEND, EXPLORE, DONE = range(5)
STRIDE = 3.0  # The longest step in a bounded parameter, whose free number is a logarithm.
RUNGS = 14  # Of a ladder: 14 strides cover 18 powers of ten.
RETREATS = 25  # How often a step is shortened before it is given up.
DECREASE, FLATTENING = 1e-4, 0.9  # The usual constants of the two Wolfe conditions.
MOST_DAMPING = 1e-2  # The most that is added to the eigenvalues of a Hessian with a unit diagonal.


class Search:
    """The phases.

    `in_nats` says that the loss is minus a log-likelihood, and so has a natural unit. `grain` is
    the rounding in a standardised innovation, which sets how finely the loss can be measured.
    """

    def __init__(
        self, on: Backend, bounded: np.ndarray, dtype: DTypeLike, in_nats: bool, grain: HostOrDevice
    ) -> None:
        self.on, self.xp, self.dtype = on, on.xp, dtype
        self.bounded, self.size, self.in_nats, self.grain = bounded, len(bounded), in_nats, grain
        self.precision, self.eps = precision_of(dtype), float(np.finfo(dtype).eps)
        self.places = np.arange(self.size, dtype=np.int32)
        self.ladders = np.arange(2 * self.size + 2, dtype=np.int32)

    def run(
        self,
        evaluate: Evaluate,
        free: HostOrDevice,
        max_steps: HostOrDevice | int,
        report: Callable[[HostOrDevice, HostOrDevice], None] | None = None,
    ) -> Minimum:
        """The minimum that lies downhill of `free`. `report` hears the steps and the loss."""

        def turn(state: SearchState) -> SearchState:
            seen = evaluate(state.trial)
            if report is not None:
                report(state.steps, state.best.value)
            phases = (self.start, self.probe, self.descend, self.ladder)
            return self.on.switch(state.phase, [partial(phase, state, seen) for phase in phases])

        self.max_steps, xp = max_steps, self.xp
        end = self.on.while_loop(lambda state: state.phase != DONE, turn, self.blank(free))
        climbed, rose = end.climb[:-2:2], end.rose[:-2].reshape(-1, 2)
        on_bound = (climbed & (rose[:, 0] != rose[:, 1])) | end.blocked
        flat = xp.where(climbed, ~rose.any(1), end.idle) & ~on_bound
        # A start with no slope at all is there by symmetry, and may be an inflection.
        unmoved = abs(end.first.gradient) * end.scale <= 100 * self.eps * self.unit(end)
        unmoved &= abs(end.best.free - free) <= self.precision.forward * self.magnitude(free)
        weak = climbed | end.idle | unmoved
        return Minimum(end.best, end.status, end.steps, on_bound, flat, weak, end.scale)

    def blank(self, free: HostOrDevice) -> SearchState:
        zero, flags = np.int32(0), np.zeros(self.size, bool)
        vector, ladders = np.zeros(self.size, self.dtype), np.zeros(len(self.ladders), bool)
        point = Point(free, np.full((), np.nan, self.dtype), vector)
        fields = {
            **dict.fromkeys(("phase", "status", "steps", "tally", "tries", "stalls"), zero),
            **dict.fromkeys(("hessian", "metric", "inverse"), self.xp.outer(vector, vector)),
            **{"move": vector, "downward": vector, "blocked": flags, "idle": flags},
            **{"climb": ladders, "rose": ladders, "best": point, "first": point},
        }
        return SearchState(**fields, trial=free, before=point.value, scale=self.magnitude(free))

    def changed(self, state: SearchState, **changes: HostOrDevice | float) -> SearchState:
        """`state` with new values, in the shapes and dtypes of the old."""
        cast = {}
        for name, new in changes.items():
            old = getattr(state, name)
            new = self.xp.asarray(new, old.dtype)
            cast[name] = new if new.shape == old.shape else self.xp.full(old.shape, new)
        return state._replace(**cast)

    def magnitude(self, free: HostOrDevice) -> HostOrDevice:
        return self.xp.where(self.bounded | (free == 0), 1, abs(free))

    def unit(self, state: SearchState) -> HostOrDevice:
        """What stands for one nat. For any other loss, that is a hundredth of its size."""
        if self.in_nats:
            return np.ones((), self.dtype)
        size = self.xp.maximum(abs(state.best.value), self.eps * abs(state.first.value))
        return self.xp.where(size > 0, size / 100, 1)

    def rounding(self, state: SearchState) -> HostOrDevice:
        """A change of the loss that rounding could cause: in its sum, or in each innovation."""
        size, unit = abs(state.best.value), self.unit(state)
        return 16 * self.eps * size + self.grain * unit * self.xp.sqrt(size / unit)

    def start(self, state: SearchState, seen: Point) -> SearchState:
        state = state._replace(best=seen, first=seen)
        failed = partial(self.stop, state, int(Status.INVALID))
        return self.on.select(seen.valid, partial(self.begin_probe, state), failed)

    def stop(self, state: SearchState, status: HostOrDevice | int) -> SearchState:
        return self.changed(state, phase=DONE, status=status)

    def nudges(self, state: SearchState) -> HostOrDevice:
        """The step of the probe in each parameter: downhill, unless that is blocked."""
        xp, (free, _, gradient) = self.xp, state.best
        size = xp.where(self.bounded, xp.minimum(state.scale, 1), state.scale)
        size = size * xp.maximum(self.precision.forward, 4 * xp.sqrt(self.grain))
        size = xp.maximum(size, 64 * self.eps * abs(free))
        return (free + xp.where((gradient > 0) != state.blocked, -size, size)) - free

    def aim_probe(self, state: SearchState) -> SearchState:
        step = self.xp.where(self.places == state.tally, self.nudges(state), 0)
        return self.changed(state, trial=state.best.free + step)

    def begin_probe(self, state: SearchState) -> SearchState:
        return self.aim_probe(self.changed(state, phase=PROBE, tally=0, blocked=False, climb=False))

    def probe(self, state: SearchState, seen: Point) -> SearchState:
        xp, i, valid = self.xp, state.tally, seen.valid
        step = (seen.free - state.best.free)[i] / state.scale[i]
        row = xp.where(valid, (seen.gradient - state.best.gradient) * state.scale / step, 0)
        state = self.changed(
            state,
            hessian=xp.where((self.places == i)[:, None], row[None], state.hessian),
            blocked=state.blocked | ((self.places == i) & ~valid),
            tally=xp.where(valid | state.blocked[i], i + 1, i),
        )
        more = partial(self.aim_probe, state)
        return self.on.cond(state.tally < self.size, more, partial(self.judge, state))

    def measure(self, state: SearchState) -> tuple[SearchState, HostOrDevice, HostOrDevice]:
        """Turn the probes into a metric.

        Also gives the gain that a Newton step expects, and whether the probes' steps suited the
        curvature that they found.
        """
        xp, precision, unit, old = self.xp, self.precision, self.unit(state), state.scale
        # All in steps of the old scale, and in units of the loss.
        gradient, rows = state.best.gradient * old / unit, state.hessian / unit
        nudges, diagonal = abs(self.nudges(state)) / old, abs(xp.diagonal(rows))
        size = xp.maximum(self.magnitude(state.best.free), self.magnitude(state.first.free)) / old
        idle = (abs(gradient) + diagonal * nudges) * size <= precision.idle
        idle &= diagonal * size * size <= precision.loose
        # Far from its optimum the loss is linear in a logarithm. This keeps its Newton step finite.
        ridge = xp.where(self.bounded, (precision.tight * old + abs(gradient) / 10) * old, 0)
        growth = xp.where(idle, 1, 1 / xp.sqrt(diagonal + ridge))
        growth = xp.where(self.bounded, growth, xp.minimum(growth, 1e4))
        active, hessian = ~idle & ~state.blocked, symmetrised(rows, nudges / growth)
        values, vectors = eigensystem(self.on, hessian + xp.diag(ridge), growth, active)
        scale = old * growth
        axes = xp.where(active, scale, 0)[:, None] * vectors
        slopes = self.on.matmul(state.best.gradient, axes) / unit
        curvature = xp.maximum(abs(values), precision.singular[0])
        # Levenberg's damping keeps steps short along directions that only seem to be free, such
        # as a change of the state's coordinates. It fades as the gradient does.
        damped = curvature + MOST_DAMPING * xp.minimum(xp.linalg.norm(slopes), 1)
        downward = xp.where(values[0] < -precision.singular[1], axes[:, 0], 0)
        flat = xp.append(self.bounded & (diagonal < old**2 / 4), (downward != 0).any())
        state = self.changed(
            state,
            scale=scale,
            idle=idle,
            metric=axes / xp.sqrt(unit * damped)[None],
            downward=downward,
            climb=xp.repeat(flat, 2),
        )
        suited = self.bounded | (abs(xp.log10(growth)) < 2)
        return state, (slopes**2 / curvature).sum() / 2, suited.all()

    def judge(self, state: SearchState) -> SearchState:
        """After a probe: check a minimum with the ladders, descend, probe again, or give up."""
        xp, select, (state, gain, suited) = self.xp, self.on.select, self.measure(state)
        spent = state.steps >= self.max_steps
        last = (state.stalls >= 3) | (spent & (suited | (state.stalls >= 2)))
        limit = xp.where(last | (state.stalls > 0), self.precision.loose, self.precision.tight)

        def arrived() -> SearchState:
            return self.aim_ladder(self.changed(state, phase=EXPLORE, tally=0, tries=0, rose=False))

        def failed() -> SearchState:
            status = xp.where(spent, int(Status.STEPS), int(Status.STALLED))
            return self.stop(self.changed(state, climb=False), status)

        def again() -> SearchState:
            return self.begin_probe(self.changed(state, stalls=state.stalls + 1))

        def descent() -> SearchState:
            fresh = {"inverse": xp.eye(self.size), "tally": 0, "before": state.best.value}
            return self.aim_step(self.changed(state, **fresh))

        onward = partial(select, last, failed, partial(select, spent, again, descent))
        return select((gain <= limit + 4 * self.grain**2) & (suited | last), arrived, onward)

    def aim_move(self, state: SearchState, move: HostOrDevice) -> SearchState:
        step = self.on.matmul(state.metric, move)
        shrink = self.xp.minimum(1, STRIDE / self.xp.where(self.bounded, abs(step), 0).max())
        trial = state.best.free + shrink * step
        return self.changed(state, phase=DESCEND, move=shrink * move, trial=trial)

    def aim_step(self, state: SearchState) -> SearchState:
        move = -self.on.matmul(state.inverse, self.slopes(state, state.best))
        return self.aim_move(self.changed(state, tries=0), move)

    def slopes(self, state: SearchState, point: Point) -> HostOrDevice:
        return self.on.matmul(point.gradient, state.metric)

    def updated(self, state: SearchState, change: HostOrDevice) -> HostOrDevice:
        """BFGS's update of the inverse Hessian, for this `change` of the slopes over the move."""
        xp, bend = self.xp, self.on.matmul(change, state.move)
        image, step = self.on.matmul(state.inverse, change), state.move / bend
        half = xp.outer(step, step * (bend + self.on.matmul(change, image)) / 2 - image)
        return xp.where(bend > 0, state.inverse + half + half.T, state.inverse)

    def descend(self, state: SearchState, seen: Point) -> SearchState:
        xp, select, valid, unit = self.xp, self.on.select, seen.valid, self.unit(state)
        old, new = self.slopes(state, state.best), self.slopes(state, seen)
        before, after = self.on.matmul(old, state.move), self.on.matmul(new, state.move)
        change = seen.value - state.best.value
        # Where rounding hides the change in the loss, the slopes still show it.
        noise = self.rounding(state) + self.precision.loose * unit / 100
        by_slope = (change <= noise) & (abs(after) <= -FLATTENING * before)
        good = valid & (((change <= DECREASE * before) & (change < 0)) | by_slope)

        def retreat() -> SearchState:
            parabola = xp.clip(-before / (2 * (change - before)), 0.1, 0.5)
            shorter = state.move * xp.where(valid & (parabola > 0), parabola, 0.3)
            onward = partial(self.aim_move, self.changed(state, tries=state.tries + 1), shorter)
            lost = (state.tries >= RETREATS) | (valid & (-before <= noise / 100))
            return select(lost, partial(self.end_descent, state), onward)

        def advance() -> SearchState:
            counts = {"steps": state.steps + 1, "tally": state.tally + 1}
            inverse = self.updated(state, new - old)
            moved = self.changed(state._replace(best=seen), inverse=inverse, **counts)
            steep = (after < FLATTENING * before) & (state.tries == 0)
            longer = partial(self.aim_move, moved, 4 * state.move)
            onward = select(steep, longer, partial(self.aim_step, moved))
            gain = -self.on.matmul(new, onward.move) / 2 / self.unit(moved)
            sound = (steep | (after > before)) & (gain > self.precision.tight / 10 + self.grain**2)
            # The metric is measured again when it serves badly, or once it is old.
            sound &= (state.tries < 5) & (moved.tally < 10 + 2 * self.size)
            sound &= moved.steps < self.max_steps
            return select(sound, lambda: onward, partial(self.end_descent, moved))

        return self.on.cond(good, advance, retreat)

    def end_descent(self, state: SearchState) -> SearchState:
        least = self.rounding(state) + self.precision.loose * self.unit(state) / 1000
        stalls = self.xp.where(state.before - state.best.value > least, 0, state.stalls + 1)
        return self.begin_probe(self.changed(state, stalls=stalls))

    def aim_ladder(self, state: SearchState) -> SearchState:
        xp, left = self.xp, state.climb & (self.ladders >= state.tally)
        ladder, rung = xp.argmax(left).astype(np.int32), state.tries.astype(self.dtype)
        along = self.places == ladder // 2
        stride = xp.where(along, STRIDE * (rung + 1), 0)
        stride = xp.where(along.any(), stride, state.downward * 0.01 * 2**rung)
        trial = state.best.free + xp.where(ladder % 2 == 0, stride, -stride)
        status = xp.where(state.blocked.any(), int(Status.EDGE), int(Status.CONVERGED))
        onward = partial(self.changed, state, tally=ladder, trial=trial)
        return self.on.select(xp.any(left), onward, partial(self.stop, state, status))

    def ladder(self, state: SearchState, seen: Point) -> SearchState:
        xp, select, valid = self.xp, self.on.select, seen.valid
        margin = self.precision.loose * self.unit(state) + self.rounding(state)
        change = seen.value - state.best.value
        rose = valid & (change > 10 * margin)
        over = rose | ~valid | (state.tries + 1 >= RUNGS)
        onward = self.changed(
            state,
            rose=xp.where(self.ladders == state.tally, rose, state.rose),
            tally=xp.where(over, state.tally + 1, state.tally),
            tries=xp.where(over, 0, state.tries + 1),
        )

        def escaped() -> SearchState:
            moved = self.changed(state._replace(best=seen), stalls=0, steps=state.steps + 1)
            spent = partial(self.stop, self.changed(state, climb=False), int(Status.STEPS))
            return select(state.steps < self.max_steps, partial(self.begin_probe, moved), spent)

        return select(valid & (change < -margin), escaped, partial(self.aim_ladder, onward))
