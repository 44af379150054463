"""The one parser of units and steps of time, such as "h", "15min" or "1h 30min".

It does not import pandas, so the command line can check its flags at once. Only units of a fixed
length are known: a month or a year is refused, with advice.
"""

import datetime
import re
from fractions import Fraction
from typing import NamedTuple

import numpy as np

# Each unit's symbol, its length in nanoseconds, its name, and its other spellings in lower case.
_UNITS = (
    ("ns", 1, "nanosecond", "nano n"),
    ("us", 10**3, "microsecond", "micro µs μs u"),
    ("ms", 10**6, "millisecond", "milli l"),
    ("s", 10**9, "second", "sec"),
    ("min", 60 * 10**9, "minute", "t"),
    ("h", 3600 * 10**9, "hour", "hr"),
    ("d", 86400 * 10**9, "day", ""),
    ("w", 604800 * 10**9, "week", ""),
)
NANOSECONDS = {symbol: length for symbol, length, _, _ in _UNITS}
SECONDS = {symbol: length / 10**9 for symbol, length in NANOSECONDS.items()}
UNIT_NAMES = {symbol: name for symbol, _, name, _ in _UNITS}

_SYMBOLS = {word: symbol for symbol, _, name, more in _UNITS for word in (name, *more.split())}
_SYMBOLS |= {f"{word}s": symbol for word, symbol in _SYMBOLS.items() if len(word) > 1}
_SYMBOLS |= {symbol: symbol for symbol in NANOSECONDS} | {"mins": "min"}

# pandas' codes for calendar steps, where case matters ("MS" is the start of a month), and words.
_CALENDAR = re.compile(r"(C?B|S)?[MQYA][SE]?|[BC]|(?i:(mo|mon|month|quarter|y|yr|year)s?)")
_TERM = re.compile(r"((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d{1,3})?)? *([^\W\d_]*)")
_ANCHOR = re.compile(r"-[A-Z]{3}$")  # As in pandas' "W-SUN" and "YS-JAN".
_LONGEST = 1e300  # A size beyond this could overflow once it is multiplied by its unit.


class Duration(NamedTuple):
    """A step of `size` units. `unit` is a key of `SECONDS`, or None for a plain number."""

    size: float
    unit: str | None


def parse_unit(text: str) -> str:
    """The symbol of a unit, which is a key of `SECONDS`.

    >>> parse_unit("Hours"), parse_unit("D")
    ('h', 'd')
    """
    if _CALENDAR.fullmatch(text):
        instead = ", or ms for milliseconds" if text == "MS" else ""
        raise ValueError(
            f"{text!r} is a calendar unit, and months, years and business days differ in length. "
            f"Use a fixed length, such as 30d or 365.25d{instead}."
        )
    if text.lower() not in _SYMBOLS:
        raise ValueError(f"{text!r} is not a unit. Use {', '.join(SECONDS)}.")
    return _SYMBOLS[text.lower()]


def parse_step(text: str) -> Duration:
    """A step above zero: a number, a unit, both, or a sum such as "1h30min".

    >>> parse_step("15min"), parse_step("2.5")
    (Duration(size=15.0, unit='min'), Duration(size=2.5, unit=None))
    """
    size, unit = _exact_step(text)
    return Duration(float(size), unit)


def in_nanoseconds(name: str, length: object) -> float:
    """The length of the argument `name`: text with a unit, a timedelta, or a pandas frequency.

    >>> in_nanoseconds("time_unit", "1.5us")
    1500.0
    """
    try:
        size = _nanoseconds(getattr(length, "freqstr", length))
    except (ValueError, OverflowError) as error:
        size, reason = 0, f" {error}"
    else:
        reason = ""
    if not size > 0:
        raise ValueError(
            f"{name} must be a length of time, such as 's', '15min', 'h', 'D' or '365.25D', but is "
            f"{length!r}.{reason}"
        )
    return size


def _nanoseconds(length: object) -> float:
    """Zero for what is not a length at all."""
    if isinstance(length, datetime.timedelta):  # That of pandas also has nanoseconds.
        whole = datetime.timedelta(length.days, length.seconds, length.microseconds)
        return float(1000 * (whole // whole.resolution) + getattr(length, "nanoseconds", 0))
    if isinstance(length, np.timedelta64):
        unit, count = np.datetime_data(length.dtype)
        length = f"{int(length.astype(np.int64)) * count}{unit}"
    if not isinstance(length, str):
        return 0
    # To pandas and NumPy, "m" is a minute. On the command line it might as well be a month.
    size, unit = _exact_step(re.sub(r"(?<![^\W\d_])m(?![^\W\d_])", "min", length))
    return float(round(size * NANOSECONDS[unit])) if unit else 0


def _exact_step(text: str) -> tuple[Fraction, str | None]:
    """Fractions keep "0.1s" at a whole number of nanoseconds. A sum is in its last term's unit."""
    bare = _ANCHOR.sub("", text.strip())
    terms = [term for term in _TERM.findall(bare) if any(term)]
    well_formed = terms and not _TERM.sub("", bare).strip(" ,")
    if well_formed and (len(terms) == 1 or all(map(all, terms))):
        parts = [(Fraction(size or 1), parse_unit(word) if word else None) for size, word in terms]
        last = parts[-1][1]
        lengths = [NANOSECONDS[unit] if unit else 1 for _, unit in parts]
        total = sum((size * k for (size, _), k in zip(parts, lengths, strict=True)), Fraction())
        if 1 / _LONGEST < total / lengths[-1] < _LONGEST:
            return total / lengths[-1], last
    raise ValueError(f"{text!r} is not a step above zero, such as 15min or 1h.")
