"""Minimise a loss in one compiled loop that holds one copy of it.

Each turn of the loop evaluates the loss and its gradient at `trial`, and hands them to a phase:

- PROBE measures the curvature, by a small step in each parameter. That gives a metric in which
  units do not matter, and the gain that a Newton step expects, which is the test of convergence.
- DESCEND runs optax's L-BFGS in that metric, and backs off where the model is invalid.
- LADDER takes long strides wherever the loss is flat or curves down. Towards a bound every
  gradient vanishes, so only this tells an optimum on the bound from a stranded search.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from jaxfuse._identify.search.curvature import precision_of, product, spectrum
from jaxfuse._identify.search.state import Outcome, Point, State, Status, changed, choose

START, PROBE, DESCEND, LADDER, DONE = range(5)
STRIDE = 3.0  # The longest step in a bounded parameter, whose free number is a logarithm.
RUNGS = 14
RETREATS = 25


class Search:
    """The phases. `in_nats` says that the loss is a log-likelihood, and so has a natural unit."""

    def __init__(self, bounded: np.ndarray, dtype: Any, max_steps: Any, in_nats: bool) -> None:
        self.bounded, self.size, self.dtype = bounded, len(bounded), dtype
        self.max_steps, self.in_nats = max_steps, in_nats
        self.precision, self.eps = precision_of(dtype), float(jnp.finfo(dtype).eps)
        self.lbfgs = optax.scale_by_lbfgs(20, scale_init_precond=False)

    def run(self, loss: Callable[[Any], Any], free: Any, report: Any = None) -> Outcome:
        def turn(state: State) -> State:
            seen = Point(state.trial, *jax.value_and_grad(loss)(state.trial))
            if report is not None:
                report(state.steps, state.best.value)
            return lax.switch(
                state.phase, [self.start, self.probe, self.descend, self.ladder], state, seen
            )

        end = lax.while_loop(lambda state: state.phase != DONE, turn, self.blank(free))
        climbed, rose = end.climb[:-2:2], end.rose[:-2].reshape(-1, 2)
        on_bound = (climbed & (rose[:, 0] != rose[:, 1])) | end.blocked
        flat = jnp.where(climbed, ~rose.any(1), end.idle) & ~on_bound
        return Outcome(end.best, end.status, end.steps, on_bound, flat)

    def blank(self, free: Any) -> State:
        zero, vector, flags = jnp.int32(0), jnp.zeros_like(free), jnp.zeros(self.size, bool)
        point = Point(free, jnp.full((), jnp.nan, self.dtype), vector)
        square, ladders = jnp.outer(vector, vector), jnp.zeros(2 * self.size + 2, bool)
        counters = dict.fromkeys(("phase", "status", "steps", "count", "tries", "stalls"), zero)
        return State(
            **counters,
            **dict.fromkeys(("position", "move", "downward"), vector),
            trial=free,
            best=point,
            first=point,
            before=point.value,
            scale=self.magnitude(free),
            hessian=square,
            metric=square,
            blocked=flags,
            idle=flags,
            memory=self.forgotten(),
            climb=ladders,
            rose=ladders,
        )

    def forgotten(self) -> Any:
        memory: Any = self.lbfgs.init(jnp.zeros(self.size, self.dtype))
        return memory._replace(weights_memory=memory.weights_memory.astype(self.dtype))

    def magnitude(self, free: Any) -> Any:
        return jnp.where(self.bounded | (free == 0), 1, jnp.abs(free))

    def unit(self, state: State) -> Any:
        """What stands for one nat. Any other loss has only its own size to go by."""
        if self.in_nats:
            return jnp.ones((), self.dtype)
        size = jnp.maximum(jnp.abs(state.best.value), self.eps * jnp.abs(state.first.value))
        return jnp.where(size > 0, size / 100, 1)

    def rounding(self, state: State) -> Any:
        return 16 * self.eps * jnp.abs(state.best.value)

    def start(self, state: State, seen: Point) -> State:
        state = changed(state, best=seen, first=seen)
        return choose(seen.valid, self.begin_probe(state), self.stop(state, int(Status.INVALID)))

    def stop(self, state: State, status: Any) -> State:
        return changed(state, phase=DONE, status=status)

    def nudges(self, state: State) -> Any:
        """The step of the probe in each parameter: downhill, unless that is blocked."""
        free, _, gradient = state.best
        size = self.precision.step * jnp.minimum(state.scale, jnp.where(self.bounded, 1, jnp.inf))
        size = jnp.maximum(size, 64 * self.eps * jnp.abs(free))
        return (free + jnp.where((gradient > 0) != state.blocked, -size, size)) - free

    def aim_probe(self, state: State) -> State:
        this = jnp.arange(self.size, dtype=jnp.int32) == state.count
        return changed(state, trial=state.best.free + jnp.where(this, self.nudges(state), 0))

    def begin_probe(self, state: State) -> State:
        return self.aim_probe(changed(state, phase=PROBE, count=0, blocked=False, climb=False))

    def probe(self, state: State, seen: Point) -> State:
        i = state.count
        row = (seen.gradient - state.best.gradient) / self.nudges(state)[i]
        state = changed(
            state,
            hessian=state.hessian.at[i].set(jnp.where(seen.valid, row, 0)),
            blocked=state.blocked.at[i].set(state.blocked[i] | ~seen.valid),
            count=jnp.where(seen.valid | state.blocked[i], i + 1, i),
        )
        return lax.cond(state.count < self.size, self.aim_probe, self.judge, state)

    def measure(self, state: State) -> tuple[State, Any]:
        """Turn the probes into a metric. Also say whether their steps suited the curvature."""
        unit, gradient, nudges = self.unit(state), state.best.gradient, jnp.abs(self.nudges(state))
        diagonal = jnp.abs(jnp.diagonal(state.hessian))
        size = jnp.maximum(self.magnitude(state.best.free), self.magnitude(state.first.free))
        idle = (jnp.abs(gradient) + diagonal * nudges) * size <= self.precision.idle * unit
        idle &= diagonal * size**2 <= self.precision.loose * unit
        ridge = jnp.where(self.bounded, self.precision.tight * unit + jnp.abs(gradient) / 10, 0)
        wanted = jnp.where(idle, state.scale, jnp.sqrt(unit / (diagonal + ridge)))
        scale = jnp.where(self.bounded, wanted, jnp.minimum(wanted, 1e4 * state.scale))
        # Of the two measures of each cross term, trust the one from the more telling step.
        weight = (nudges / scale)[:, None] ** 2 + jnp.finfo(self.dtype).tiny
        hessian = (weight * state.hessian + (weight * state.hessian).T) / (weight + weight.T)
        active = ~idle & ~state.blocked
        values, vectors = spectrum((hessian + jnp.diag(ridge)) / unit, scale, active)
        axes = jnp.where(active, scale, 0)[:, None] * vectors
        metric = axes / jnp.sqrt(unit * jnp.maximum(abs(values), self.precision.singular[0]))[None]
        downward = jnp.where(values[0] < -self.precision.singular[1], axes[:, 0], 0)
        suited = self.bounded | (jnp.abs(jnp.log10(scale / state.scale)) < 2)
        flat = jnp.append(self.bounded & (diagonal < unit / 4), (downward != 0).any())
        changes = {"scale": scale, "idle": idle, "metric": metric, "downward": downward}
        return changed(state, **changes, climb=jnp.repeat(flat, 2)), suited.all()

    def judge(self, state: State) -> State:
        state, suited = self.measure(state)
        gain = jnp.sum(product(state.best.gradient, state.metric) ** 2) / 2 / self.unit(state)
        spent = state.steps >= self.max_steps
        last = (state.stalls >= 3) | (spent & (suited | (state.stalls >= 2)))
        limit = jnp.where(last | (state.stalls > 0), self.precision.loose, self.precision.tight)
        failed = self.stop(
            changed(state, climb=False), jnp.where(spent, int(Status.STEPS), int(Status.STALLED))
        )
        fresh = changed(
            state, memory=self.forgotten(), position=0, count=0, before=state.best.value
        )
        again = self.begin_probe(changed(state, stalls=state.stalls + 1))
        onward = choose(last, failed, choose(spent, again, self.aim_step(fresh)))
        arrived = self.aim_ladder(changed(state, phase=LADDER, count=0, tries=0, rose=False))
        return choose((gain <= limit) & (suited | last), arrived, onward)

    def aim_move(self, state: State, move: Any) -> State:
        longest = jnp.max(jnp.where(self.bounded, jnp.abs(product(state.metric, move)), 0))
        move = move * jnp.minimum(1, STRIDE / longest)
        trial = state.best.free + product(state.metric, move)
        return changed(state, phase=DESCEND, move=move, trial=trial)

    def aim_step(self, state: State) -> State:
        gradient = product(state.best.gradient, state.metric)
        with jax.numpy_dtype_promotion("standard"):  # optax mixes its integer types.
            step, memory = self.lbfgs.update(gradient, state.memory, state.position)
        return self.aim_move(changed(state, memory=memory, tries=0), -jnp.asarray(step))

    def slope(self, state: State, point: Point) -> Any:
        return product(product(point.gradient, state.metric), state.move)

    def descend(self, state: State, seen: Point) -> State:
        before, after = self.slope(state, state.best), self.slope(state, seen)
        change = seen.value - state.best.value
        # Where rounding hides the change in the loss, the slopes still show it.
        noise = self.rounding(state) + self.precision.loose * self.unit(state) / 100
        by_slope = (change <= noise) & (jnp.abs(after) <= -0.9 * before)
        good = seen.valid & (((change <= 1e-4 * before) & (change < 0)) | by_slope)

        def retreat() -> State:
            parabola = jnp.clip(-before / (2 * (change - before)), 0.1, 0.5)
            shorter = state.move * jnp.where(seen.valid & (parabola > 0), parabola, 0.3)
            onward = self.aim_move(changed(state, tries=state.tries + 1), shorter)
            lost = (state.tries >= RETREATS) | (seen.valid & (-before <= noise / 100))
            return choose(lost, self.end_descent(state), onward)

        def advance() -> State:
            counts = {"steps": state.steps + 1, "count": state.count + 1}
            moved = changed(state, best=seen, position=state.position + state.move, **counts)
            steep = (after < 0.9 * before) & (state.tries == 0)
            onward = choose(steep, self.aim_move(moved, 4 * state.move), self.aim_step(moved))
            gain = -self.slope(onward, seen) / 2 / self.unit(moved)
            sound = (steep | (after > before)) & (gain > self.precision.tight / 10)
            sound &= (state.tries < 5) & (moved.count < 10 + 2 * self.size)
            return choose(sound & (moved.steps < self.max_steps), onward, self.end_descent(moved))

        return lax.cond(good, advance, retreat)

    def end_descent(self, state: State) -> State:
        least = self.rounding(state) + self.precision.loose * self.unit(state) / 1000
        gained = state.before - state.best.value > least
        return self.begin_probe(changed(state, stalls=jnp.where(gained, 0, state.stalls + 1)))

    def aim_ladder(self, state: State) -> State:
        left = state.climb & (jnp.arange(len(state.climb), dtype=jnp.int32) >= state.count)
        ladder, rung = jnp.argmax(left).astype(jnp.int32), state.tries.astype(self.dtype)
        along = jnp.arange(self.size, dtype=jnp.int32) == ladder // 2
        stride = jnp.where(along, STRIDE * (rung + 1), 0)
        stride = jnp.where(along.any(), stride, state.downward * 0.01 * 2**rung)
        trial = state.best.free + jnp.where(ladder % 2 == 0, stride, -stride)
        end = self.stop(state, jnp.where(state.blocked.any(), int(Status.EDGE), 0))
        return choose(left.any(), changed(state, count=ladder, trial=trial), end)

    def ladder(self, state: State, seen: Point) -> State:
        margin = self.precision.loose * self.unit(state) + self.rounding(state)
        change = seen.value - state.best.value
        rose = seen.valid & (change > 10 * margin)
        over = rose | ~seen.valid | (state.tries + 1 >= RUNGS)
        onward = changed(
            state,
            rose=state.rose.at[state.count].set(rose),
            count=jnp.where(over, state.count + 1, state.count),
            tries=jnp.where(over, 0, state.tries + 1),
        )
        escaped = self.begin_probe(changed(state, best=seen, stalls=0, steps=state.steps + 1))
        spent = self.stop(changed(state, climb=False), int(Status.STEPS))
        escaped = choose(state.steps < self.max_steps, escaped, spent)
        return choose(seen.valid & (change < -margin), escaped, self.aim_ladder(onward))
