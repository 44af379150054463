"""The mean and variance of the readings in a record's future, for each kind of model."""

from collections.abc import Callable
from types import ModuleType

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfuse._base import checks
from jaxfuse._base.linalg import over_paths
from jaxfuse._base.types import HostOrDevice, Numbers
from jaxfuse._estimate.approximate.readings import groups_of, has_family
from jaxfuse._estimate.arguments import times_of
from jaxfuse._estimate.fitted import library_for
from jaxfuse._estimate.future import Future
from jaxfuse._estimate.impute import impute
from jaxfuse._estimate.smooth import smooth
from jaxfuse._model.approximate import AnyModel
from jaxfuse._model.coefficients import AXES, value_at, widest_float
from jaxfuse._model.generalised import GeneralisedModel
from jaxfuse._model.model import Model, dimensions_of
from jaxfuse._model.nonlinear import NonlinearModel, batch_of, value_of
from jaxfuse._record.entries import fits
from jaxfuse._record.record import Record


def refuse_stacks(model: AnyModel, longer: Record, batch: int) -> None:
    """Refuse a model that has something for each row of the record, and so none for later rows."""
    linear, shape = _linear_part(model), longer.values.shape
    stacks = dimensions_of(linear).stacks if isinstance(linear, Model) else {}
    names = [name for name, own in stacks.items() if len(own) - batch > len(AXES[name])]
    try:
        groups_of(jnp, getattr(model, "family", None), shape, longer.values.dtype, batch)
    except ValueError as error:  # It starts with the argument's name.
        names.append(str(error).split()[0])
    if names:
        raise ValueError(
            f"{names[0]} has one entry a row, and none for the future. Give the record blank rows "
            "at its end and the stack their entries, and name those rows with at=."
        )


def _linear_part(model: AnyModel) -> AnyModel:
    return model.linear if isinstance(model, GeneralisedModel) else model


def moments_ahead(
    model: AnyModel, future: Future, batch: int
) -> tuple[HostOrDevice, HostOrDevice, Array]:
    """The mean and variance of the readings but for their own errors, and `ok`.

    A channel with a family has those of its signal.
    """
    record, rows, at = future.record, future.rows, None
    kinds = np.array(record.kind or ["sample"] * record.values.shape[-1])
    if not future.on_rows or ("increment" in kinds and (np.diff(rows) > 1).any()):
        # The first increment runs from the row before it.
        every = np.asarray(times_of(record))
        every = every.reshape(-1, every.shape[-1])[0]
        at = np.append(every[every < future.times[0]][-1], future.times)
    imputed = impute(model, record, at=at)
    xp = library_for(imputed.mean)
    wanted = rows if at is None else np.arange(1, len(at))
    mean, std = (xp.asarray(x)[..., wanted, :] for x in (imputed.mean, imputed.std))
    if groups := getattr(imputed, "groups", None):
        chosen = over_paths(has_family(groups, len(kinds)), mean.ndim - 1, 1)
        mean = xp.where(chosen, xp.asarray(imputed.rate)[..., wanted, :].astype(mean.dtype), mean)
        std = xp.where(chosen, xp.asarray(imputed.rate_std)[..., wanted, :], std)
    if isinstance(model, NonlinearModel) and callable(model.R):
        noise = xp.asarray(
            _noise_at_states(model, future, smooth(model, record, at=at).mean, wanted)
        )
    else:
        noise = _noise_variances(xp, _linear_part(model), future, batch)
    # The noise of a total or an increment has been gathered in it already.
    noise = xp.where(over_paths(kinds == "sample", noise.ndim - 1, 1), noise, 0).astype(std.dtype)
    return mean, std**2 + over_paths(noise, std.ndim - 2, 2), imputed.ok


def _noise_variances(
    xp: ModuleType, model: AnyModel, future: Future, batch: int
) -> Float[HostOrDevice, "*_paths _steps _m"]:
    """The diagonal of R at each time ahead, where it does not depend on the state."""
    if (R := getattr(model, "R", None)) is None:
        return xp.zeros((1, 1))
    if not callable(R):
        variances = xp.diagonal(xp.asarray(R), 0, -2, -1)
        stacked = variances.ndim > batch + 1
        return variances[..., future.rows, :] if stacked else variances[..., None, :]
    times = jnp.asarray(future.times, widest_float(model))
    times = jnp.broadcast_to(times, future.record.values.shape[:-2] + times.shape[-1:])
    return xp.asarray(_diagonals(lambda R, t: value_at("R", R, t, None), R, batch, times))


def _noise_at_states(
    model: NonlinearModel,
    future: Future,
    states: Float[Array, "*paths rows n"],
    wanted: Int[np.ndarray, " steps"],
) -> Float[Array, "*paths steps m"]:
    """The same where R is a function of (x, u, t), at the mean of each state ahead."""
    x, inputs = states[..., wanted, :], future.record.inputs
    u = x[..., :0] if inputs is None else inputs[..., future.rows, :].astype(x.dtype)
    u = jnp.broadcast_to(u, x.shape[:-1] + u.shape[-1:])
    t = jnp.broadcast_to(jnp.asarray(future.times, x.dtype), x.shape[:-1])
    return _diagonals(
        lambda own, *row: value_of(own, "R", *row), model, len(batch_of(model)), x, u, t
    )


def _diagonals(matrix: Callable[..., Array], owner: object, batch: int, *rows: Array) -> Array:
    """Of `matrix(owner, *row)` at each row. The last of `rows` has the times."""

    def diagonal(owner: object, row: tuple[Array, ...]) -> Array:
        return jnp.diagonal(matrix(owner, *row))

    for axis in reversed(range(rows[-1].ndim)):
        diagonal = eqx.filter_vmap(diagonal, in_axes=(eqx.if_array(0) if axis < batch else None, 0))
    return diagonal(owner, rows)


def error_variance(
    xp: ModuleType, error: Numbers | None, record: Record, shape: tuple[int, ...]
) -> HostOrDevice:
    """Of each future reading's own error."""
    if error is not None:
        error = checks.numbers("error", error)
        error = error[:, None] if error.ndim == shape[-1] == 1 else error
        if not fits(error.shape, shape):
            raise ValueError(f"error has shape {error.shape}, which does not broadcast to {shape}.")
        checks.require_finite("error", error)
        checks.refuse("error", error < 0, "must be a standard deviation, zero or more.")
        return xp.broadcast_to(xp.asarray(error) ** 2, shape)
    if record.error is None:
        return xp.zeros(shape)
    errors, read = over_paths(xp.asarray(record.error), len(shape) - 2, 2), record.observed
    unread = ~xp.asarray(read).any(-2, keepdims=True)
    errors = xp.where(unread, 0, xp.where(xp.asarray(read), errors, xp.nan))
    return xp.broadcast_to(xp.nanmedian(errors, -2, keepdims=True) ** 2, shape)
