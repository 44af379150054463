"""Find the even step of a discrete record's index, on which a missing row would go unnoticed."""

# pandas ships no types, and those that pyright infers for an index and its entries are wrong.
# pyright: reportArgumentType=false, reportAttributeAccessIssue=false

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxfuse._base import checks
from jaxfuse._record import axes

_UNEVEN = 1e-6  # Steps that differ by less than this share are equal but for rounding.
_PERIODS_TO_INFER = 12  # Enough periods for pandas to tell their frequency from their dates.


def row_axis(index: pd.Index) -> axes.Axis | None:
    """The axis on which row k of this sorted index is at time k. None if one row cannot tell."""
    if isinstance(index, pd.PeriodIndex):
        return axes.Periods(_dates_of_periods(index), index.freq, False)
    if isinstance(index, pd.DatetimeIndex) and (calendar := _calendar_of(index)):
        return calendar
    if len(index) == 1:
        return None
    if index.dtype.kind in "Mm":
        return _by_the_clock(index)
    entries = np.array(index.to_list())
    step = _even_step(np.diff(entries))
    exact = step if entries.dtype.kind != "f" else np.ptp(entries) / (len(entries) - 1)
    return axes.Numbers(entries[0].item(), exact.item())


def is_by_the_clock(freq: object) -> bool:
    """Whether steps of this frequency have a fixed length. A day has not, where clocks change."""
    return isinstance(freq, pd.offsets.Tick) and not isinstance(freq, pd.offsets.Day)


def _by_the_clock(index: pd.Index) -> axes.Elapsed:
    return axes.Elapsed(index[0], float(_even_step(axes.nanoseconds(index[1:] - index[:-1]))))


def _calendar_of(index: pd.DatetimeIndex) -> axes.Calendar | None:
    """The calendar whose dates are exactly these, if there is one."""
    if index.freq is not None:
        if is_by_the_clock(index.freq):
            return None
        # In pandas 2, days keep their frequency through tz_convert, but not their local clock.
        calendar = axes.Calendar(index[0], index.freq)
        if index.tz is None or np.array_equal(calendar.rows_of(index), np.arange(len(index))):
            return calendar
    local = index.tz_localize(None)
    days = local.normalize()
    if len(index) > 1 and days.is_unique:
        # A row on a clock time that was skipped stands later in its day than the others.
        local = days + (local - days).min()
    for freq in _likely_frequencies(local):
        calendar = axes.Calendar(index[0], freq, local[0])
        if np.array_equal(calendar.rows_of(index), np.arange(len(index))):
            return calendar
    return None


def _likely_frequencies(local: pd.DatetimeIndex) -> Iterator[pd.offsets.BaseOffset]:
    """Months come first, since 15 July, 15 August and 15 September are also 31 days apart."""
    if len(local) < 2 or not local.is_unique or not local.is_monotonic_increasing:
        return
    inferred = pd.DatetimeIndex(local, freq="infer").freq
    strides = set(np.diff(12 * local.year + local.month).tolist())
    if len(strides) == 1 and (months := strides.pop()):
        at_start, at_end = local.is_month_start.all(), local.is_month_end.all()
        if not (at_start or at_end):
            yield pd.DateOffset(months=months, day=int(local.day.max()))  # Short months clip it.
        elif inferred is None:
            yield pd.offsets.MonthBegin(months) if at_start else pd.offsets.MonthEnd(months)
    if inferred is not None and not is_by_the_clock(inferred):
        yield inferred
    elif inferred is None and (days := (local[1] - local[0]).days):
        yield from (pd.offsets.Day(days), pd.offsets.SemiMonthBegin(), pd.offsets.SemiMonthEnd())


def _dates_of_periods(periods: pd.PeriodIndex) -> axes.Calendar | axes.Elapsed:
    _even_step(np.diff(periods.astype(np.int64).to_numpy()))
    stride = (periods[1] - periods[0]).n if len(periods) > 1 else periods.freq.n
    first = [periods[0] + k * stride * periods.freq.base for k in range(_PERIODS_TO_INFER)]
    dates = pd.PeriodIndex(first).to_timestamp()
    return _calendar_of(dates) or _by_the_clock(dates)


def _even_step(steps: np.ndarray) -> np.ndarray:
    step = steps.min() if len(steps) else 1
    checks.refuse(
        "index",
        np.append(False, (steps == 0) if step == 0 else (steps > step * (1 + _UNEVEN))),
        "breaks the even spacing that a discrete record needs. Put in the missing rows with "
        "data.asfreq(...), give kind for a continuous record, or use data.reset_index(drop=True). "
        "For one row a month on varying days, use data.to_period('M').",
    )
    return np.asarray(step)
