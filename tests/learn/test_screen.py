"""Dirty records, whose truth is known by construction, and clean real ones that must pass."""

import pickle
import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import jaxfuse as jf
from jaxfuse._learn.screen.columns import Known, screen
from jaxfuse._learn.table.intake import read_table
from jaxfuse._learn.table.screening import WORDS

SHARED = Path(__file__).parents[3] / "shared"
ROWS = np.arange(672)
HOURS = pd.date_range("2024-03-04", periods=len(ROWS), freq="h")
GAPS = (ROWS % 96 >= 70) & (ROWS % 96 < 70 + 3 * (ROWS // 96))


def noise(seed=0):
    return np.random.default_rng(seed).normal(size=len(ROWS))


SENSOR = pd.Series(
    20
    + 4 * np.sin(ROWS * np.pi / 12)
    + signal.lfilter([0.4], [1, -0.95], noise())
    + 0.3 * noise(1),
    HOURS,
    name="x",
)
USE = pd.Series((0.3 + 0.5 * np.sin(ROWS * np.pi / 24) ** 2) * np.exp(0.2 * noise(2)), HOURS)
METER = (5400 + USE.cumsum()).round(3)
TODAY = USE.groupby((HOURS - pd.Timedelta("1h")).date).cumsum()


def scattered(share):
    return np.random.default_rng(3).random(len(ROWS)) < share


def runs(length, *starts):
    return np.isin(ROWS, np.add.outer(starts, np.arange(length)))


def flags_of(series, kind="sample", resets=False):
    """What screening alone says, which takes no learning."""
    sheet = read_table(series, kind, None, None, resets)
    return np.array(WORDS)[screen(sheet, Known(False, {}, {}, {})).reasons[sheet.rows, 0]]


def held(series, where):
    return series.mask(where).ffill()


def rms(x):
    return np.sqrt(np.mean(np.square(np.asarray(x))))


SIZES = np.sign(noise(4)) * 10 ** np.random.default_rng(5).uniform(1.5, 9, len(ROWS))
DIRT = {
    "a fifth are codes": (SENSOR, "sample", scattered(0.2), -9999, "code"),
    "two codes": (SENSOR, "sample", scattered(0.2), np.where(noise(6) > 0, 85, -127), "code"),
    "codes in runs": (SENSOR, "sample", runs(40, 0, 300, 500), 65535, "code"),
    "a code near the range": (USE * 900, "increment", scattered(0.1) & (ROWS > 0), -1, "code"),
    "spikes of any size": (SENSOR, "sample", scattered(0.05), SENSOR + SIZES, "spike"),
    "a good reading between": (SENSOR, "sample", runs(1, 200, 202), SENSOR + 15, "spike"),
    "beside a gap": (SENSOR, "sample", runs(1, 453, 466), SENSOR - 15, "spike"),
    "bursts": (SENSOR, "sample", runs(3, 100, 400), SENSOR + 25, "spike"),
    "a day in other units": (SENSOR, "sample", runs(24, 200), SENSOR * 1000, "spike"),
    "zeros": (SENSOR, "sample", runs(20, 100, 300, 500), 0, "zeros"),
    "zeros in a small use": (USE, "increment", runs(9, 110, 300), 0, "zeros"),
    "zeros inside the range": (SENSOR - 20, "sample", runs(20, 100, 300), 0, "zeros"),
    "a stuck sensor": (SENSOR, "sample", runs(30, 200), SENSOR.iloc[199], "stuck"),
    "a stuck meter": (METER, "total", runs(30, 200, 400), held(METER, runs(30, 200, 400)), "stuck"),
    "a meter that blips": (METER, "total", scattered(0.2) | runs(1, 0, 671), 0, "blip"),
    "a meter that is off": (METER, "total", runs(40, 200), 0, "blip"),
    "a meter with codes": (METER, "total", scattered(0.2), 2**32 - 1, "code"),
    "a meter that leaps": (METER, "total", scattered(0.03), METER + abs(SIZES), "blip"),
    "a tick back": (METER, "total", runs(1, 100, 300), METER.shift() - 0.001, "tick back"),
    "a daily counter's blip": (TODAY, "total", runs(1, 110, 308), 0, "blip"),
}


@pytest.mark.parametrize("name", DIRT)
def test_each_bad_reading_is_flagged_and_no_other(name):
    clean, kind, bad, values, reason = DIRT[name]
    flags = flags_of(clean.mask(bad, values).mask(GAPS), kind, resets=clean is TODAY)
    assert flags.tolist() == np.where(bad & ~GAPS, reason, "").tolist()


@pytest.mark.slow
@pytest.mark.parametrize("name", list(DIRT)[::3])
def test_a_bad_reading_does_no_more_harm_than_a_gap(name):
    clean, kind, bad, values, _ = DIRT[name]
    dirty = clean.mask(bad, values).mask(GAPS)
    kept, blank = jf.fill(dirty, kind=kind), jf.fill(dirty.mask(bad), kind=kind)
    dropped = kept.filler.fill(dirty, outliers="drop")
    pd.testing.assert_frame_equal(kept.filler.scores, blank.filler.scores)
    for part in ("filled", "low", "high"):
        np.testing.assert_allclose(getattr(dropped, part), getattr(blank, part), 1e-9)
        np.testing.assert_allclose(getattr(kept, part), dirty.fillna(getattr(blank, part)), 1e-9)
    assert kept.observed.equals(dirty.notna()) and dropped.observed.equals(blank.observed)
    np.testing.assert_array_equal(kept.draw(1).to_numpy()[~GAPS], dirty[~GAPS])


ON = signal.lfilter([1], [1, -0.9], noise(7))
SUN = np.maximum(np.sin((ROWS - 6) * np.pi / 12), 0).round(9) * (0.6 + 0.3 * np.tanh(ON))
RAIN = (ON > 3) * np.exp(noise(8))
CLEAN = {
    "rounded": SENSOR.round(),
    "a pump": (ON > 0) * (50 + noise()),
    "a pump seldom on": (ON > 3) * (50 + noise()) + 0.01 * noise(1),
    "closed on Sundays": SENSOR * (HOURS.day_of_week < 6),
    "sun": 900 * SUN,
    "sun over an offset": np.where(SUN > 0, 900 * SUN, -2),
    "rain": RAIN.round(1),
    "floods": 1 + signal.lfilter([1], [1, -0.6], scattered(0.01) * 50 * np.exp(noise())),
    "saturated": np.minimum(4.5 * SENSOR, 100),
    "a new datum": SENSOR + 500 * (ROWS > 560),
    "a nightly heater": USE + 9 * (ROWS % 24 == 2) * (HOURS.day_of_week < 5),
}


@pytest.mark.parametrize("name", CLEAN)
def test_habits_are_no_faults(name):
    series = pd.Series(np.asarray(CLEAN[name]), HOURS)
    assert not any(flags_of(series.mask(GAPS)))
    assert not any(flags_of(series.mask(GAPS), "increment"))
    assert not any(flags_of(series.cumsum().mask(GAPS), "total"))


@pytest.mark.parametrize(
    "name", ["air", "bikes", "catchment", "gas", "load", "mains", "pump", "river", "well"]
)
def test_real_records_pass(name):
    if not (path := SHARED / "trials" / f"{name}.csv").exists():
        pytest.skip("the data are not here")
    for _, series in pd.read_csv(path, index_col=0, parse_dates=True).items():
        assert not any(flags_of(series))
        assert series.min() < 0 or not any(flags_of(series.cumsum(), "total"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "script", sorted(SHARED.glob("faults/filler/[a-z]*.py")), ids=lambda p: p.stem
)
def test_the_known_faults_are_mended(script, monkeypatch):
    monkeypatch.syspath_prepend(script.parent)
    with pytest.raises(SystemExit, match="^0$"):  # noqa: PT012
        runpy.run_path(script)
        sys.exit(0)


@pytest.fixture(scope="module")
def filler():
    return jf.learn(SENSOR.mask(scattered(0.1), -99).mask(GAPS))


def test_the_reasons_reach_the_summary_and_the_figure(filler):
    dirty = SENSOR.mask(runs(20, 100), 0).mask(runs(1, 300), 1e6).mask(GAPS)
    result = pickle.loads(pickle.dumps(filler.fill(dirty)))
    assert result.flags[result.suspect].value_counts().to_dict() == {"zeros": 20, "spike": 1}
    assert "20 suspect as 'zeros', the first at 2024-03-08 04:00:00" in result.summary()
    axes = result.plot(close_ups=False).axes[0]
    assert {"suspect: zeros", "suspect: spike"} < set(axes.get_legend_handles_labels()[1])
    assert axes.get_ylim()[1] < 40
    assert not filler.fill(dirty, outliers="keep").suspect.any()


def test_a_saved_filler_knows_its_codes_in_a_table_too_short_to_show_them(filler, tmp_path):
    filler.save(tmp_path / "f.json")
    short = pd.Series([-99, -99, 21.0], HOURS[:3], name="x")
    result = jf.Filler.load(tmp_path / "f.json").fill(short, outliers="drop")
    assert result.flags.tolist() == ["code", "code", ""] and result.filled.min() > 15


def test_longer_gaps_stay_empty(filler):
    table = SENSOR.mask(GAPS)
    result, long = filler.fill(table, longest="6h"), GAPS & (ROWS // 96 > 2)
    for part in (result.filled, result.low, result.draw(1)):
        np.testing.assert_array_equal(part.isna(), long)
    assert "9 values filled, 54 left empty" in result.summary()
    absent = filler.fill(table.dropna(), every="1h", longest="6h")
    np.testing.assert_allclose(absent.filled, result.filled)


@pytest.mark.parametrize("kind", ["sample", "increment", "total"])
def test_far_stamps_change_nothing_else(kind):
    plain = {"sample": SENSOR, "increment": USE, "total": METER}[kind].mask(GAPS)[:200]
    strays = pd.Series(plain.iloc[[0, -1]].to_numpy(), pd.to_datetime(["1970-01-01", "2099-01-01"]))
    table = pd.concat([plain, strays]).sort_index()
    result, wanted = jf.fill(table, kind=kind), jf.fill(plain, kind=kind)
    assert result.flags.iloc[[0, -1]].tolist() == ["far stamp"] * 2 and result.suspect.sum() == 2
    np.testing.assert_allclose(result.high, table.fillna(wanted.high), 1e-6)
    grids = (x.filler.fill(t, every="6h").filled for x, t in ((result, table), (wanted, plain)))
    np.testing.assert_allclose(*grids, 1e-6)


def test_a_long_pause_does_not_coarsen_the_step():
    times = HOURS.where(ROWS < 400, HOURS + pd.Timedelta(weeks=520))
    assert jf.learn(SENSOR.set_axis(times)).step == 3600


def test_a_catch_up_is_shared_out_or_kept():
    stuck = runs(12, 200)
    table = held(USE.cumsum(), stuck).diff().fillna(USE)
    result = jf.fill(table, kind="increment", outliers="drop")
    assert result.flags.iloc[199:214].tolist() == ["", *["stuck"] * 12, "catch-up", ""]
    assert result.filled.sum() == pytest.approx(USE.sum()) and rms(result.filled - USE) < 0.03
    for outliers in ("flag", "drop"):
        days = result.filler.fill(table, every="1d", outliers=outliers).filled
        np.testing.assert_allclose(days.iloc[9], USE.iloc[193:217].sum())


@pytest.mark.parametrize(
    ("starts", "when"),
    [
        ((HOURS - pd.Timedelta("1h")).date, "every day"),
        ((HOURS - pd.Timedelta("7h")).date, "every day"),
        (ROWS >= 555, "not known"),
    ],
    ids=["midnight", "morning", "once"],
)
def test_a_reset_inside_a_gap(starts, when):
    truth, gaps = USE.groupby(starts).cumsum(), runs(60, 293) | runs(30, 540)
    result = jf.fill(truth.mask(gaps), kind="total", resets=True)
    assert ((result.low <= truth) & (truth <= result.high))[gaps].mean() > 0.85
    assert np.quantile(abs(result.filled - truth)[gaps], 0.95) < 1
    assert np.median((result.high - result.low)[gaps]) < 3
    assert np.quantile(abs(result.draw(9).unstack("path").median(axis=1) - truth)[gaps], 0.95) < 1
    assert when in result.summary() and not result.suspect.any()
    coded = result.filler.fill(truth.mask(gaps).mask(runs(1, 99), -99), resets=True, every="2h")
    np.testing.assert_allclose(coded.filled, result.filled[::2], atol=0.05)


def test_a_break_in_a_register_is_a_new_baseline():
    for shift, reason in ((9e4, "jump"), (-5500, "reset")):
        truth = METER + shift * (ROWS >= 300)
        result = jf.fill(truth.mask(GAPS), kind="total", outliers="drop")
        assert result.flags[result.suspect].to_dict() == {HOURS[300]: reason}
        assert abs(result.filled - truth).max() < 1


@pytest.mark.parametrize(("turn", "start"), [(360, 0), (2 * np.pi, -np.pi)])
def test_angles_go_the_short_way_round(turn, start):
    truth = pd.Series(start + signal.lfilter([turn / 60], [1, -0.95], noise()) % turn, HOURS)
    table = truth.mask(GAPS).mask(runs(1, 30), 999).rename("wind")
    result = jf.fill(table, angles={"wind": turn}, outliers="drop")
    assert rms(((result.filled - truth + turn / 2) % turn - turn / 2)[GAPS]) < turn / 20
    assert ((truth - result.low) % turn <= result.high - result.low)[GAPS].mean() > 0.85
    assert result.filled.between(start, start + turn).all() and result.suspect.sum() == 1
    assert result.filled[result.observed].equals(truth[result.observed])
    if turn == 360:
        assert "angle" in jf.fill(table).summary()
        assert "angle" not in jf.fill(table, angles={"wind": None}).summary()


@pytest.mark.parametrize("every", ["MS", "1 month", pd.offsets.MonthBegin()])
def test_a_grid_of_months(every):
    days = pd.date_range("2024-01-01", "2024-05-01", tz="Europe/Berlin")
    table = pd.Series(5 + noise()[: len(days)], days)
    months = jf.fill(table, kind="increment", every=every).filled
    assert list(months.index) == list(days[days.day == 1])
    np.testing.assert_allclose(months[1:], table[1:].groupby(days[:-1].month).sum())


def test_monthly_readings_get_their_yearly_shape():
    months = pd.date_range("2015-01-01", periods=96, freq="MS")
    truth = pd.Series(10 * np.sin(np.arange(96) * np.pi / 6) + 0.3 * noise()[:96], months)
    table = truth.drop(months[40:48])
    assert rms(jf.fill(table, every="MS").filled - truth) < 0.3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"angles": {"y": 360}}, "no column 'y'"),
        ({"angles": {"x": -1}}, "full turn"),
        ({"angles": ["x"]}, "a dict"),
        ({"angles": {"x": 360}, "kind": "total"}, "only a sample"),
        ({"longest": 3}, "longest needs a unit"),
        ({"inputs": "rain"}, "no column 'rain'"),
        ({"inputs": "x"}, "nothing to fill"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        jf.fill(SENSOR, **options)
