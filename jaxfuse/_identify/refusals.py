"""Refuse a record from which no model can be identified, and say why."""

import itertools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxfuse._estimate.arguments import layout_of
from jaxfuse._identify.scaled import Runs
from jaxfuse._model.model import ContinuousModel, DiscreteModel
from jaxfuse._record.record import Record

READINGS_EACH = 3  # The fewest readings for each parameter of a model.
FEWEST = 12  # The fewest readings of a channel, and of rows on which columns are compared.
# A column is a copy if others explain all but this share of its spread. Float32 rounds below it.
COPY = 1e-5
STILL = 1e-12  # A column never moves if its range is below this share of its size.


def channel_names(record: Record) -> list[str]:
    if record.labels is None:
        return [f"y{j}" for j in range(record.values.shape[-1])]
    return [str(name) for name in record.labels.columns]


def parameter_count(runs: Runs, order: int, feedthrough: bool = True) -> int:
    """The numbers that a model of this order has, once its coordinates are fixed."""
    m, k = runs.values.shape[-1], runs.inputs.shape[-1]
    return order * (2 * m + k) + m * (k * feedthrough + 1) + m * (m + 1) // 2


def highest_order(runs: Runs) -> int:
    """The highest order for which there are enough readings."""
    fixed = parameter_count(runs, 0)
    return (int(runs.counts().sum()) // READINGS_EACH - fixed) // (parameter_count(runs, 1) - fixed)


def require_timing(record: Record) -> None:
    """Check that the record's times suit the kind of model that it is to get."""
    m, k = record.values.shape[-1], 0 if record.inputs is None else record.inputs.shape[-1]
    cls = DiscreteModel if record.kind is None else ContinuousModel
    Du = np.zeros((m, k)) if k else None
    layout_of(cls.from_covariances(0.0, 1.0, np.ones((m, 1)), np.eye(m), Du=Du), record)
    if record.kind is not None and not np.ptp(np.asarray(record.times), axis=-1).any():
        raise ValueError("times never advances, so the record has too few rows at distinct times.")


def require_informative(runs: Runs, order: int | None, names: Sequence[str]) -> None:
    levels = runs.levels().value.reshape(-1, len(names))
    inputs = runs.inputs.reshape(len(levels), -1)
    channels = [f"channel {name}" for name in names]
    drives = [f"input {j}" for j in range(inputs.shape[1])]
    counts = np.isfinite(levels).sum(0)
    if counts.any() and not counts.all():
        raise ValueError(f"{channels[counts.argmin()]} is dead: it has no readings. Leave it out.")
    _require_enough(runs, order)
    for name, column, count in zip(channels, levels.T, counts, strict=True):
        if count < FEWEST:
            raise ValueError(
                f"{name} has too few readings: {count}, where {FEWEST} are needed. Leave it out, "
                "or give more rows."
            )
        if is_still(column):
            raise ValueError(
                f"{name} is dead: it is constant, or rises at a constant rate, so it says nothing "
                "of the plant. Leave it out."
            )
    for name, column in zip(drives, inputs.T, strict=True):
        if is_still(column):
            raise ValueError(
                f"{name} never moves, so its effect cannot be told from a constant offset. Leave "
                "it out, or record the plant while that input varies."
            )
    _require_distinct(np.c_[inputs, levels], drives + channels)


def _require_enough(runs: Runs, order: int | None) -> None:
    highest, count = highest_order(runs), int(runs.counts().sum())
    if highest < 1:
        raise ValueError(
            f"record has too few rows: its {count} readings cannot support even one state, which "
            f"takes {READINGS_EACH * parameter_count(runs, 1)}. Give more rows, or fewer channels."
        )
    if order is not None and order > highest:
        raise ValueError(
            f"order is {order}, which the data cannot support: that model has "
            f"{parameter_count(runs, order)} parameters, and the record has {count} readings. Give "
            f"an order of at most {highest}, or more rows."
        )


def is_still(column: Float[np.ndarray, " rows"]) -> bool:
    return bool(np.nanmax(column) - np.nanmin(column) <= STILL * np.nanmax(np.abs(column)))


def _require_distinct(columns: Float[np.ndarray, "rows columns"], names: Sequence[str]) -> None:
    """Compare pairs, which share the most rows, and then each column with all before it."""
    count = len(names)
    groups = itertools.chain(
        itertools.combinations(range(count), 2), (range(j + 1) for j in range(2, count))
    )
    for group in map(list, groups):
        shared = columns[:, group]
        shared = shared[np.isfinite(shared).all(1)]
        if len(shared) < FEWEST + len(group) or any(map(is_still, shared.T)):
            continue
        shared = (shared - shared.mean(0)) / shared.std(0)
        weights = np.linalg.lstsq(shared[:, :-1], shared[:, -1])[0]
        if np.std(shared[:, -1] - shared[:, :-1] @ weights) < COPY:
            used = np.flatnonzero(np.abs(weights) > 100 * COPY)
            raise ValueError(
                f"{names[group[-1]]} duplicates {' and '.join(names[group[j]] for j in used)}: it "
                "is an exact linear function of them, and says nothing more. Leave it out."
            )
