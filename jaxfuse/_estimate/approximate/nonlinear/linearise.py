"""The linear Gaussian model that touches a nonlinear one at a state for each row."""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.stats import norm
from jaxtyping import Array, Float, Int

from jaxfuse._base import linalg as la
from jaxfuse._base.compiling import compiled
from jaxfuse._base.faults import Cause, earliest, fault
from jaxfuse._base.types import Tree
from jaxfuse._engine import choice
from jaxfuse._engine.problem import Job, Layout, Problem, Task
from jaxfuse._engine.rows.ode import Solver
from jaxfuse._estimate.approximate.nonlinear.flow import flow, with_slope
from jaxfuse._estimate.approximate.nonlinear.rows import Row
from jaxfuse._estimate.approximate.sites import Sites
from jaxfuse._estimate.rows import Arrays, finite_part
from jaxfuse._model.nonlinear import NonlinearModel, State, value_of


class Step(NamedTuple):
    """Near x, the next state is `end` + F (state - x) + noise of covariance W."""

    end: Float[Array, "*rows n"]
    F: Float[Array, "*rows n n"]
    W: Float[Array, "*rows n n"] | None  # None where it is the model's constant Q.


class Sensor(NamedTuple):
    """Near x, `values` is `signal` + C (state - x) + noise of covariance R + diag(`error`²).

    An angle's value is on the turn nearest to its signal, and a reading with a family is its site.
    """

    signal: Float[Array, "*rows m"]
    C: Float[Array, "*rows m n"]
    R: Float[Array, "*rows m m"] | None  # None unless the model's is a function.
    correction: Float[Array, "*rows m"] | None  # What the sites leave out of the log-likelihood.
    values: Float[Array, "*rows m"]
    error: Float[Array, "*rows m"] | None


class Tangent(NamedTuple):
    """The model, linearised at x."""

    x: Float[Array, "*rows n"]
    step: Step
    sensor: Sensor


class System(eqx.Module):
    """One path's model, with its arrays in the working dtype, and how to solve its equations."""

    model: NonlinearModel
    solver: Solver
    parallel: bool | None = eqx.field(static=True)

    def without_reverse_mode(self) -> "System":
        return System(self.model, self.solver._replace(reverse=False), self.parallel)

    def step(self, row: Row, x: State) -> Step:
        return compiled(_step)(self, row._replace(families=None), x)

    def sensor(self, row: Row, x: State, P: Float[Array, "n n"] | None = None) -> Sensor:
        """Sites are Laplace's at x, or are fitted to a state with that mean and covariance P."""
        signal, C = with_slope(self.model, "reading", x, row.u, row.t)
        R = value_of(self.model, "R", x, row.u, row.t) if callable(self.model.R) else None
        signal, values = signal - self.turns(signal), jnp.where(row.observed, row.values, 0)
        turns = self.turns(values - signal)
        sensor = Sensor(signal, C, R, None, values - turns, row.error)
        if row.families is None:
            return sensor
        variance = None if P is None else la.variances_of(C, P)
        # Sites are fitted to tables, so this is one of a single row.
        table = jax.tree.map(
            lambda x: x[None] if eqx.is_array(x) else x, (row, sensor, turns, variance)
        )
        return jax.tree.map(lambda x: x[0], _with_sites(*table))

    def tangent(self, row: Row, x: State) -> Tangent:
        return Tangent(x, self.step(row, x), self.sensor(row, x))

    def each(self, function: Callable[..., Tree], *given: object) -> Tree:
        """Map over the first axis. An implicit solver calls LAPACK, which must not be batched."""
        arrays, rest = eqx.partition(given, eqx.is_array)

        def of_one(arrays: tuple) -> Tree:
            return function(*eqx.combine(arrays, rest))

        return jax.vmap(of_one)(arrays) if self.solver.method is None else lax.map(of_one, arrays)

    def turns(self, channels: Float[Array, "*rows m"]) -> Float[Array, "*rows m"]:
        """What to take from each channel to bring an angle between -π and π."""
        if not self.model.angles:
            return jnp.zeros_like(channels)
        is_angle = np.isin(np.arange(channels.shape[-1]), self.model.angles)
        whole = math.tau * jnp.round(lax.stop_gradient(finite_part(channels)) / math.tau)
        return jnp.where(np.broadcast_to(is_angle, channels.shape), whole, 0)

    def W(self, step: Step) -> Float[Array, "*_rows n n"]:
        return jnp.asarray(self.model.Q) if step.W is None else step.W

    def R(self, sensor: Sensor) -> Float[Array, "*_rows m m"]:
        if self.model.R is None:
            return jnp.zeros(sensor.signal.shape[-1:] * 2, sensor.signal.dtype)
        return jnp.asarray(self.model.R) if sensor.R is None else sensor.R

    def variances(self, sensor: Sensor) -> Float[Array, "*rows m"]:
        """Of each channel's noise."""
        own = jnp.broadcast_to(la.diagonal(self.R(sensor).T).T, sensor.signal.shape)
        return own if sensor.error is None else own + sensor.error**2

    def on_readings_turn(self, row: Row, sensor: Sensor) -> Float[Array, "*rows m"]:
        """The signal, with each angle on the turn nearest to its reading."""
        return sensor.signal + self.turns(row.values - sensor.signal)

    def fault(self, row: Row, step: Step, sensor: Sensor) -> Int[Array, "*rows"]:
        """Where one of the user's functions is not finite."""

        def fails(*parts: Array | None) -> Array:
            flat = [x.reshape(*row.t.shape, -1) for x in parts if x is not None]
            return ~jnp.isfinite(jnp.concatenate(flat, -1)).all(-1)

        sensed = (sensor.signal, sensor.C, sensor.R, sensor.correction)
        code = fault(Cause.DYNAMICS, fails(*step), row.number)
        if self.model.continuous:
            code = jnp.where(fails(step.F), code, fault(Cause.SOLVER, fails(step.end), row.number))
        return earliest(code, fault(Cause.SENSOR, fails(*sensed), row.number))

    def posed(self, rows: Row, stepping: Tangent, sensing: Tangent) -> Arrays:
        """One path's `Problem`, with the steps of one tangent and the sensors of the other."""
        (x, step, _), (seen, _, sensor), prior = stepping, sensing, self.model.start
        assert prior.mean is not None and prior.cov is not None
        matrices = {"A": step.F, "Q": self.W(step), "C": sensor.C, "R": self.R(sensor)}
        vectors = {
            "G": step.end - la.total(step.F * x[:, None], 2),
            "feed": sensor.signal - la.total(sensor.C * seen[:, None], 2),
            "values": sensor.values,
            "observed": rows.observed,
            "error": sensor.error,
            "mean": prior.mean[None],
        }
        arrays = {name: x.reshape(-1, *x.shape[-2:]) for name, x in matrices.items()}
        arrays |= {name: x[..., None] for name, x in vectors.items() if x is not None}
        return arrays | {"cov": prior.cov[None]}

    def smoothed(self, task: Task, rows: Row, tangent: Tangent) -> tuple[Array, Array | None]:
        """The states' mean and covariance in the linear model."""
        m, n = tangent.sensor.C.shape[-2:]
        job = Job(task, layout_of(n, m), self.model.start.diffuse or (False,) * n, tangent.x.dtype)
        found = choice.solve(
            job, Problem(**self.posed(rows, tangent, tangent)), self.parallel, None
        )
        return jnp.asarray(found.mean)[..., 0], None if found.cov is None else jnp.asarray(
            found.cov
        )


def layout_of(states: int, channels: int) -> Layout:
    """That of the linear model, which takes one step a row even if time is continuous."""
    return Layout(False, states, ("sample",) * channels, False, ())


def _step(system: System, row: Row, x: State) -> Step:
    model = system.model
    if model.continuous:
        step = Step(*flow(model, system.solver, row, x))
    else:
        W = value_of(model, "Q", x, row.u, row.t) if callable(model.Q) else None
        step = Step(*with_slope(model, "dynamics", x, row.u, row.t), W)
    return jax.tree.map(lambda part: jnp.where(row.steps, part, 0), step)


def _with_sites(row: Row, sensor: Sensor, turns: Array, variance: Array | None) -> Sensor:
    assert row.families is not None
    families, has_site = row.families, row.families.active & row.observed
    signal = jnp.where(has_site, sensor.signal + turns, families.centre)
    if variance is None:
        variance = jnp.zeros_like(signal)
        sites = families.refit(families.first(), signal, families.width**2, "laplace")[0]
        log_density = families.log_density(signal)
    else:  # The prediction is the marginal under a site that is all but flat.
        flat = Sites(1e-12 / (variance + families.width**2), jnp.zeros_like(signal))
        sites, rest = families.refit(flat, signal, variance, "ep")
        log_density = rest + jnp.log(flat.precision / math.tau) / 2
    value = jnp.where(has_site, families.value(sites), signal)
    error = jnp.where(has_site, families.error(sites), 1)
    correction = log_density - norm.logpdf(value, signal, jnp.sqrt(variance + error**2))
    return sensor._replace(
        correction=jnp.where(has_site, correction, 0),
        values=jnp.where(has_site, value - turns, sensor.values),
        error=jnp.where(has_site, error, 0 if row.error is None else row.error),
    )
