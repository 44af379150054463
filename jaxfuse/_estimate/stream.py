"""Let the forward filter stop after one piece of a record and go on with the next.

The state holds the last row and the belief there. The next piece gets that row in front of its
own, so a step or a total's gap between two pieces is like any other.
"""

from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfuse._base import linalg as la
from jaxfuse._base.faults import nan_where_failed
from jaxfuse._engine.kalman.diffuse import Evidence
from jaxfuse._engine.kalman.update import Belief
from jaxfuse._engine.passes.filters import Filtering
from jaxfuse._engine.passes.paths import shared
from jaxfuse._engine.passes.problem import Problem, Setting, make_problem
from jaxfuse._engine.rows.data import Carried, Data, elapsed
from jaxfuse._engine.rows.rows import baselines, latest
from jaxfuse._engine.rows.system import Layout
from jaxfuse._estimate.filter_state import FilterState
from jaxfuse._model.model import Model, stacks_of
from jaxfuse._record.record import Record

if TYPE_CHECKING:
    from jaxfuse._record.labels import Labels


def with_last_row(state: FilterState, model: Model, data: Data) -> FilterState:
    """The state, with the time and the stacked coefficients of the piece's last row."""
    last = {f"stack_{name}": stack[-1:] for name, stack in stacks_of(model).items()}
    last |= {} if data.times is None else {"times": data.times[..., -1:, :]}
    return FilterState(state.arrays | last, state.layout)


def outlined(state: FilterState | None, labels: "Labels | None") -> FilterState | None:
    """Labels are static, so a state goes through compiled code without them."""
    if state is None:
        return None
    return FilterState(state.arrays, state.layout, None if labels is None else labels.outline())


def check_start(start: FilterState | None, model: Model, record: Record, layout: Layout) -> None:
    if start is None:
        return
    if not isinstance(start, FilterState):
        raise ValueError(
            f"start must be the .state of a forward_filter, but is a {type(start).__name__}."
        )
    if record.labels is not None and record.labels.floating:
        raise ValueError(
            "record counts time from its own first row, so it cannot follow start. Give "
            "Record.from_pandas the same origin= for every piece."
        )
    outline = None if record.labels is None else record.labels.outline()
    if start.outline and outline and (breach := start.outline.breach(outline)):
        raise ValueError(
            f"record has {breach}, so it cannot follow start. Cut every piece from one table, and "
            "give Record.from_pandas the same arguments."
        )
    stacks = {name.removeprefix("stack_") for name in start.arrays if name.startswith("stack_")}
    inputs = start.arrays["inputs"].shape[-1] if "inputs" in start.arrays else None
    for what, before, now in (
        ("kinds, states or hold", start.layout, layout),
        ("paths", start.arrays["mean"].shape[:-2], record.values.shape[:-2]),
        ("inputs", inputs, None if record.inputs is None else record.inputs.shape[-1]),
        ("stacked coefficients", stacks, set(stacks_of(model))),
    ):
        if before != now:
            raise ValueError(
                f"start has other {what} than this piece: {before}, against {now}. Keep them the "
                "same for every piece."
            )


def _in_front(last: Array, rest: Array, count: int) -> Array:
    """Put one row before `count` others. Both are `(*paths, rows, columns)`."""
    axes = max(last.ndim, rest.ndim) - 2
    last, rest = (la.over_paths(part, axes, 2) for part in (last, rest))
    paths = np.broadcast_shapes(last.shape[:-2], rest.shape[:-2])
    last = jnp.broadcast_to(last.astype(rest.dtype), paths + last.shape[-2:])
    return jnp.concatenate([last, jnp.broadcast_to(rest, (*paths, count, last.shape[-1]))], -2)


def continue_from(start: FilterState, model: Model, data: Data) -> tuple[Model, Data]:
    """The model and data of this piece, with the last row of the one before in front."""
    count, dtype = data.values.shape[-2], data.values.dtype
    saved = {k: x if x.dtype == bool else x.astype(dtype) for k, x in start.arrays.items()}
    stacks = stacks_of(model)
    if stacks:
        longer = [
            jnp.concatenate([saved[f"stack_{k}"], x.astype(dtype)]) for k, x in stacks.items()
        ]
        model = eqx.tree_at(lambda m: [m.coefficients[name] for name in stacks], model, longer)
    saved["reset"], nothing = jnp.zeros_like(saved["observed"]), jnp.zeros((1, 1), dtype)
    filled = data._replace(
        low=nothing if data.low is None else data.low,
        error=nothing if data.error is None else data.error,
    )
    joined = {
        name: _in_front(saved[name], getattr(filled, name), count)
        for name in ("values", "low", "observed", "error", "reset", "inputs", "times")
        if getattr(filled, name) is not None
    }
    carried = Carried(
        saved["mean"], saved.get("b"), saved["log_density"], saved["cov"], saved.get("S")
    )
    data = data._replace(carried=carried, **joined)
    if data.times is None or data.steps is None:
        return model, data
    ends = jnp.moveaxis(data.times[..., :2, :].reshape(-1, 2, 2), 0, -1)
    between = elapsed(ends[1:], ends[:1]).reshape(*data.times.shape[:-2], 1, 1)
    index = data.slot
    if index is None and data.steps.shape[-2] == 1:
        index = jnp.zeros((count - 1, 1), jnp.int32)
    if index is not None:
        index = _in_front(jnp.zeros((1, 1), jnp.int32), index + 1, count - 1)
    steps = _in_front(between, data.steps, data.steps.shape[-2])
    return model, data._replace(steps=steps, slot=index)


def resumed(setting: Setting, data: Data) -> Problem:
    carried = data.carried
    assert carried is not None
    problem = make_problem(setting, data)
    rows, start = problem.rows, problem.start
    rows = rows._replace(number=jnp.maximum(rows.number - 1, 0))
    rows = rows.using(rows.look.used & rows.moves[:, None])  # The first row has been counted.
    lanes = start.mean.shape[-1], start.cov.shape[-1]
    parts = zip((carried.mean, carried.cov), lanes, strict=True)
    return problem._replace(
        rows=rows,
        start=Belief(*(jnp.broadcast_to(x, (*x.shape[:2], size)) for x, size in parts)),
        earlier=None if carried.S is None or carried.b is None else Evidence(carried.S, carried.b),
    )


def ending(setting: Setting, data: Data, result: Filtering) -> dict[str, Array]:
    """The arrays of one tile's state."""
    (mean, cov), evidence = jax.tree.map(lambda leaf: leaf[..., -1, :], result.filtered)
    tally, unknowns = result.forward.tally, result.forward.unknowns
    own, common = {}, {"cov": cov}
    if unknowns is not None and evidence is not None:
        # Measure δ from its estimate so far. Its later sums are then small, and do not cancel.
        delta = unknowns.mean
        mean = la.join([mean[:, :1] + la.matmul(mean[:, 1:], delta), mean[:, 1:]], 1)
        own["b"], common["S"] = evidence.b - la.matmul(evidence.S, delta), evidence.S
    log_density = tally.log_density - tally.squares / 2
    if data.carried is not None:
        log_density = log_density + data.carried.log_density[0, 0]

    base, kinds = baselines(data), setting.layout.is_kind
    is_total, is_sample = (la.lift(kinds(kind)[None], data.values) for kind in ("total", "sample"))
    read = latest(data.observed)[-1:]
    has_baseline = read >= 0
    if data.reset is not None:
        has_baseline = has_baseline & (latest(data.reset, data.observed)[-1:] <= read)
    own |= {
        "mean": mean,
        "log_density": log_density[None, None],
        "values": jnp.where(is_total, base.value[-1:], data.values[-1:]),
        "low": base.low[-1:],
    }
    error = jnp.zeros_like(cov[:1, :1]) if data.error is None else data.error[-1:]
    common |= {
        "observed": jnp.where(is_total, has_baseline, data.observed[-1:] & is_sample),
        "error": jnp.broadcast_to(error, (1, data.values.shape[1], error.shape[-1])),
    }
    if data.inputs is not None:
        own["inputs"] = data.inputs[-1:]
    own = {name: nan_where_failed(array, tally.fault) for name, array in own.items()}
    return own | {name: shared(array) for name, array in common.items()}
