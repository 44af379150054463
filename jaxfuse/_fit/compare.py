"""Choose between models of one record."""

import math
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, NamedTuple, Protocol, runtime_checkable

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from jaxfuse._base import checks
from jaxfuse._base.arrays import to_device
from jaxfuse._estimate.filters import forward_filter
from jaxfuse._estimate.impute import impute
from jaxfuse._estimate.result import column_names
from jaxfuse._estimate.smooth import log_likelihood
from jaxfuse._fit.first_readings import first_rows
from jaxfuse._fit.result import Fit
from jaxfuse._model.approximate import AnyModel
from jaxfuse._model.model import Model, has_functions
from jaxfuse._record.entries import without_equal_paths
from jaxfuse._record.record import Record, require_record
from jaxfuse._record.rises import exact_values

if TYPE_CHECKING:
    import pandas as pd

Marks = Bool[np.ndarray, "*paths rows m"]


@runtime_checkable
class ReadyMade(Protocol):
    """A model of `jaxfuse.models`."""

    def fit(self, record: Record) -> Fit: ...


class _Candidate(NamedTuple):
    model: AnyModel
    parameters: int
    converged: bool
    log_likelihood: Float[np.ndarray, "*paths"]
    unforeseen: Marks  # The readings that it cannot predict, since they pin down diffuse states.


def compare(
    candidates: Mapping[Hashable, Fit | AnyModel | ReadyMade],
    record: Record,
    *,
    steps: int = 1,
    origins: int = 50,
) -> "pd.DataFrame":
    """Rank models by AIC, beside their BIC and the error of their rolling forecasts.

    A model spends one reading on each diffuse state, so the likelihoods of two models may be
    densities of different readings, and their difference then depends on the units. Here every
    model is scored on the same readings, given those that any of the models spends. So the ranking
    is the same in any units. Without diffuse states, `aic` is `Fit.aic`.

    Args:
        candidates: by name, each a `Fit`, a ready-made model to fit, or a model with no parameters.
        record: a concrete `Record`, of one path or many.
        steps: how many rows each rolling forecast looks ahead.
        origins: the most rows from which to forecast, spread over the record's second half. The
            parameters are held, and the inputs are taken as known.

    Returns:
        A row for each model, the best first. The columns are `aic`, `delta_aic` (its excess over
        the best), `bic`, `log_likelihood`, `parameters`, `readings` (how many were scored),
        `converged`, and `rmse`, the root mean square error of the forecasts of 1 to `steps` rows.
        Several channels have an `rmse_NAME` each.

    >>> import jaxfuse as jf
    >>> def model(a):
    ...     return jf.DiscreteModel.from_covariances(a, 1.0, 1.0, 0.0, prior="diffuse")
    >>> table = jf.compare({"noise": model(0.0), "walk": model(1.0)}, jf.Record([1, 2, 3, 4]))
    >>> table["rmse"].round(2).to_dict()
    {'walk': 1.0, 'noise': 3.54}
    """
    import pandas as pd

    require_record(record)
    if not isinstance(candidates, Mapping) or not candidates:
        raise ValueError('candidates must be a dict by name, such as {"level": one, "ar": other}.')
    if not checks.on_host(record.values, record.mask):
        raise ValueError("compare needs a concrete record on one device. Call it outside jit.")
    steps, origins = checks.require_count("steps", steps), checks.require_count("origins", origins)
    found = {name: _candidate(name, given, record) for name, given in candidates.items()}
    # A path that one of the fits had too few readings for counts for none of them.
    usable = np.all([np.isfinite(one.log_likelihood) for one in found.values()], 0)
    spent = np.any([one.unforeseen for one in found.values()], 0)
    if spent.any() and any(getattr(one.model, "family", None) for one in found.values()):
        spent = _with_enough_to_start(spent, record)
    spent = np.where(usable[..., None, None], spent, np.asarray(record.observed))
    scored = np.asarray(record.observed) & ~spent
    if not (count := int(scored.sum())):
        raise ValueError("record has no readings beyond those that pin down the diffuse states.")
    channels = column_names(record.labels and record.labels.columns, "y", scored.shape[-1])
    titles = [f"rmse_{name}" for name in channels] if len(channels) > 1 else ["rmse"]
    starts, rows = _origins(scored, steps, origins), []
    for model, parameters, converged, whole, _ in found.values():
        given = np.asarray(log_likelihood(model, _only(record, spent)), float) if spent.any() else 0
        likelihood = float(np.sum(whole - given, where=usable))
        errors = _rolling_errors(model, record, scored, spent, starts, steps)
        rows.append(
            {
                "aic": 2 * parameters - 2 * likelihood,
                "bic": math.log(count) * parameters - 2 * likelihood,
                **dict(zip(titles, errors, strict=True)),
                "log_likelihood": likelihood,
                "parameters": parameters,
                "readings": count,
                "converged": converged,
            }
        )
    table = pd.DataFrame(rows, pd.Index(list(found), name="model", tupleize_cols=False))
    table.insert(1, "delta_aic", table["aic"] - table["aic"].min())
    return table.sort_values("aic", kind="stable")


def _candidate(name: Hashable, given: Fit | AnyModel | ReadyMade, record: Record) -> _Candidate:
    try:
        given = given.fit(record) if isinstance(given, ReadyMade) else given
        model, parameters, converged = given.model if isinstance(given, Fit) else given, 0, True
        if isinstance(given, Fit):
            fitted = np.isfinite(np.asarray(given.loss))
            parameters = len(given.names) * int(fitted.sum())
            converged = bool(np.asarray(given.converged)[fitted].all())
        whole = np.asarray(log_likelihood(model, record), float)
        innovations = np.asarray(forward_filter(model, record).standardised_innovations)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
    unforeseen = np.asarray(record.observed) & np.isnan(innovations)
    return _Candidate(model, parameters, converged, whole, unforeseen)


def _with_enough_to_start(spent: Marks, record: Record) -> Marks:
    """Counts of zero alone, or censored readings, do not pin down a diffuse state.

    So each channel also spends its readings up to the first that differs from those before it.
    """
    values, read = exact_values(record), np.asarray(record.observed)
    varied = np.fmax.accumulate(values, -2) > np.fmin.accumulate(values, -2)
    return spent | (read & (varied.cumsum(-2) <= 1))


def _only(record: Record, kept: Marks) -> Record:
    return eqx.tree_at(lambda r: r.mask, record, to_device(without_equal_paths(kept)))


def _origins(scored: Marks, steps: int, most: int) -> list[int]:
    """The first row of each forecast. Each has a reading to predict."""
    rows = np.flatnonzero(np.moveaxis(scored, -2, 0).reshape(scored.shape[-2], -1).any(1))
    later = rows[len(rows) // 2 :]
    whole = later[later <= max(rows[-1] + 1 - steps, later[0])]
    return whole[np.unique(np.linspace(len(whole) - 1, 0, most).round().astype(int))].tolist()


def _rolling_errors(
    model: AnyModel, record: Record, scored: Marks, spent: Marks, starts: list[int], steps: int
) -> Float[np.ndarray, " m"]:
    """For each channel, the root mean square error of the forecasts from each start."""
    values, rows = exact_values(record), np.arange(scored.shape[-2])[:, None]
    squares, counts = np.zeros((2, values.shape[-1]))
    axes, angles = tuple(range(values.ndim - 1)), list(getattr(model, "angles", ()))
    pins = spent
    if record.reset is not None:  # A new meter's first reading tells nothing of the state.
        meter = np.broadcast_to(np.asarray(record.reset), values.shape).cumsum(-2)
        read = np.maximum.accumulate(np.where(np.isnan(values), 0, meter), -2)
        pins = spent & (np.diff(read, axis=-2, prepend=0) == 0)
    for start in starts:
        # The spent readings stay, so that a path that begins late still pins down its states. Its
        # forecast is then no forecast, and is not scored.
        honest = ~(pins & (rows >= start)).any((-2, -1), keepdims=True)
        given = model, _only(record, spent | (scored & (rows < start)))
        if isinstance(model, Model) and not has_functions(model) and honest.all():
            given = first_rows(model, given[1], start + steps)  # No shape is compiled for these.
        window = (..., slice(start, start + steps), slice(None))
        errors = values[window] - np.asarray(impute(*given).mean)[window]
        errors[..., angles] = (errors[..., angles] + np.pi) % (2 * np.pi) - np.pi
        squares += np.sum(errors**2, axes, where=scored[window] & honest)
        counts += (scored[window] & honest).sum(axes)
    return np.sqrt(squares / np.where(counts > 0, counts, np.nan))
