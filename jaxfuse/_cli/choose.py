"""Fit a model to each column, choosing among the candidates by AIC."""

from typing import Any, NamedTuple

import numpy as np

from jaxfuse._cli import report
from jaxfuse._cli.candidates import PARAMETERS, Candidate, start
from jaxfuse._cli.estimates import Job, make_job
from jaxfuse._cli.files.model_file import Entry
from jaxfuse._cli.series import Series
from jaxfuse._cli.timeline import in_units
from jaxfuse._identify.fit import fit
from jaxfuse._learn.rounding import resolution
from jaxfuse._model.model import ContinuousModel, Model
from jaxfuse._model.prior import Prior
from jaxfuse._record.record import Record

FITTED_ROWS = 20_000  # Of a longer record, the stretch of this length with the most readings.
_FEWEST = 3  # Samples, increments or rises.
_WORDS = {"swings": "Ornstein-Uhlenbeck", "noise": "white noise", "cycle": "daily cycle"}


class Trial(NamedTuple):
    parts: list[str]
    result: Any

    @property
    def aic(self) -> float:
        count = sum(PARAMETERS[part] for part in self.parts)
        return 2 * count - 2 * float(self.result.log_likelihood)

    @property
    def name(self) -> str:
        return " + ".join(_WORDS.get(part, part) for part in self.parts)


def fit_columns(series: Series) -> list[Job]:
    for place, (name, _) in enumerate(series.columns):
        if len(series.rates(place)) < _FEWEST:
            raise ValueError(
                f"column {name!r} has too few readings to fit a model: it takes {_FEWEST} samples, "
                "increments or rises of a total. Add readings, or give `smooth` a --model."
            )
    jobs = []
    for place, (name, _) in enumerate(series.columns):
        report.say(f"Fitting {name!r}")
        jobs.append(make_job(_fit_column(series, place), [place], series, None))
        report.on_innovations(jobs[-1], series)
    return jobs


def _fit_column(series: Series, place: int) -> Entry:
    (name, kind), step = series.columns[place], series.timeline.usual_step
    values = series.values[:, place]
    rates = series.rates(place)["rate"].to_numpy() * (1 if kind == "sample" else step)
    scale, size = float(rates.std()), float(np.nanmax(np.abs(values)))
    if scale <= 1e-14 * size:
        return _constant(series, place, size or 1.0)
    rounding = resolution(values[~np.isnan(values)])
    error = rounding / np.sqrt(12)
    centre = float(np.nanmean(values)) if kind == "sample" else 0.0
    record = _standard_record(series, place, centre, scale, error)
    day = series.timeline.length("d") / step if series.timeline.unit else None
    trials = _trials(record, float(np.mean(np.diff(rates / scale) ** 2)), day)
    best, *others = sorted(trials, key=lambda trial: trial.aic)

    description = best.name
    if "swings" in best.parts:
        memory = series.timeline.say(float(best.result.params["memory"]) * step)
        description = description.replace("Uhlenbeck", f"Uhlenbeck (time scale {memory})")
    report.detail(f"model: {description}")
    for second in others[:1]:
        margin = second.aic - best.aic
        report.detail(f"best of {len(trials)} by AIC, {margin:.1f} ahead of {second.name}")
    report.detail(f"readings are rounded to {rounding:.3g}" if rounding > 1e-7 * scale else None)
    if not best.result.converged:
        report.warn(f"the fit of {name!r} stopped short of the likeliest model.")
    model = _in_users_units(best.result.model, kind, centre, scale, step / series.timeline.length())
    return Entry(model, [name], [kind], [float(error)], description)


def _constant(series: Series, place: int, size: float) -> Entry:
    """With nothing to learn from: a constant, read all but exactly."""
    name, kind = series.columns[place]
    what = "value" if kind == "sample" else "rate"
    report.warn(f"the {what} of {name!r} never changes, so its error bars mean nothing.")
    model = ContinuousModel.from_covariances(0.0, 0.0, size, 0.0, prior="diffuse")
    return Entry(model, [name], [kind], [1e-10 * size], "constant")


def _standard_record(
    series: Series, place: int, centre: float, scale: float, error: float
) -> Record:
    rows, kind = _fitted_rows(series.values[:, place]), series.columns[place].kind
    values = series.values[rows, place] - centre
    if kind == "total":
        values -= np.nanmin(values)
    if kind == "increment":
        values[0] = np.nan
    times = in_units(series.offsets[rows], series.timeline.usual_step)
    reset = series.resets[rows, place] if series.resets[rows, place].any() else None
    return Record(values / scale, times, kind=kind, error=error / scale, reset=reset)


def _fitted_rows(values: np.ndarray) -> slice:
    if len(values) <= FITTED_ROWS:
        return slice(None)
    report.detail(f"the fit uses {FITTED_ROWS:,} rows in a run, where readings are densest")
    counts = np.cumsum(np.append(0, ~np.isnan(values)))
    first = int(np.argmax(counts[FITTED_ROWS:] - counts[:-FITTED_ROWS]))
    return slice(first, first + FITTED_ROWS)


def _trials(record: Record, roughness: float, day: float | None) -> list[Trial]:
    span, readings = float(record.times[-1]), int(record.observed.sum())
    day = day if day and day >= 4 and span >= 3 * day and readings >= 24 else None
    choices = [["level", "noise"]]
    if readings >= 10:
        choices += [["level", "swings"], ["level", "swings", "noise"]]
    if day:
        choices += [[*parts, "cycle"] for parts in choices]
    init = start(span, roughness, cycle=bool(day))
    return [
        Trial(parts, fit(Candidate(parts, day), init, record, stderr=False, max_steps=200))
        for parts in choices
    ]


def _in_users_units(
    model: Model, kind: str, centre: float, scale: float, step: float
) -> ContinuousModel:
    """The states stay standard, and C carries the units. `step` is in the user's unit of time."""
    per = 1.0 if kind == "sample" else step
    A, Q, C, R = (np.asarray(getattr(model, name)) for name in "AQCR")
    used = np.flatnonzero(Q.diagonal() + np.abs(A) @ Q.diagonal())  # The states that noise reaches.
    A, Q = (matrix[np.ix_(used, used)] / step for matrix in (A, Q))
    keywords = {"output_offset": [centre] if centre else None, "prior": Prior(diffuse=used == 0)}
    C, R = C[:, used] * scale / per, R * scale**2 / per
    return ContinuousModel.from_covariances(A, Q, C, R, **keywords)
