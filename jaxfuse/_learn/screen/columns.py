"""Screen each column of a sheet by its kind."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxfuse._learn.model.lesson import Habit
from jaxfuse._learn.screen import samples
from jaxfuse._learn.screen.angles import looks_like_degrees, unwrapped
from jaxfuse._learn.screen.habits import SENTINELS, Times, Values, catch_ups, covering
from jaxfuse._learn.screen.schedule import cycles_at, find_schedule
from jaxfuse._learn.screen.totals import Register, screen_total
from jaxfuse._learn.table.arguments import Limits
from jaxfuse._learn.table.screening import Reason, Screening
from jaxfuse._learn.table.sheet import Sheet
from jaxfuse._record.units import SECONDS

_FEWEST = 5  # Of fewer readings, medians say nothing.
_MOST_CODES = 16


class Screened(NamedTuple):
    """A sheet with gaps for its bad readings, its angles unwrapped, and all its resets marked."""

    sheet: Sheet
    reasons: Int[np.ndarray, "rows columns"]
    memories: list[Screening]


class Known(NamedTuple):
    """What the user has said of the columns, and what an earlier table has shown."""

    trusting: bool  # Whether every reading is taken to be right.
    limits: Limits
    angles: Mapping[Hashable, float]
    habits: Mapping[Hashable, Habit]
    zone: str | None = None


def screen(sheet: Sheet, known: Known) -> Screened:
    values, resets, memories = sheet.values.copy(), np.zeros_like(sheet.resets), []
    reasons, times = np.zeros(values.shape, np.int8), _times(sheet, sheet.offsets)
    for place, kind in enumerate(sheet.kinds):
        rows = np.flatnonzero(~np.isnan(values[:, place]))
        one = _total if kind == "total" else _sample
        found, memory = one(sheet, place, rows, times.of(rows), known)
        reasons[rows, place], values[rows, place], resets[rows, place] = found
        memories.append(memory)
    inputs = sheet.inputs._replace(values=sheet.inputs.values.copy())
    for column in () if known.trusting else inputs.values.T:
        rows = np.flatnonzero(~np.isnan(column))
        if len(rows) >= _FEWEST:
            column[rows[_coded(column[rows], _times(sheet, inputs.offsets[rows]))[0]]] = np.nan
    return Screened(sheet._replace(values=values, resets=resets, inputs=inputs), reasons, memories)


def _times(sheet: Sheet, offsets: Float[np.ndarray, " rows"]) -> Times:
    step = sheet.usual_step if sheet.usual_step > 0 else 1.0
    slots, clock = np.zeros((2, len(offsets)), int), sheet.clock(offsets)
    if sheet.tick is not None:
        width = max(step * sheet.tick, SECONDS["d"] / 96)
        for slot, period, fewest in zip(slots, (SECONDS["d"], SECONDS["w"]), (7, 3), strict=True):
            if width < period / 1.5 and len(offsets) * step * sheet.tick >= fewest * period:
                slot[:] = np.floor(clock % period / width + 0.25) % round(period / width)
    return Times(offsets / step, slots[0], slots[1], np.zeros(len(offsets)))


def _coded(x: Values, times: Times) -> tuple[np.ndarray, np.ndarray]:
    """The readings that are far out or codes, and those of a second state. Zeros may be either."""
    found = np.isin(x, SENTINELS) & (
        np.abs(x) > 5 * np.abs(x[~np.isin(x, SENTINELS)]).max(initial=0)
    )
    found &= not found.all()
    states, rows = np.zeros(len(x), bool), np.flatnonzero(~found)
    if len(rows) >= _FEWEST:
        found[rows], states[rows] = samples.far_out(x[rows], times.of(rows))
        rows = np.flatnonzero(~found)
        found[rows] = samples.codes(x[rows], times.of(rows))
    rows = np.flatnonzero(~found | (x == 0))
    if found[rows].any() and samples.switches_off(x[rows], times.of(rows)):
        found[rows] = False
    return found, states


def _sample(
    sheet: Sheet, place: int, rows: np.ndarray, times: Times, known: Known
) -> tuple[Register, Screening]:
    name, x = sheet.names[place], sheet.values[rows, place]
    habit, reasons = known.habits.get(name), np.zeros(len(x), np.int8)
    memory = (habit and habit.screening) or Screening(turn=known.angles.get(name, 0.0))
    unknown = habit is None and name not in known.angles and sheet.kinds[place] == "sample"
    if unknown and looks_like_degrees(x):
        memory = Screening(turn=360.0)
    if not known.trusting and len(x):
        lengths = (sheet.offsets[rows] - sheet.offsets[rows - 1]) / sheet.usual_step
        reasons = _reasons(x, times, memory, lengths if sheet.kinds[place] == "increment" else None)
        if habit and np.mean(x == np.median(x)) > 0.5:  # It may have just one of the usual showers.
            reasons[(reasons == Reason.SPIKE) & (x > np.median(x)) & (x <= habit.peak)] = 0
    good = reasons == Reason.NONE
    values = np.where(good, x, np.nan)
    if memory.turn and good.any():
        values[good] = unwrapped(x[good], memory.turn, habit and habit.profile.level)
    seen, counts = np.unique(x[good], return_counts=True)
    levels = seen[(counts > max(0.05 * len(x), 5)) & ~np.isin(seen, x[~good])]
    codes = np.unique(x[reasons == Reason.CODE])[:_MOST_CODES]
    memory = memory._replace(codes=tuple(codes.tolist()), levels=tuple(levels.tolist()))
    return Register(reasons, values, np.zeros(len(x), bool)), memory


def _reasons(
    x: Values, times: Times, memory: Screening, lengths: Values | None
) -> Int[np.ndarray, " readings"]:
    """Each test sees only the readings that have passed the earlier ones."""
    reasons, trusted = np.zeros(len(x), np.int8), np.isin(x, memory.levels)
    reasons[np.isin(x, memory.codes)] = Reason.CODE
    if memory.turn and np.mean(beyond := np.abs(x) > 1.01 * memory.turn) < 0.25:
        reasons[beyond] = Reason.CODE

    def left() -> tuple[np.ndarray, Values, Times]:
        rows = np.flatnonzero(reasons == Reason.NONE)
        return rows, x[rows], times.of(rows)

    def mark(rows: np.ndarray, reason: Reason) -> bool:
        reasons[rows[~trusted[rows]]] = reason
        return bool((~trusted[rows]).any())

    rows, rest, when = left()
    if len(rows) < _FEWEST:
        return reasons
    if lengths is not None:
        starts, stops = catch_ups(rest, lengths[rows], when)
        reasons[rows[covering(starts, stops, len(rows))]] = Reason.STUCK
        reasons[rows[stops]] = Reason.CATCH_UP
        rows, rest, when = left()
    behind = reasons == Reason.STUCK
    if not memory.turn:
        far, states = _coded(rest, when)
        _, which, counts = np.unique(rest[far], return_inverse=True, return_counts=True)
        mark(rows[far], Reason.SPIKE)
        mark(rows[far][(counts[which] > 1) | np.isin(rest[far], SENTINELS)], Reason.CODE)
        trusted[rows[states]] = True
        rows, rest, when = left()
        if not samples.switches_off(rest, when):
            mark(rows[samples.zero_runs(rest, when)], Reason.ZEROS)
        else:
            trusted |= x == 0 if np.quantile(rest, 0.1) >= 0 else False
        rows, rest, when = left()
    mark(rows[samples.stuck(rest, when)], Reason.STUCK)
    for _ in range(0 if memory.turn else 3):  # A spike may hide a smaller one beside it.
        rows, rest, when = left()
        if not mark(rows[samples.spikes(rest, when)], Reason.SPIKE):
            break
    reasons[(x == 0) & (reasons != Reason.NONE) & ~behind] = Reason.ZEROS
    return reasons


def _total(
    sheet: Sheet, place: int, rows: np.ndarray, times: Times, known: Known
) -> tuple[Register, Screening]:
    name, v, offsets = sheet.names[place], sheet.values[rows, place], sheet.offsets[rows]
    habit, marked = known.habits.get(name), sheet.resets[rows, place]
    low = known.limits[name][0] if name in known.limits else habit.low if habit else 0
    memory = (habit and habit.screening) or Screening()
    if habit is None and (marked.any() or not (known.trusting or low < 0)):
        memory = Screening((), (), 0.0, *find_schedule(sheet, offsets, v))
    if memory.cycle and len(v):
        cycle = np.floor(cycles_at(sheet, offsets, memory.cycle, known.zone) - memory.phase)
        times = times._replace(cycle=cycle - cycle[0] + 1)
    if known.trusting or len(v) < 2:
        due = np.diff(times.cycle, prepend=times.cycle[:1]) > 0
        return Register(np.zeros(len(v), np.int8), v, marked | due), memory
    return screen_total(v, times, bool(marked.any()), low < 0, habit.peak if habit else 0), memory
