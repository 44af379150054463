"""What a column usually does, by medians, so that a fault can be told from a habit."""

from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

Values: TypeAlias = Float[np.ndarray, " readings"]
Mask: TypeAlias = Bool[np.ndarray, " readings"]
Rows: TypeAlias = Int[np.ndarray, " runs"]

MOST_FAULTY = 0.23  # What a larger share of the readings does is a habit. A fifth may be faulty.
# Loggers write these for no reading: rows of nines, and the ends of the integer types.
SENTINELS = np.array(
    [sign * (10**n - last) for sign in (-1, 1) for n in range(3, 9) for last in (1, 0.1, 0.01)]
    + [-(2**15), 2**15 - 1, 2**16 - 1, -(2**31), 2**31 - 1, 2**32 - 1]
)


class Times(NamedTuple):
    """When each reading was taken. A slot numbers the time of day or of week, or else is zero."""

    steps: Values  # In usual steps.
    day_slot: Int[np.ndarray, " readings"]
    week_slot: Int[np.ndarray, " readings"]
    cycle: Values  # For a total that starts again by the clock, how often it has.

    def of(self, chosen: np.ndarray | slice) -> "Times":
        return Times(*(x[chosen] for x in self))

    def usual(self, x: Values, share: float = 0.5) -> Values:
        """At each reading, a quantile of x at that time of day. NaN is left out."""
        counts = np.bincount(self.day_slot)
        known = np.bincount(self.day_slot, ~np.isnan(x))
        ranks = counts.cumsum() - counts + (share * np.maximum(known - 1, 0)).astype(int)
        return x[np.lexsort((x, self.day_slot))][ranks[self.day_slot]]

    def on_schedule(self, events: Mask) -> Mask:
        """Which events come at a time of day or of week at which they mostly do."""
        found = np.zeros(len(events), bool)
        for slot in (self.day_slot, self.week_slot):
            count = np.bincount(slot, events)
            found |= ((count >= 3) & (count > 0.6 * np.bincount(slot)))[slot]
        return events & found

    def is_routine(self, events: Mask) -> bool:
        return bool(self.on_schedule(events).sum() > 0.6 * events.sum())


def runs_of(mask: Mask) -> tuple[Rows, Rows]:
    """Where each run of True starts, and where it has stopped."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return edges[::2], edges[1::2]


def covering(starts: Rows, stops: Rows, count: int) -> Mask:
    """The mask that has these runs."""
    changes = np.bincount(starts, minlength=count + 1) - np.bincount(stops, minlength=count + 1)
    return changes.cumsum()[:count] > 0


def medians(x: Values, width: int) -> Values:
    """Running medians, which take blips out and leave a steady rise or fall as it is."""
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(x, width // 2, "edge"), width)
    return np.partition(windows, width // 2)[:, width // 2]


def finest_step(x: Values) -> float:
    """The smallest difference between readings, which for rounded ones is their last digit."""
    gaps = np.diff(np.unique(x))
    gaps = gaps[gaps > 1e-12 * np.median(np.abs(x))]
    return float(gaps.min()) if len(gaps) else 0.0


def catch_ups(amounts: Values, lengths: Values, times: Times) -> tuple[Rows, Rows]:
    """Runs of zero amounts that the next amount makes up for: their first rows, and that one."""
    starts, stops = runs_of(amounts == 0)
    starts, stops = starts[stops < len(amounts)], stops[stops < len(amounts)]
    if not len(starts):
        return starts, stops
    rates = amounts / lengths
    usual = np.maximum(times.usual(rates), 0) * lengths
    running = np.append(0, usual.cumsum())
    missed, surplus = running[stops] - running[starts], amounts[stops] - usual[stops]
    moving = np.abs(rates[rates != 0])
    # It must stand out from the amounts that follow, and from the last digit of a coarse meter.
    after = np.pad(rates, (0, 3), mode="reflect")[np.add.outer(stops, np.arange(1, 4))]
    least = np.maximum(np.median(after, 1), max(np.median(moving), 2 * finest_step(amounts)))
    made_up = (missed / 3 < surplus) & (surplus < 4 * missed) & (amounts[stops] > 2 * least)
    # Where use is erratic, some zeros are followed by a burst by chance.
    busy = usual > 0
    idle = busy & (amounts == 0) & ~covering(starts[made_up], stops[made_up], len(amounts))
    chance = idle.sum() / max(busy.sum(), 1)
    running = np.append(0, busy.cumsum())
    unlikely = len(amounts) * chance ** ((running[stops] - running[starts]) / 2) < 0.1
    record = (
        amounts[stops] > 2 * np.quantile(np.delete(rates, stops[made_up]), 0.99) * lengths[stops]
    )
    made_up &= (unlikely | record) & (stops - starts > 1)
    return np.searchsorted(running, running[starts[made_up]], "right") - 1, stops[made_up]
