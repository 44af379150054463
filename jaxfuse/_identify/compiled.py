"""The two compiled parts of a fit: the search, and the exact curvature where it ended."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from jaxfuse._estimate.smooth import log_likelihood
from jaxfuse._identify import progress
from jaxfuse._identify.parameters import Space
from jaxfuse._identify.paths import each, each_path
from jaxfuse._identify.search.curvature import invert, precision_of, product
from jaxfuse._identify.search.follow import follow
from jaxfuse._identify.search.newton import Search
from jaxfuse._identify.search.state import Outcome, Status
from jaxfuse._model.model import Model
from jaxfuse._record.record import Record

MAX_CURVATURE = 500  # With more parameters than this, no Hessian is formed.


class Objective(eqx.Module):
    """The loss as a function of the free vector."""

    build: Any
    loss: Any
    space: Space
    per_path: bool = eqx.field(static=True)

    def model(self, values: Any) -> Model:
        model = self.build(self.space.tree(values))
        if not isinstance(model, Model):
            raise ValueError(
                "build must return a ContinuousModel or a DiscreteModel, but returned a "
                f"{type(model).__name__}."
            )
        return model

    def log_likelihood(self, record: Record, values: Any) -> Any:
        return log_likelihood(self.model(values), record).sum().astype(values.dtype)

    def __call__(self, record: Record, free: Any) -> Any:
        return self.of_values(record, self.space.values(free))

    def of_values(self, record: Record, values: Any) -> Any:
        if self.loss is None:
            return -self.log_likelihood(record, values)
        value = self.loss(self.model(values), record)
        shapes = ((), record.values.shape[:-2])
        if not eqx.is_inexact_array(value) or value.shape not in shapes:
            raise ValueError(
                f"loss must return one float, or one for each path, but returned {value!r}. Sum "
                "it, and compute it from the model with jax.numpy."
            )
        return value.sum().astype(values.dtype)

    def over(self, function: Any, record: Record, own: Any, show: bool = False) -> Any:
        return each_path(function, record, own, show) if self.per_path else function(record, own)


class Found(NamedTuple):
    outcome: Outcome
    values: Any
    log_likelihood: Any
    began: Any  # Whether the first start was valid.


@eqx.filter_jit
def search(
    objective: Objective, record: Record, starts: Any, max_steps: Any, optimiser: Any, show: bool
) -> Found:
    bounded, in_nats = objective.space.bounded, objective.loss is None
    report = progress.report_step if show and not objective.per_path else None

    def from_start(record: Record, free: Any) -> Outcome:
        loss = partial(objective, record)
        if optimiser is None:
            return Search(bounded, free.dtype, max_steps, in_nats).run(loss, free, report)
        point, steps = follow(optimiser, loss, free, max_steps, report)
        if len(free) > MAX_CURVATURE:
            status = jnp.where(point.valid, int(Status.UNCHECKED), int(Status.INVALID))
            none = jnp.zeros(len(free), bool)
            return Outcome(point, status.astype(jnp.int32), steps, none, none)
        verdict = Search(bounded, free.dtype, 0, in_nats).run(loss, point.free)
        early = (verdict.status == int(Status.STEPS)) & (steps < max_steps)
        status = jnp.where(early, int(Status.STALLED), verdict.status)
        return verdict._replace(status=status, steps=steps)

    def from_all(record: Record, _: None) -> Found:
        outcomes = each(partial(from_start, record), starts)
        best = _best(outcomes)
        outcome = jax.tree.map(lambda leaf: leaf[best], outcomes)
        free, value, _ = outcome.point
        values = jnp.where(outcome.point.valid, objective.space.values(free), jnp.nan)
        likelihood = -value if in_nats else objective.log_likelihood(record, values)
        return Found(outcome, values, likelihood, outcomes.status[0] != int(Status.INVALID))

    return _constant(lambda: objective.over(from_all, record, None, show))


def _constant(compute: Callable[[], Any]) -> Any:
    """`compute()`, with no derivative through anything that it, or the user's code, closes over."""
    arrays, rest = eqx.partition(eqx.filter_closure_convert(compute), eqx.is_inexact_array)
    return eqx.combine(lax.stop_gradient(arrays), rest)()


def _best(outcomes: Outcome) -> Any:
    """The lowest loss. Among those that rounding cannot tell apart, one that converged."""
    value = outcomes.point.value
    slack = jnp.where(outcomes.status == 0, 64 * jnp.finfo(value.dtype).eps * jnp.abs(value), 0)
    return jnp.argmin(jnp.where(outcomes.status == int(Status.INVALID), jnp.inf, value - slack))


class Errors(NamedTuple):
    stderr: Any
    cov: Any
    unidentified: Any
    root: Any  # Of the inverse Hessian in the free vector.


@eqx.filter_jit
def errors(objective: Objective, record: Record, outcome: Outcome) -> Errors:
    def of_one(record: Record, outcome: Outcome) -> Errors:
        free, space = outcome.point.free, objective.space
        values, jacobian = space.values(free), jax.jacfwd(space.values)(free)
        slope = jax.grad(partial(objective.of_values, record))
        rows = lax.map(lambda axis: jax.jvp(slope, (values,), (axis,))[1], jacobian.T)
        hessian = product(rows, jacobian)
        return _errors_from((hessian + hessian.T) / 2, jacobian, outcome, space.bounded)

    return _constant(lambda: objective.over(of_one, record, outcome))


def _errors_from(hessian: Any, jacobian: Any, outcome: Outcome, bounded: Any) -> Errors:
    """`hessian` is the one in the user's units, along the columns of `jacobian`."""
    gradient, on_bound = outcome.point.gradient, outcome.on_bound
    diagonal, loose = jnp.abs(jnp.diagonal(hessian)), precision_of(hessian.dtype).loose
    flat = (outcome.flat | (bounded & (diagonal < loose)) | (diagonal == 0)) & ~on_bound
    inside = ~flat & ~on_bound
    inverse = invert(hessian, gradient, inside)
    # A ridge may lead to a bound that nothing presses on. It is a ridge all the same.
    wider = invert(hessian, gradient, inside | (on_bound & (gradient**2 < loose * diagonal)))
    lost = flat | (
        _lengths(product(jacobian, wider.null)) > _lengths(product(jacobian, wider.root))
    )
    settled = (outcome.status == int(Status.CONVERGED)) | (outcome.status == int(Status.EDGE))
    valid = outcome.point.valid & jnp.isfinite(hessian).all()
    unidentified, known = lost & settled & valid, valid & ~lost & ~on_bound
    root = product(jacobian, inverse.root)
    stderr = jnp.where(unidentified, jnp.inf, jnp.where(known, _lengths(root), jnp.nan))
    cov = jnp.where(known[:, None] & known[None], product(root, root.T), jnp.nan)
    return Errors(
        stderr, jnp.where(jnp.diag(unidentified), jnp.inf, cov), unidentified, inverse.root
    )


def _lengths(rows: Any) -> Any:
    """The length of each row, without squaring the user's units."""
    largest = jnp.abs(rows).max(1)
    return largest * jnp.linalg.norm(rows / jnp.where(largest > 0, largest, 1)[:, None], axis=1)


@jax.custom_jvp
def _moving(free: Any, _gradient: Any, _root: Any) -> Any:
    return free


@_moving.defjvp
def _keep_gradient_zero(primals: Any, tangents: Any) -> tuple[Any, Any]:
    free, _, root = primals
    return free, -product(root, product(tangents[1], root))


@eqx.filter_jit
def differentiable(objective: Objective, record: Record, free: Any, root: Any) -> Any:
    """The parameters, log-likelihood and loss, with derivatives by the implicit function rule."""

    def of_one(record: Record, own: Any) -> Any:
        free = _moving(own[0], jax.grad(partial(objective, record))(own[0]), own[1])
        values = objective.space.values(free)
        value = objective.of_values(record, values)
        likelihood = -value if objective.loss is None else objective.log_likelihood(record, values)
        return values, likelihood, value

    return objective.over(of_one, record, (free, root))
