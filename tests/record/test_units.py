import datetime

import numpy as np
import pandas as pd
import pytest

from jaxfuse._record import units

SAME_TO_PANDAS = [
    "1m",
    "1Min",
    "2W",
    "1.5h",
    "365.25D",
    "0.1s",
    "1µs",
    "7ns",
    "1Hour",
    "3milli",
    "1DAY",
    "1h30min",
    "2seconds",
]


@pytest.mark.parametrize("text", [*SAME_TO_PANDAS, "1 days 2 hours", "1 day, 5 min"])
def test_lengths_agree_with_pandas(text):
    assert units.in_nanoseconds("step", text) == pd.Timedelta(text).value


@pytest.mark.parametrize(
    ("length", "seconds"),
    [
        *[("T", 60), ("15T", 900), ("H", 3600), ("S", 1), ("weeks", 604800), ("W-SUN", 604800)],
        *[("hrs", 3600), ("1e3 secs", 1000), ("ms", 1e-3), ("mins", 60), ("m", 60)],
        (datetime.timedelta(1, 2, 500_000), 86402.5),
        (pd.Timedelta(1500, "ns"), 1.5e-6),
        (np.timedelta64(3, "m"), 180),
        (np.timedelta64(3, "10s"), 30),
        (pd.offsets.Hour(6), 21600),
    ],
)
def test_other_spellings(length, seconds):
    assert units.in_nanoseconds("step", length) / 1e9 == seconds


@pytest.mark.parametrize(
    "length",
    [
        *[
            "MS",
            "1MS",
            "3MS",
            "1h30MS",
            "M",
            "ME",
            "Q",
            "QS-JAN",
            "Y",
            "YS",
            "YE-DEC",
            "B",
            "SMS",
            "BME",
            "month",
            "2years",
        ],
        np.timedelta64(1, "M"),
        pd.offsets.MonthBegin(),
    ],
)
def test_calendar_units_are_refused_with_advice(length):
    with pytest.raises(ValueError, match="calendar unit.*365.25d"):
        units.in_nanoseconds("step", length)


@pytest.mark.parametrize("text", ["", "0h", "-1h", "h 5", "1h30", "1,5h", "1e999", "1:30", "nan"])
def test_what_is_not_a_step(text):
    with pytest.raises(ValueError, match="is not a"):
        units.parse_step(text)


@pytest.mark.parametrize(
    "length", [5, "5", None, np.timedelta64("NaT", "s"), -datetime.timedelta(1)]
)
def test_what_is_not_a_length(length):
    with pytest.raises(ValueError, match="step must be a length of time"):
        units.in_nanoseconds("step", length)
