"""Find the numbers, such as 7999 or -999, that a logger writes where it has no reading.

A code is one exact value far from all the others. If it also looks like a code, it is taken as
missing. If it does not, but comes again and again, the user must say what it is.
"""

import re

import numpy as np
import pandas as pd

from jaxfuse._read.refusal import refuse_cells

# These are so common that they count as codes whenever no reading gets halfway to them.
_COMMON_CODES = (-999, -999.9, -999.99, -6999, -7999, -9999, -9999.9, -9999.99, -99999, -999999)
# The digits of a code, wherever its decimal point is: a run of nines or of another digit, the end
# of the range of an integer or a float, and netCDF's fill value.
_CODE_DIGITS = re.compile(
    r"9{2,}|[5-8]9{3,}|9{3,}[0-8]|7{4,}|8{3,}|3276[678]|6553[456]|214748364[78]|429496729[56]"
    r"|34028\d*|996920\d*|996921\d*"
)
_SENSOR_FAULTS = (-127, -273.15, 255)  # A 1-Wire thermometer unplugged, 0 K, and a full byte.
_PLAIN = 888  # A smaller code, such as 99 or 255, is a reading often enough to need more evidence.
_HUGE = 1e20  # From here up, any value is taken to look like a code.
_FEWEST_OTHERS = 4  # Readings needed to judge what is far from them.
_VARIED = 10  # Distinct readings needed to tell a code from the "on" of a switch.
_EXTREMES_TRIED = 4  # At each end, since a file may use several codes.


def without_codes(values: pd.Series, cells: pd.Series, kind: str, notes: list[str]) -> pd.Series:
    """`values` with NaN for their codes."""
    read = values.dropna().to_numpy()
    distinct, counts = np.unique(read, return_counts=True)
    count = dict(zip(distinct[:_EXTREMES_TRIED], counts, strict=False))
    count |= dict(zip(distinct[::-1][:_EXTREMES_TRIED], counts[::-1], strict=False))
    suspects = [value for value in count if looks_like_code(value)]
    if kind == "total":  # A meter may well stand at 99999 just before it rolls over.
        suspects = [value for value in suspects if value < 0 or value != read[0]]
    others = read[~np.isin(read, suspects)]
    codes = [value for value in suspects if _is_code(value, count[value], others)]
    common = np.isin(distinct, _COMMON_CODES)
    if common.any() and not (distinct[~common] < distinct[common].max() / 2).any():
        codes += [value for value in distinct[common] if value not in codes]
    if len(codes) == len(distinct) > 0:
        raise ValueError(
            f"column {cells.name!r} has no readings: it holds only {codes[0]:.15g}, which looks "
            "like a code for a missing one. If it is real, pass --keep-extremes."
        )
    for code in codes:
        rows = int(np.count_nonzero(read == code))
        notes.append(
            f"{cells.name!r}: took {code:.15g} as missing, in {rows:,} row{'s' * (rows > 1)} "
            "(--keep-extremes keeps it)"
        )
    values = values.mask(values.isin(codes))
    if kind != "total":
        _question_extremes(values, cells, distinct[~np.isin(distinct, codes)], notes)
    return values


def looks_like_code(value: float) -> bool:
    digits = f"{abs(value):.12g}".replace(".", "")
    if abs(value) >= _HUGE or value in _SENSOR_FAULTS:
        return True
    return abs(value) > 9 and bool(_CODE_DIGITS.fullmatch(digits))


def _is_code(value: float, count: int, others: np.ndarray) -> bool:
    is_plain = value >= _PLAIN or value <= -99
    if not len(others):
        return is_plain or (count > _VARIED and 99 <= value < 100)
    if len(others) < _FEWEST_OTHERS and not (is_plain and count > 2):
        return False
    gap, spread = max(others.min() - value, value - others.max()), np.ptp(others)
    if gap < abs(value) / 3:  # A pressure of 999.9 among others of 1010.
        return False
    if value < 0 <= others.min():  # What cannot be negative, such as rain.
        return is_plain or count > 1
    if is_plain:
        return gap > (spread / 2 if count > 1 else spread)
    is_switch = spread == 0 and count > len(others) / 4
    return gap > (spread if count > 1 else 3 * spread) and not is_switch


def _question_extremes(
    values: pd.Series, cells: pd.Series, distinct: np.ndarray, notes: list[str]
) -> None:
    """Stop at a far value that repeats, and mention one that does not. Zero is always believed."""
    if len(distinct) <= _VARIED:
        return
    for value, rest in ((distinct[0], distinct[1:]), (distinct[-1], distinct[:-1])):
        gap, spread = np.abs(rest - value).min(), np.ptp(rest)
        rows = (values == value).to_numpy()
        if value < 0 and value == round(value):  # Such as -200 among readings of 0 to 2000.
            is_far = gap > 2 * spread or (rest[0] >= 0 and gap > 3 * (rest[_VARIED - 1] - rest[0]))
        elif value >= _PLAIN and looks_like_code(value) and rows.sum() > 2:
            is_far = gap > max(value / 5, 5 * np.ptp(rest[-3:]))  # 7999 among readings up to 6000.
        else:
            is_far = value != 0 and gap > (4 if rows.sum() > 2 else 10) * spread
        if not is_far:
            continue
        span = f"far from all other readings, which run from {rest[0]:g} to {rest[-1]:g}"
        flag = f"--missing{'=' if value < 0 else ' '}{value:.15g}"
        if rows.sum() > 1:
            advice = f"Pass {flag} if it stands for no reading, or --keep-extremes if it is real."
            refuse_cells(cells, rows, f"is {span}. {advice}")
        line = int(values.index[rows][0])
        notes.append(f"{cells.name!r}: kept {value:.15g} in line {line}, {span} ({flag} drops it)")
