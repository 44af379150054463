"""Average a record over the cells of an even grid, which is what a subspace estimate needs.

This is rough for uneven times and for totals, but it only gives the search its start.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxfuse._identify.scaled import Runs
from jaxfuse._record.rises import Spans, rises_on_grid, samples_on_grid

MOST_CELLS = 20_000  # A start gains little from more.
LONGEST_STEP = 60  # In cells. Longer steps are cut to this, so that they take no memory.
LONGEST_RISE = 2.5  # In cells. A rise over a longer time says too little about each of them.


class Cells(NamedTuple):
    """All the paths, one after another."""

    outputs: Float[np.ndarray, "cells m"]  # NaN at the gaps.
    inputs: Float[np.ndarray, "cells k"]
    age: Int[np.ndarray, " cells"]  # How many cells of the same path come before each.
    step: float


def cells_of(runs: Runs, step: float, most: int = MOST_CELLS) -> Cells:
    """`runs` is in its own units, so a step of one leaves an even record as it is."""
    levels, spans = runs.levels()
    times = np.minimum(runs.steps(), LONGEST_STEP * step).cumsum(1)
    short, pieces, room = (spans > 0) & (spans <= LONGEST_RISE * step), [], most
    for path in np.flatnonzero(np.isfinite(levels).any((1, 2))):
        read = np.flatnonzero(np.isfinite(levels[path]).any(1))
        rows = slice(max(read[0] - 1, 0), read[-1] + 1)
        t = times[path] - times[path, rows.start]
        count = min(int((t[read[-1]] + 0.5) / step) + 1, room)
        outputs = np.empty((count, levels.shape[-1]))
        for j, sampled in enumerate(runs.is_kind("sample")):
            if sampled:  # On the finest grid, a sample goes to the nearest edge of a cell.
                position = (t + 0.5) / step - 0.5
                outputs[:, j] = samples_on_grid(position, levels[path, :, j], count, average=True)
            else:
                rises = runs.spans(int(path), j)
                rises = Spans(*(part[short[path, rises.last, j]] for part in rises))
                rates, _ = rises_on_grid((t - 0.5) / step + 0.5, rises, count + 1)
                outputs[:, j] = rates[1:] / step
        edges = step * np.arange(count + 1)
        inputs = _mean_inputs(t[rows], runs.inputs[path, rows], edges, runs.hold == "linear")
        pieces.append((outputs, inputs, np.arange(count)))
        if (room := room - count) <= 0:
            break
    outputs, inputs, age = map(np.concatenate, zip(*pieces, strict=True))
    return Cells(outputs, inputs, age, step)


def _mean_inputs(
    t: Float[np.ndarray, " rows"],
    u: Float[np.ndarray, "rows k"],
    edges: Float[np.ndarray, " edges"],
    linear: bool,
) -> Float[np.ndarray, "cells k"]:
    knots = np.r_[t, max(t[-1], edges[-1]) + 1]
    held = (u + np.r_[u[1:], u[-1:]]) / 2 if linear else u
    integral = np.pad((held * np.diff(knots)[:, None]).cumsum(0), [(1, 0), (0, 0)])
    at_edges = np.reshape([np.interp(edges, knots, x) for x in integral.T], (-1, len(edges)))
    return np.diff(at_edges).T / edges[1]
