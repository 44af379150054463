"""Average a record over the cells of an even grid, which is what a subspace estimate needs.

This is rough for uneven times and for totals, but it only gives the search its start.
"""

from typing import NamedTuple

import numpy as np

from jaxfuse._identify.scaled import Runs

MOST_CELLS = 20_000  # A start gains little from more.
LONGEST_STEP = 60  # In cells. Longer steps are cut to this, so that they take no memory.
LONGEST_RISE = 2.5  # In cells. A rise over a longer time says too little about each of them.


class Cells(NamedTuple):
    """All the paths, one after another."""

    outputs: np.ndarray  # NaN at the gaps.
    inputs: np.ndarray
    age: np.ndarray  # How many cells of the same path come before each.
    step: float


def cells_of(runs: Runs, step: float) -> Cells:
    """`runs` is in its own units, so a step of one leaves an even record as it is."""
    levels, spans = runs.levels()
    times = np.minimum(runs.steps(), LONGEST_STEP * step).cumsum(1)
    pieces, room = [], MOST_CELLS
    for path in np.flatnonzero(np.isfinite(levels).any((1, 2))):
        read = np.flatnonzero(np.isfinite(levels[path]).any(1))
        rows = slice(max(read[0] - 1, 0), read[-1] + 1)
        t = times[path, rows] - times[path, rows][0]
        edges = step * np.arange(min(int((t[-1] + 0.5) / step) + 1, room) + 1)
        columns = [
            _mean_of_samples(t, level, edges) if sampled else _mean_rate(t, level, span, edges)
            for level, span, sampled in zip(
                levels[path, rows].T, spans[path, rows].T, runs.is_kind("sample"), strict=True
            )
        ]
        inputs = _mean_inputs(t, runs.inputs[path, rows], edges, runs.hold == "linear")
        pieces.append((np.transpose(columns), inputs, np.arange(len(inputs))))
        if (room := room - len(inputs)) <= 0:
            break
    outputs, inputs, age = map(np.concatenate, zip(*pieces, strict=True))
    return Cells(outputs, inputs, age, step)


def _mean_of_samples(t: np.ndarray, level: np.ndarray, edges: np.ndarray) -> np.ndarray:
    seen = np.isfinite(level)
    at = t[seen] + 0.5  # On the finest grid, a sample goes to the nearest edge.
    count = np.histogram(at, edges)[0]
    return np.histogram(at, edges, weights=level[seen])[0] / np.where(count > 0, count, np.nan)


def _mean_rate(t: np.ndarray, level: np.ndarray, span: np.ndarray, edges: np.ndarray) -> np.ndarray:
    step = edges[1]
    used = np.isfinite(level) & (span <= LONGEST_RISE * step)
    if not used.any():
        return np.full(len(edges) - 1, np.nan)
    knots = np.maximum.accumulate(np.c_[t[used] - span[used], t[used]].ravel())

    def in_each_cell(amounts: np.ndarray) -> np.ndarray:
        total = amounts.cumsum()
        return np.diff(np.interp(edges, knots, np.c_[total - amounts, total].ravel()))

    covered = in_each_cell(span[used])
    return in_each_cell((level * span)[used]) / np.where(covered > step / 2, covered, np.nan)


def _mean_inputs(t: np.ndarray, u: np.ndarray, edges: np.ndarray, linear: bool) -> np.ndarray:
    knots = np.r_[t, max(t[-1], edges[-1]) + 1]
    held = (u + np.r_[u[1:], u[-1:]]) / 2 if linear else u
    integral = np.pad((held * np.diff(knots)[:, None]).cumsum(0), [(1, 0), (0, 0)])
    at_edges = np.reshape([np.interp(edges, knots, x) for x in integral.T], (-1, len(edges)))
    return np.diff(at_edges).T / edges[1]
