"""What each task gives for one tile, under the names of a `Result`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfuse._base import linalg as la
from jaxfuse._base.faults import Cause, fault, first_cause
from jaxfuse._engine.problem import Task
from jaxfuse._engine.scan import filters
from jaxfuse._engine.scan.filters import Filtering, Side
from jaxfuse._engine.scan.kalman.update import Belief
from jaxfuse._engine.scan.noises import smooth_noises
from jaxfuse._engine.scan.passes import run_both, run_forward
from jaxfuse._engine.scan.paths import Fields
from jaxfuse._engine.scan.rollout import roll_out
from jaxfuse._engine.scan.rows import Rows, rows_first, rows_to_lanes
from jaxfuse._engine.scan.tile import Setting, make_tile


def _likelihood(setting: Setting) -> Fields:
    forward = run_forward(make_tile(setting), lambda _: None)
    return {"fault": forward.fault, "log_likelihood": forward.log_likelihood}


def _smooth(setting: Setting) -> Fields:
    n = setting.job.layout.states

    def report(belief: Belief, _: Rows) -> Fields:
        cov = {"cov": belief.cov[:n, :n]} if setting.job.task == "smooth" else {}
        return {"mean": belief.mean[:n, :1]} | cov

    found, log_likelihood, code = run_both(make_tile(setting), report)
    return found | {"fault": code, "log_likelihood": log_likelihood}


def _impute(setting: Setting) -> Fields:
    """The moments of L s: each channel's signal, and then each accumulator."""
    tile, layout, c = make_tile(setting), setting.job.layout, setting.coefficients
    extra = (0, len(layout.summed))
    L = jnp.pad(c.C, [(0, 0), extra, (0, 0), (0, 0)])
    L = la.join([L, la.lift(np.eye(layout.size)[layout.states :], L)], 0)

    def report(belief: Belief, row: Rows) -> tuple[Array, Array]:
        assert row.view is not None
        return la.matvec(row.view, belief.mean[:, 0]), la.variances_of(row.view, belief.cov)

    viewed = tile._replace(rows=tile.rows._replace(view=rows_first(L)))
    (mean, variances), _, code = run_both(viewed, report)
    known = rows_first(la.matvec(c.feed, rows_to_lanes(tile.rows.look.inputs)))
    mean = mean + jnp.pad(known, [(0, 0), extra, (0, 0)])
    last = setting.data.number[-1, 0]
    code = first_cause(code, fault(Cause.OVERFLOW, ~jnp.isfinite(mean).all((0, 1)), last))
    return {"fault": code, "mean": mean[:, :, None], "cov": variances[:, :, None]}


def _filter(setting: Setting) -> Fields:
    result, layout = filters.filter_forward(make_tile(setting)), setting.job.layout
    filtered, predicted = (
        filters.states_of(side, layout.states) for side in (result.filtered, result.predicted)
    )
    found = {"standardised": result.standardised[:, None]}
    found["mean"], found["cov"] = filters.settled(filtered)
    found["predicted_mean"], found["predicted_cov"] = filters.settled(predicted)
    innovations, found["innovation_cov"] = filters.settled(result.innovations)
    found["innovations"] = jnp.where(result.used[:, None], innovations, jnp.nan)
    past = filtered if layout.continuous else predicted
    if past.evidence is not None:
        found["past_mean"], found["past_cov"] = past.belief
        found["past_S"], found["past_b"] = past.evidence
    totals = {"fault": result.forward.tally.fault, "log_likelihood": result.forward.log_likelihood}
    return rows_first(found) | _ending(result) | totals


def _ending(result: Filtering) -> Fields:
    """The filter at the last row."""
    (mean, cov), evidence = jax.tree.map(lambda leaf: leaf[..., -1, :], result.filtered)
    tally, unknowns = result.forward.tally, result.forward.unknowns
    last = {"last_mean": mean, "last_cov": cov}
    if unknowns is not None and evidence is not None:
        # Measure δ from its estimate so far. Its later sums are then small, and do not cancel.
        delta = unknowns.mean
        last["last_mean"] = la.join([mean[:, :1] + la.matmul(mean[:, 1:], delta), mean[:, 1:]], 1)
        last["last_S"], last["last_b"] = evidence.S, evidence.b - la.matmul(evidence.S, delta)
    last = {name: x[None] for name, x in last.items()}
    return last | {"last_log_density": tally.log_density - tally.squares / 2}


def _simulate(setting: Setting) -> Fields:
    states, readings, code = roll_out(setting)
    return {"fault": code, "mean": states[:, :, None], "readings": readings[:, :, None]}


def _backward(setting: Setting) -> Fields:
    later, prior, log_likelihood, code = filters.filter_backward(make_tile(setting))
    mean, cov = filters.combine(Side(prior, None), later)[0]
    found = {"mean": mean[:, :1], "cov": cov, "precision": filters.prior_precision(prior)}
    found |= {"N": later.N, "g": later.g[:, None], "E": later.E[:, None]}
    return rows_first(found) | {"fault": code, "log_likelihood": log_likelihood}


TASKS: dict[Task, Callable[[Setting], Fields]] = {
    "likelihood": _likelihood,
    "means": _smooth,
    "smooth": _smooth,
    "impute": _impute,
    "filter": _filter,
    "noises": smooth_noises,
    "simulate": _simulate,
    "backward": _backward,
}
