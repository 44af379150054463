"""`jaxfuse smooth` and `jaxfuse fit`, as a user runs them."""

import io
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxfuse as jf
from jaxfuse._cli import main
from jaxfuse._learn.given.apply import in_units
from jaxfuse._learn.table.rounding import resolution

DATA = Path(__file__).parents[3] / "shared" / "data"
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the real files are not here")
# An unknown constant rate under white noise: the total is a Brownian bridge between readings.
BRIDGE = {"version": 1, "time_unit": "h", "A": 0, "B": 0, "C": 1, "D": 2, "prior": "diffuse"}
HOURS = pd.date_range("2024-01-01", periods=7, freq="h")
METER = [10, 13, None, None, None, 21, 22]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("bridge.json").write_text(json.dumps(BRIDGE))
    pd.DataFrame({"time": HOURS, "meter": METER}).to_csv("meter.csv", index=False)

    def run(command, *more, status=0):
        try:
            code = main([*command.split(), *map(str, more)])
        except SystemExit as stop:
            code = stop.code
        out, err = capsys.readouterr()
        assert code == status, err
        return (pd.read_csv(io.StringIO(out)) if out else None), err

    return run


def test_a_given_model_gives_the_brownian_bridge(run):
    out, err = run("smooth meter.csv --total meter --model bridge.json")
    ends = ["", "_std", "_observed", "_rate", "_rate_std"]
    ends += ["_filled", "_low", "_high", "_suspect"]
    assert list(out) == ["time", *(f"meter{end}" for end in ends)]
    np.testing.assert_allclose(out.meter_filled, out.meter)
    np.testing.assert_allclose(
        out.meter_low, [10, 13, 13, 17 - 3.919928, 19 - 3.394757, 21, 22], 1e-6
    )
    np.testing.assert_allclose(
        out.meter_high, [10, 13, 15 + 3.394757, 17 + 3.919928, 21, 21, 22], 1e-6
    )
    assert out.time.tolist() == [time.isoformat() for time in HOURS]
    np.testing.assert_allclose(out.meter, [10, 13, 15, 17, 19, 21, 22])
    np.testing.assert_allclose(out.meter_std**2, [0, 0, 3, 4, 3, 0, 0], atol=1e-9)
    np.testing.assert_allclose(out[["meter_rate", "meter_rate_std"]], [[2, 2 / 6**0.5]] * 7)
    assert out.meter_observed.tolist() == [1, 1, 0, 0, 0, 1, 1]
    assert "gap of 4 h with a rise of 8" in err and "per hour" in err


def test_the_unit_of_rates(run):
    out, err = run("smooth meter.csv --total meter --model bridge.json --time-unit d")
    np.testing.assert_allclose(out[["meter_rate", "meter_rate_std"]], [[48, 48 / 6**0.5]] * 7)
    assert "rates are per day" in err


@pytest.mark.slow
def test_a_grid_and_a_plot_with_an_awkward_name(run):
    Path("meter.csv").write_text(Path("meter.csv").read_text().replace("meter", "=$x^$"))
    run("smooth meter.csv --total =$x^$ --model bridge.json --every 30min -o o.csv --plot o.png")
    out = pd.read_csv("o.csv")
    np.testing.assert_allclose(
        out["'=$x^$"], np.interp(range(13), [0, 2, 10, 12], [10, 13, 21, 22])
    )
    assert np.flatnonzero(out["'=$x^$_observed"]).tolist() == [0, 2, 10, 12]
    assert Path("o.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_increments_across_rows_that_are_absent(run):
    pd.DataFrame({"time": HOURS[[0, 1, 2, 6]], "rain": [1, 2, 3, 6]}).to_csv("r.csv", index=False)
    command = "smooth r.csv --increment rain --model bridge.json"
    out, err = run(command)
    np.testing.assert_allclose(out[["rain", "rain_rate"]].T, [[1, 2, 3, 6], [12 / 7] * 4])
    assert "--interval" in err
    out, err = run(command, "--interval=1h", "--every=1h", "--plot=r.svg")
    np.testing.assert_allclose(out.rain, [1, 2, 3, 3, 3, 3, 6])
    assert out.rain_observed.tolist() == [1, 1, 1, 0, 0, 0, 1]


@pytest.mark.slow
def test_days_of_increments_are_whole_and_follow_the_local_clock(run):
    hours = pd.date_range("2024-03-29 19:00", periods=72, freq="h", tz="Europe/Berlin")
    pd.DataFrame({"time": hours, "used": 50}).to_csv("used.csv", index=False)
    command = "smooth used.csv --increment used --model bridge.json --every 1d"
    out, err = run(command, "--timezone=Europe/Berlin")
    assert [time[8:16] for time in out.time] == ["30T00:00", "31T00:00", "01T00:00"]
    np.testing.assert_allclose(out.used, [1200, 1200, 1150])
    np.testing.assert_allclose(out.used_std**2, [4 * (18 + 18**2 / 72), 0, 0], atol=1e-9)
    assert out.used_observed.tolist() == [0, 1, 1]
    assert "starts 18 h before" in err and "the last 19 h" in err


def test_a_wrong_model_gets_a_warning(run):
    Path("tight.json").write_text(json.dumps(BRIDGE | {"D": 0.01}))
    assert "cannot be trusted" in run("smooth meter.csv --total meter --model tight.json")[1]
    assert "cannot be trusted" not in run("smooth meter.csv --total meter --model bridge.json")[1]


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ("meter.csv", 2, "name a column"),
        ("meter.csv --total meter --every soon", 2, "not a unit"),
        ("meter.csv --total meter --every 0h", 2, "above zero"),
        ("meter.csv --total meter --plot out.txt", 2, ".png"),
        ("meter.csv --sample meter --resets", 2, "only to --total"),
        ("meter.csv --total meter --bounds meter=1", 2, "not of the form"),
        ("meter.csv --total meter --bounds metre=0:1", 1, "no column 'metre'"),
        ("meter.csv --total meter --level 95", 2, "a probability"),
        ("meter.csv --total meter --period 1d", 1, "cannot be learned"),
        ("meter.csv --total meter --model bridge.json --drop-outliers", 1, "version 1"),
        ("meter.csv --total meter --model bridge.json --longest 1h", 1, "version 1"),
        ("meter.csv --total meter --longest 2", 1, "--longest needs a unit"),
        ("meter.csv --total meter --angle meter", 1, "only a sample"),
        ("meter.csv --input meter", 2, "name a column"),
        ("meter.csv --total meter --by id --plot a.png", 2, "one meter"),
        ("meter.csv --total meter --by id", 1, "no column 'id'"),
        ("absent.csv --total meter", 1, "absent.csv: No such file"),
        ("meter.csv --total metre", 1, "Did you mean 'meter'"),
        ("meter.csv --total meter --sample meter", 1, "two columns"),
        ("meter.csv --total meter -o ./meter.csv", 1, "overwrite the input"),
        ("meter.csv --total meter -o link.csv", 1, "overwrite the input"),
        ("meter.csv --total meter --model bridge.json -o bridge.json", 1, "overwrite the model"),
        ("meter.csv --total meter -o a.png --plot a.png", 1, "overwrite the file of -o"),
        ("meter.csv --total meter -o absent/out.csv", 1, "no folder"),
        ("meter.csv --total meter --every 5", 1, "needs a unit"),
        ("meter.csv --total meter --every 1ms -o out.csv", 1, "limit is 2,000,000"),
        ("meter.csv --total meter --every 1w", 1, "longer than the record"),
        ("meter.csv --total meter --timezone Mars/Olympus", 1, "unknown"),
        ("meter.csv --total meter --model meter.csv", 1, "not JSON"),
        ("meter.csv --sample meter --model v1.json", 1, "--total"),
        ("meter.csv --total meter --model wide.json --every 1s", 1, "too many for a model"),
    ],
)
def test_a_mistake_gets_a_message_and_changes_no_file(run, arguments, status, message):
    Path("link.csv").hardlink_to("meter.csv")
    Path("v1.json").write_bytes(Path(__file__).with_name("model_v1.json").read_bytes())
    wide = {"A": (-np.eye(100)).tolist(), "B": [[1]] * 100, "C": [[1] * 100]}
    Path("wide.json").write_text(json.dumps(BRIDGE | wide))
    before = {path: path.read_bytes() for path in Path().iterdir()}
    out, err = run(f"smooth {arguments}", status=status)
    assert out is None and message in err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_column_that_never_changes(run):
    pd.DataFrame({"time": HOURS, "off": [0, 0, None, 0, 0, 0, 0]}).to_csv("off.csv", index=False)
    out, err = run("smooth off.csv --sample off")
    assert (out.off == 0).all() and "never changes" in err


def test_a_steady_meter_with_numeric_times_on_a_grid(run):
    times = np.arange(1, 8) / 10
    pd.DataFrame({"t": times, "m": 2e6 + 30 * times}).to_csv("steady.csv", index=False)
    out, err = run("smooth steady.csv --total m --every 0.05")
    assert out.time.tolist() == [k / 20 for k in range(2, 15)] and "never changes" in err
    np.testing.assert_allclose(out.m - 2e6, 30 * out.time, rtol=1e-6)
    np.testing.assert_allclose(out.m_rate, 30, rtol=1e-6)


@pytest.mark.slow
def test_one_model_for_two_columns_in_any_order(run):
    both = BRIDGE | {"columns": ["a", "b"], "B": [[0, 0]], "C": [[1], [2]], "D": [[1, 0], [0, 1]]}
    Path("both.json").write_text(json.dumps(both))
    Path("two.csv").write_text("time,a,b\n0,1,\n1,,7\n")
    command = "smooth two.csv --sample b --sample a --model both.json"
    assert "Say what they count with --time-unit" in run(command, status=1)[1]
    out = run(command, "--time-unit=h")[0]
    np.testing.assert_allclose(out[["a", "b"]], [[3, 6]] * 2)  # By least squares.
    assert "Name all" in run("smooth two.csv --sample a --model both.json", status=1)[1]


def test_help_loads_neither_pandas_nor_matplotlib():
    command = [sys.executable, "-X", "importtime", "-m", "jaxfuse", "smooth", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[2])
    assert "--every" in done.stdout
    assert " pandas" not in done.stderr and " matplotlib" not in done.stderr


@pytest.mark.parametrize(("factor", "shift"), [(1, 0), (0.01, 0), (3.785, 2425374), (1e-9, 0)])
def test_rounding_is_found_in_any_unit(factor, shift):
    assert resolution(np.array([0, 10, 25, 31, 500]) * factor + shift) == pytest.approx(
        factor, 1e-5
    )
    assert resolution(np.random.default_rng(0).normal(size=50) * factor) < 1e-5 * factor


@pytest.mark.parametrize("rise", [3, 500, 50_000])
@pytest.mark.parametrize(("count", "step"), [(500, 1), (500, 0.1), (12, 1)])
def test_rounding_is_found_however_fast_a_meter_turns(rise, count, step):
    for seed in range(30):
        ticks = np.round(np.random.default_rng(seed).normal(rise, rise / 6, count).cumsum())
        exact = step * np.gcd.reduce(np.diff(ticks).astype(int))
        assert resolution(step * ticks) == pytest.approx(exact, 1e-6)


def test_equal_steps_stay_equal_in_another_unit():
    assert len(set(np.diff(in_units(np.arange(10_000) * 600.0, 3600)))) == 1


def test_a_new_column_gives_way_to_one_of_the_file(run):
    Path("p.csv").write_text("t,price,price_low\n0,5,1\n1,,1\n2,5,1\n")
    out = run("smooth p.csv --sample price --sample price_low")[0]
    assert (out.price_low == 1).all() and (out.price_low_ == 5).all()


def test_an_output_named_for_another_format_gets_a_warning(run):
    Path("p.csv").write_text("t,price\n0,5\n1,\n2,5\n")
    assert "is plain CSV" in run("smooth p.csv --sample price -o out.parquet")[1]
    assert Path("out.parquet").read_text().startswith("time,price")
    assert "is plain CSV" not in run("smooth p.csv --sample price -o out.csv")[1]


@pytest.mark.slow
def test_a_learned_model_with_bounds_outliers_and_a_plot(run):
    heat = 20 + np.random.default_rng(0).normal(size=60)
    heat[[20, 40, 41]] = 900, np.nan, np.nan
    pd.DataFrame({"t": range(60), "heat": heat, "other": 1}).to_csv("h.csv", index=False)
    out, err = run("smooth h.csv --sample heat --plot h.png")
    assert np.flatnonzero(out.heat_suspect).tolist() == [20] and out.heat_filled[20] == 900
    assert out.heat_flag.dropna().to_dict() == {20: "spike"}
    assert "1 suspect as 'spike'" in err and Path("h.png").stat().st_size
    run("fit h.csv --sample heat --drop-outliers -o m.json")
    out = run("smooth h.csv --sample HEAT --model m.json --drop-outliers --bounds :20.5")[0]
    assert 19 < out.iloc[20, 4] <= out.iloc[20, 6] == 20.5
    assert "'other'" in run("smooth h.csv --sample other --model m.json", status=1)[1]
    assert "--sample" in run("smooth h.csv --increment heat --model m.json", status=1)[1]


def daily_meter():
    """Twenty days of a meter whose rate has a daily cycle, with and without an outage."""
    generator, hours = np.random.default_rng(1), np.arange(480)
    rate = 50 + 20 * np.sin(2 * np.pi * hours / 24) + generator.normal(size=480)
    true = np.round(1e6 + rate.cumsum())
    return true, np.where((hours > 200) & (hours < 240), np.nan, true)


@pytest.mark.slow
def test_the_chosen_model_follows_a_cycle_in_any_unit_and_round_trips(run):
    true, read = daily_meter()
    times = pd.date_range("2024-01-01", periods=480, freq="h")
    pd.DataFrame({"time": times, "a": read, "b": read * 3.785e-9}).to_csv("m.csv", index=False)
    out, err = run("smooth m.csv --total a")
    small = run("smooth m.csv --total b")[0]
    assert "'a' (total): daily shape" in err and "for a straight line" in err
    assert "warning" not in err and (out.a_filled.diff()[1:] >= 0).all()
    gap = np.isnan(read)
    line = np.interp(range(480), np.flatnonzero(~gap), read[~gap])
    assert np.abs(out.a - true).max() < np.abs(line - true).max() / 10
    assert (np.abs(out.a - true) <= 4 * out.a_std).all()
    for end in ("", "_std", "_rate", "_rate_std"):
        np.testing.assert_allclose(small[f"b{end}"] / 3.785e-9, out[f"a{end}"], rtol=1e-3)
    per_second = run("smooth m.csv --total a --time-unit s")[0]
    np.testing.assert_allclose(per_second.a_rate_std * 3600, out.a_rate_std, rtol=1e-6)

    run("fit m.csv --total a -o model.json")
    again = run("smooth m.csv --total a --model model.json")[0]
    pd.testing.assert_frame_equal(again, out, check_exact=True)


@pytest.mark.slow
@needs_data
def test_solar_trial(run):
    day = pd.read_csv(DATA / "solar.csv").iloc[420:1021]
    day = day.set_axis(["date", "clock", "power", "total", *"abc"], axis=1)
    hidden = day.clock.str[3:].astype(int).between(21, 49).to_numpy()
    day.assign(total=day.total.mask(hidden)).to_csv("trial.csv", index=False)
    out = run("smooth trial.csv --total total")[0]
    errors = (1000 * out.total_rate.to_numpy() - day.power.to_numpy())[hidden]
    rms = np.sqrt(np.mean(errors**2))
    covered = np.mean(np.abs(errors) < 1960 * out.total_rate_std[hidden])
    print(f"RMS error {rms:.1f} W/m², coverage {covered:.1%}")
    assert rms < 57 and covered > 0.85


@pytest.mark.slow
@needs_data
def test_the_water_meter_comes_out_as_a_full_year():
    # In its own process, since a year's fit needs the optimisations that the tests turn off.
    command = [sys.executable, "-m", "jaxfuse", "smooth", DATA / "water_meter.csv"]
    command += ["--total", "GLOBAL.Volume1", "--every", "1h"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[2])
    assert done.returncode == 0, done.stderr
    out, err = pd.read_csv(io.StringIO(done.stdout)), done.stderr
    assert len(out) == 366 * 24 - 1 and out.iloc[:, :10].notna().all(axis=None)
    outage = out.set_index("time").loc["2019-12-01T00":"2019-12-03T01"]
    assert outage["GLOBAL.Volume1_rate"].mean() == pytest.approx(6633 / 48.4, rel=0.01)
    assert (out["GLOBAL.Volume1_observed"] == 0).sum() in range(70, 75)
    assert "2 gaps" in err


@pytest.mark.slow
def test_the_command_is_fill_of_read_and_its_model_knows_its_inputs(run):
    generator, times = np.random.default_rng(0), pd.date_range("2024-01-01", periods=400, freq="h")
    sun = generator.normal(size=400)
    used = (10 + 2 * sun + generator.normal(0, 0.1, 400)).round(2)
    wind = (generator.normal(0, 8, 400) % 360).round()
    frame = pd.DataFrame({"start": times, "used": used, "sun": sun, "wind": wind})
    frame.loc[[*range(100, 104), *range(200, 230)], ["used", "wind"]] = np.nan
    frame.to_csv("d.csv", index=False)
    columns = "d.csv --sample used --sample wind"
    out, err = run(f"smooth {columns} --input sun --angle wind --longest 12h")
    table = jf.read("d.csv", sample=["used", "wind"], input="sun")
    same = jf.fill(table, angles={"wind": 360}, longest="12h")
    np.testing.assert_allclose(out[["used_low", "wind_low"]], same.low[["used", "wind"]], 1e-9)
    assert np.flatnonzero(out.used_filled.isna()).tolist() == list(range(200, 230))
    assert np.abs(out.used_filled - used)[100:104].max() < 0.5 and "'sun'" in err
    assert (np.cos(np.radians(out.wind_filled[100:104])) > 0.9).all() and "--angle" in err
    run(f"fit {columns} --input sun --angle wind=360 -o m.json")
    out = run(f"smooth {columns} --model m.json")[0]
    assert np.abs(out.used_filled - used).max() < 0.5


def test_a_grid_of_months(run):
    days = pd.date_range("2024-01-01", "2024-04-02")
    pd.DataFrame({"start": days, "rain": 2}).to_csv("r.csv", index=False)
    out = run("smooth r.csv --increment rain --every month --model bridge.json")[0]
    np.testing.assert_allclose(out.rain.iloc[-3:], [62, 58, 62])
    assert out.time.iloc[-1].startswith("2024-04-01")


@pytest.mark.slow
def test_a_fleet_with_a_meter_that_cannot_be_read(run):
    true, read = daily_meter()
    times = pd.date_range("2024-01-01", periods=480, freq="h")
    meters = {"=a": read, "b": np.where(np.arange(480) == 50, 0, 2 * read), "c": ["oops"] * 480}
    parts = [pd.DataFrame({"id": k, "time": times, "m": meters[k]}) for k in meters]
    pd.concat(parts).sort_values("time", kind="stable").to_csv("f.csv", index=False)
    out, err = run("smooth f.csv --total m --by id")
    assert out.id.tolist() == ["'=a"] * 480 + ["b"] * 480 and "id 'c' is not filled" in err
    assert out.m_flag.dropna().to_dict() == {530: "blip"}
    assert np.abs(out.m_filled[:480] - true).max() < 30
    daily = run("smooth f.csv --total m --by id --every 1d --where id=b")[0]
    assert len(daily) == 20 and daily.m_filled[3] == 2 * true[72]
