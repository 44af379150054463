"""Apply models to a file's columns, and make the columns of the output."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxfuse._cli.files import limits
from jaxfuse._cli.files.header import loose
from jaxfuse._cli.files.model_file import Entry, ModelFile
from jaxfuse._cli.files.options import Column
from jaxfuse._cli.series import Series
from jaxfuse._cli.timeline import in_units
from jaxfuse._estimate.impute import impute
from jaxfuse._record.record import Record


class Filled(NamedTuple):
    """One column at some times."""

    mean: np.ndarray
    std: np.ndarray
    rate: np.ndarray
    rate_std: np.ndarray


class Job(NamedTuple):
    """A model with the columns that are its channels."""

    entry: Entry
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

    def record(self, series: Series) -> Record:
        """Its columns, with times in the model's unit."""
        error = None if self.entry.error is None else np.array([self.entry.error], float)
        return series.record(self.places, in_units(series.offsets, self.length), error)

    def fill(self, series: Series, at: np.ndarray) -> dict[int, Filled]:
        """Each of its columns at rising offsets. An increment runs from the offset before."""
        self.check_size(len(np.union1d(series.offsets, at)))
        record = self.record(series)
        on_rows = np.array_equal(at, series.offsets)
        times = None if on_rows else np.interp(at, series.offsets, record.times)
        result = impute(self.entry.model, record, at=times)
        mean, std, rate, rate_std = (np.asarray(getattr(result, name)) for name in Filled._fields)
        filled = {}
        for j, place in enumerate(self.places):
            is_sample = series.columns[place].kind == "sample"
            per = 1.0 if is_sample else series.timeline.length() / self.length
            filled[place] = Filled(mean[:, j], std[:, j], per * rate[:, j], per * rate_std[:, j])
        return filled


def make_job(entry: Entry, places: list[int], series: Series, time_unit: str | None) -> Job:
    if time_unit and not series.timeline.unit:
        raise ValueError(
            f"the model counts time in {time_unit!r}, but the times are plain numbers. Say what "
            "they count with --time-unit."
        )
    job = Job(entry, places, series.timeline.length(time_unit))
    job.check_size(len(series.offsets))
    return job


def match(file: ModelFile, columns: Sequence[Column]) -> list[tuple[Entry, list[int]]]:
    """The models of a file that the columns call for, each with the places of its channels."""
    first, names = file.entries[0], [column.name for column in columns]
    if first.columns is None and len(file.entries) == 1:
        if first.model.channels != len(columns):
            raise ValueError(
                f"the model's C has {first.model.channels} rows, one for each column, but the "
                f"command names {len(columns)}. Name as many, in the order of the rows."
            )
        pairs = [(first, list(range(len(columns))))]
    else:
        pairs = [(entry, _places(entry, names)) for entry in file.entries]
    used = [place for _, places in pairs for place in places]
    for place, name in enumerate(names):
        if used.count(place) != 1:
            known = ", ".join(repr(name) for entry in file.entries for name in entry.columns or ())
            raise ValueError(
                f"column {name!r} needs one model, and the model file has {used.count(place)}. Its "
                f'models are for {known or "no named columns"}. Edit their "columns", or fit again.'
            )
    for entry, places in pairs:
        for place, kind in zip(places, entry.kinds or (), strict=False):
            if kind != columns[place].kind:
                raise ValueError(f"the model for {names[place]!r} takes it as --{kind}. Pass that.")
    return [(entry, places) for entry, places in pairs if places]


def _places(entry: Entry, names: list[str]) -> list[int]:
    wanted = list(entry.columns or ())
    if len(set(map(loose, names))) == len(names) and not any(name in names for name in wanted):
        wanted, names = list(map(loose, wanted)), list(map(loose, names))
    places = [names.index(name) for name in wanted if name in names]
    if 0 < len(places) < len(wanted):
        raise ValueError(f"one model covers {list(entry.columns or ())}. Name all those columns.")
    return places


def output_names(columns: Sequence[Column]) -> list[list[str]]:
    """For each column, the names of what it becomes."""
    ends = ("", "_std", "_observed", "_rate", "_rate_std")
    names = [[name + end for end in ends[: 3 if kind == "sample" else 5]] for name, kind in columns]
    flat = ["time"] + [name for group in names for name in group]
    for name in flat:
        if flat.count(name) > 1:
            raise ValueError(
                f"the output would have two columns {name!r}. Name each column once, and rename "
                "one in the file if its name is taken."
            )
    return names


def observed(series: Series, place: int, at: np.ndarray, step: float | None) -> np.ndarray:
    """Whether each time has a reading: on a grid, one within half a step of it."""
    read = series.offsets[~np.isnan(series.values[:, place])]
    if step is None:
        return np.isin(at, read)
    reach = min(step, series.timeline.usual_step) / 2
    near = np.searchsorted(read, at + reach) > np.searchsorted(read, at - reach)
    if series.columns[place].kind != "increment":
        return near
    starts, ends = series.gaps(place)
    begun = np.searchsorted(starts, at - 1e-6 * reach)
    since = np.append(-np.inf, at[:-1]) + 1e-6 * reach
    return near & (begun == np.searchsorted(ends, since)) & (since >= series.offsets[0])
