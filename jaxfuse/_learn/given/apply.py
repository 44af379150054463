"""Apply the models of a version 1 model file to a file's columns."""

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from jaxfuse._estimate.impute import impute
from jaxfuse._fit.diagnostics import diagnose, doubts
from jaxfuse._learn.given.file import GivenModel, ModelFile
from jaxfuse._learn.model.calibration import normal_quantile
from jaxfuse._learn.model.residuals import make_mesh
from jaxfuse._learn.output.infer import Answer
from jaxfuse._learn.output.restore import between_readings
from jaxfuse._learn.study import amounts_of, natural_bounds
from jaxfuse._learn.table.arguments import Limits
from jaxfuse._learn.table.sheet import Sheet
from jaxfuse._read import limits
from jaxfuse._read.names import loose
from jaxfuse._record.record import Record


class Job(NamedTuple):
    """A model with the columns that are its channels."""

    entry: GivenModel
    places: list[int]
    length: float  # Of the model's unit of time, as an offset.

    def check_size(self, rows: int) -> None:
        size = self.entry.model.states + self.entry.model.channels
        if rows * size**2 > limits.COVARIANCE_ENTRIES:
            raise ValueError(
                f"{rows:,} rows are too many for a model with {size} states and channels: the "
                f"limit is {limits.COVARIANCE_ENTRIES // size**2:,}, counting the file and the "
                "--every grid. Split the file, or give a longer step."
            )

    def record(self, sheet: Sheet) -> Record:
        """Its columns, with times in the model's unit."""
        error = None if self.entry.error is None else np.array([self.entry.error], float)
        kinds, resets = [sheet.kinds[place] for place in self.places], sheet.resets[:, self.places]
        times, reset = in_units(sheet.offsets, self.length), resets if resets.any() else None
        return Record(sheet.values[:, self.places], times, kind=kinds, error=error, reset=reset)

    def answers(
        self, sheet: Sheet, bounds: Limits, at: np.ndarray, level: float
    ) -> dict[int, Answer]:
        """Each of its columns at rising offsets. An increment runs from the offset before."""
        entry = self.entry
        self.check_size(len(np.union1d(sheet.offsets, at)))
        record = self.record(sheet)
        on_rows = np.array_equal(at, sheet.offsets)
        times = None if on_rows else np.interp(at, sheet.offsets, np.asarray(record.times))
        result = impute(entry.model, record, at=times)
        parts = [np.asarray(x) for x in (result.mean, result.std, result.rate, result.rate_std)]
        found, white = {}, np.diagonal(np.asarray(entry.model.R))
        for j, place in enumerate(self.places):
            mean, std, rate, rate_std = (part[:, j] for part in parts)
            is_sample = sheet.kinds[place] == "sample"
            noise = (entry.error[j] ** 2 if entry.error else 0) + (white[j] if is_sample else 0)
            half = normal_quantile(level) * np.sqrt(std**2 + noise)
            read, per = _readings_at(sheet, place, at), 1.0 if is_sample else self.length
            least, most = _allowed(sheet, bounds, place, at)
            band = [
                np.where(np.isnan(read), (mean + x).clip(least, most), read)
                for x in (0, -half, half)
            ]
            found[place] = Answer(
                band[0], band[1], band[2], ~np.isnan(read), mean, std, rate / per, rate_std / per
            )
        return found


class Applied(NamedTuple):
    """A sheet under given models. It answers as a `Worked` does, but has no suspects."""

    jobs: Sequence[Job]
    sheet: Sheet
    bounds: Limits

    @property
    def reasons(self) -> np.ndarray:
        return np.zeros(self.sheet.values.shape, int)

    def answers(self, edges: np.ndarray, level: float) -> list[Answer]:
        at, found = np.unique(edges), {}
        for job in self.jobs:
            found |= job.answers(self.sheet, self.bounds, at, level)
        rows = np.searchsorted(at, edges[1:])
        return [Answer(*(part[rows] for part in found[place])) for place in sorted(found)]

    def everywhere(self, level: float) -> tuple[np.ndarray, list[Answer]]:
        at = make_mesh(self.sheet, self.sheet.usual_step, None, self.sheet.offsets).offsets
        return at, self.answers(np.append(at[0], at), level)

    def notes(self) -> list[str]:
        """Where a model's errors one step ahead are not what it says they should be."""
        lines = []
        for job in (job for job in self.jobs if job.entry.description != "constant"):
            checks = diagnose(job.entry.model, job.record(self.sheet))
            errors, correlations = (
                np.asarray(checks.innovations),
                np.asarray(checks.autocorrelation),
            )
            for place, own, correlation in zip(job.places, errors.T, correlations.T, strict=True):
                if faults := doubts(own[np.isfinite(own)], correlation):
                    bars = f"the error bars of {self.sheet.names[place]!r}"
                    lines.append(f"warning: {bars} cannot be trusted: its innovations {faults}.")
        return lines


def _readings_at(sheet: Sheet, place: int, at: np.ndarray) -> np.ndarray:
    """NaN where there is none. An increment must also start at the offset before."""
    rows = np.searchsorted(sheet.offsets, at).clip(max=len(sheet.offsets) - 1)
    there = sheet.offsets[rows] == at
    if sheet.kinds[place] == "increment":
        there &= sheet.offsets[rows - 1] == np.roll(at, 1)
    return np.where(there, sheet.values[rows, place], np.nan)


def _allowed(
    sheet: Sheet, bounds: Limits, place: int, at: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The least and the most that a column can be at each offset."""
    count = len(at)
    natural = natural_bounds(amounts_of(sheet, place, sheet.usual_step))
    low, high = bounds.get(sheet.names[place], natural)
    if sheet.kinds[place] != "total":
        steps = np.ones(count)
        if sheet.kinds[place] == "increment":
            steps[1:] = np.diff(at) / sheet.usual_step
        return low * steps, high * steps
    if low < 0:
        return np.full(count, -np.inf), np.full(count, np.inf)
    both = np.union1d(sheet.offsets, at)
    rows, values, resets = (
        np.searchsorted(both, sheet.offsets),
        np.full(len(both), np.nan),
        np.zeros(len(both), bool),
    )
    values[rows], resets[rows] = sheet.values[:, place], sheet.resets[:, place]
    least, most = between_readings(values, resets)
    return least[np.searchsorted(both, at)], most[np.searchsorted(both, at)]


def in_units(offsets: np.ndarray, length: float) -> np.ndarray:
    """`offsets / length` from zero, rounded so that equal steps stay exactly equal.

    The engine discretises once for each distinct step, and a plain division would make many.
    """
    steps = np.diff(offsets, prepend=offsets[0]) / length
    grain = 2.0 ** (math.frexp(steps.sum())[1] - 50)
    return np.cumsum(np.round(steps / grain) * grain)


def jobs_for(file: ModelFile, sheet: Sheet, unit: str | None, rows: int) -> list[Job]:
    """The models of a file that the columns call for. `rows` is the length of the output."""
    first = file.entries[0]
    if first.columns is None and len(file.entries) == 1:
        if first.model.channels != len(sheet.names):
            raise ValueError(
                f"the model's C has {first.model.channels} rows, one for each column, but the "
                f"command names {len(sheet.names)}. Name as many, in the order of the rows."
            )
        pairs = [(first, list(range(len(sheet.names))))]
    else:
        pairs = [(entry, _channels_of(entry, sheet.names)) for entry in file.entries]
    used = [place for _, places in pairs for place in places]
    for place, name in enumerate(sheet.names):
        if used.count(place) != 1:
            known = ", ".join(repr(name) for entry in file.entries for name in entry.columns or ())
            raise ValueError(
                f"column {name!r} needs one model, and the model file has {used.count(place)}. Its "
                f'models are for {known or "no named columns"}. Edit their "columns", or fit again.'
            )
    for entry, places in pairs:
        for place, kind in zip(places, entry.kinds or (), strict=False):
            require_kind(sheet, place, kind)
    if file.time_unit and sheet.tick is None:
        raise ValueError(
            f"the model counts time in {file.time_unit!r}, but the times are plain numbers. Say "
            "what they count with --time-unit."
        )
    length = sheet.length(file.time_unit or unit)
    jobs = [Job(entry, places, length) for entry, places in pairs if places]
    for job in jobs:
        job.check_size(max(rows, len(sheet.offsets)))
    return jobs


def require_kind(sheet: Sheet, place: int, kind: str) -> None:
    if kind != sheet.kinds[place]:
        raise ValueError(f"the model for {sheet.names[place]!r} takes it as --{kind}. Pass that.")


def places_of(wanted: Sequence[Hashable], names: Sequence[Hashable]) -> list[int | None]:
    """Where each wanted name is. Case and spacing matter only if some name matches exactly."""
    sought, there = list(map(str, wanted)), list(map(str, names))
    if len(set(map(loose, there))) == len(there) and not any(name in there for name in sought):
        sought, there = list(map(loose, sought)), list(map(loose, there))
    return [there.index(name) if name in there else None for name in sought]


def _channels_of(entry: GivenModel, names: Sequence[Hashable]) -> list[int]:
    places = [place for place in places_of(entry.columns or (), names) if place is not None]
    if 0 < len(places) < len(entry.columns or ()):
        raise ValueError(f"one model covers {list(entry.columns or ())}. Name all those columns.")
    return places
