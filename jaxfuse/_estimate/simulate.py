"""Draw states and readings from a model."""

from collections.abc import Sequence
from types import ModuleType

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfuse._base import checks
from jaxfuse._base.types import Hold, Kind, Numbers
from jaxfuse._estimate import arguments
from jaxfuse._estimate.approximate.kinds import kind_of, options_of
from jaxfuse._estimate.approximate.predictive import draw_readings
from jaxfuse._estimate.approximate.readings import groups_of
from jaxfuse._estimate.arguments import Options
from jaxfuse._estimate.call import run_checked, run_compiled
from jaxfuse._estimate.draws import simulate_linear
from jaxfuse._model.approximate import AnyModel, ApproximateModel
from jaxfuse._model.model import Model, require_model
from jaxfuse._model.nonlinear import NonlinearModel, channels_of
from jaxfuse._paper.reverse import BackwardModel
from jaxfuse._record.entries import check_kinds, fits
from jaxfuse._record.record import Record


def simulate(
    model: AnyModel | BackwardModel,
    times: Numbers,
    key: Array,
    *,
    paths: int | None = None,
    kind: Kind | Sequence[Kind] | None = None,
    error: Numbers | None = None,
    inputs: Numbers | None = None,
    hold: Hold = "zero",
) -> tuple[Float[Array, "..."], Record]:
    """Draw `(states, record)` from the model, exactly at any step size.

    Args:
        model: its prior must not be diffuse. What `reverse` returns is run from the last row to the
            first, and gives x̄ and the record in the usual order.
        times: `(N,)` or `(paths, N)`. For a discrete model, the number of rows.
        key: a JAX random key.
        paths: how many paths to draw, along a leading axis. None draws one, without that axis.
        kind: as for `Record`. Totals start from zero.
        error: the standard deviation of each reading's own error, which is drawn too.
        inputs: as for `Record`.
        hold: as for `Record`.

    Returns:
        The states, `(N, n)` or `(paths, N, n)`, and a `Record` of their readings with no gaps.

    >>> import jax, jaxfuse as jf
    >>> model = jf.ContinuousModel.from_covariances(-1.0, 2.0, 1.0, 0.1)
    >>> states, record = jf.simulate(model, [0, 1, 5], jax.random.key(0), paths=4, kind="total")
    >>> states.shape, record.values.shape
    ((4, 3, 1), (4, 3, 1))
    """
    forward = model.moments.model if isinstance(model, BackwardModel) else model
    if not isinstance(forward, ApproximateModel):
        require_model(forward)
    key = arguments.check_key(key)
    if any(forward.start.diffuse or ()):
        raise ValueError("prior is diffuse, so no first state can be drawn. Give Prior(mean, cov).")
    shape = () if paths is None else (checks.require_count("paths", paths),)
    record = _blank_record(forward, times, shape, kind, error, inputs, hold)
    # A family would refuse the blank readings, so they are checked as gaps.
    unread = record if isinstance(forward, Model) else _unread(record)
    options = options_of(forward, unread, parallel=False)
    if isinstance(model, BackwardModel):
        states, values = _against_time(model, record, key, paths)
    elif isinstance(model, ApproximateModel):
        states, values = run_compiled(_simulate_families, options, model, record, key, shape)
    else:
        states, values = run_checked(simulate_linear, options, model, record, key, shape)
    return states, record.with_values(values)


def _unread(record: Record) -> Record:
    return eqx.tree_at(lambda r: r.mask, record, np.zeros(record.mask.shape, bool))


def _blank_record(
    model: AnyModel,
    times: Numbers,
    paths: tuple[int, ...],
    kind: Kind | Sequence[Kind] | None,
    error: Numbers | None,
    inputs: Numbers | None,
    hold: Hold,
) -> Record:
    """A record of zeros, with a reading wherever there can be one."""
    given = {"times": times if model.continuous else None, "error": error, "inputs": inputs}
    arrays = {name: checks.numbers(name, x) for name, x in given.items() if x is not None}
    if not model.continuous:
        rows = checks.require_count("times (for a DiscreteModel, the row count)", times)
    elif "times" not in arrays or arrays["times"].ndim == 0 or arrays["times"].size == 0:
        raise ValueError("times must be an array for a ContinuousModel, with one time a row.")
    else:
        rows = arrays["times"].shape[-1]
    width = np.shape(arrays["inputs"])[1:][-1:] or (1,) if "inputs" in arrays else (0,)
    channels = channels_of(model, *width) if isinstance(model, NonlinearModel) else model.channels
    if "error" in arrays:
        checks.require_finite("error", arrays["error"])
        if arrays["error"].ndim == 1 and channels == 1:
            arrays["error"] = arrays["error"][:, None]
    own = ()
    for name, array in arrays.items():
        if leading := array.shape[: -1 if name == "times" else -2]:
            own = paths
            if not fits(leading, paths):
                raise ValueError(
                    f"{name} has shape {array.shape}, with a leading axis of paths, but paths is "
                    f"{paths[0] if paths else None}. Make them agree."
                )
    blank = np.zeros((*own, rows, channels), arguments.working_dtype(model))
    increments = [word == "increment" for word in check_kinds(kind, channels) or ()]
    blank[..., 0, increments] = np.nan
    return Record(
        blank,
        arrays.get("times"),
        kind=kind,
        error=arrays.get("error"),
        inputs=arrays.get("inputs"),
        hold=hold,
    )


def _against_time(
    backward: BackwardModel, blank: Record, key: Array, paths: int | None
) -> tuple[Array, Array]:
    """Simulate the mirror image, and flip it back."""
    moments, times, rows = backward.moments, blank.times, blank.values.shape[-2]
    if moments.stack is not None and len(moments.stack.P) != rows + 1:
        raise ValueError(f"times is {rows}, but reverse was given {len(moments.stack.P) - 1} rows.")
    if moments.path is not None and times is not None and times.ndim > 1:
        raise ValueError("times must be the same for all paths of a backward model that varies.")
    kinds = np.array(blank.kind or ("sample",))

    def flipped(array: Array) -> Array:
        """An increment is filed under the row where it ends, in either direction."""
        array = jnp.flip(array, -2)
        where = (kinds == "increment")[(None,) * (array.ndim - 1)]
        return jnp.where(where, jnp.roll(array, 1, -2), array)

    states, record = simulate(
        backward.mirrored(None if times is None else times[..., -1]),
        rows if times is None else -times[..., ::-1],
        key,
        paths=paths,
        kind=blank.kind,
        error=None if blank.error is None else flipped(jnp.nan_to_num(blank.error)),
    )
    values = flipped(record.values)
    is_total = (kinds == "total")[(None,) * (values.ndim - 1)]
    return jnp.flip(states, -2), jnp.where(is_total, values[..., :1, :] - values, values)


def _simulate_families(
    xp: ModuleType,
    options: Options,
    model: ApproximateModel,
    record: Record,
    key: Array,
    paths: tuple[int, ...],
) -> tuple[tuple[Array, Array], Array]:
    key, other = jax.random.split(key)
    (states, signal), code = kind_of(model).simulate(xp, options, model, record, key, paths)
    groups = groups_of(xp, model.family, signal.shape, signal.dtype, options.batch)
    return (states, draw_readings(groups, other, signal)), code
