"""`jf.learn`, `jf.Filler` and `jf.fill`. The quick tests share one small compilation."""

import json
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, signal

import jaxfuse as jf


def hours(count, **options):
    return pd.date_range("2024-03-04", periods=count, freq="h", **options)


def wander(count, seed=0, memory=0.9):
    return signal.lfilter([1], [1, -memory], np.random.default_rng(seed).normal(size=count))


def outages(count, seed=0):
    generator, hidden = np.random.default_rng(seed), np.zeros(count, bool)
    for start in range(20, count - 40, 60):
        hidden[start + generator.integers(20) :][: generator.choice([1, 3, 6, 12, 24])] = True
    return hidden


def rms(x):
    return np.sqrt(np.mean(np.square(np.asarray(x))))


@pytest.fixture(scope="module")
def short():
    table = pd.Series(wander(40), hours(40), name="level")
    table.iloc[[7, 20, 21, 22]] = np.nan
    return table, jf.learn(table)


def unadjusted(filler, tmp_path):
    """The filler with nothing but its own model: no fallback, and Gaussian bands."""
    filler.save(path := tmp_path / "filler.json")
    whole = json.loads(path.read_text())
    for habit in whole["habits"]:
        normal = [0.674490, 0.994458, 1.281552, 1.644854, 1.959964, 2.575829]
        habit["calibration"] |= {"shares": [0, 0], "powers": [0, 0, 0], "quantiles": normal}
    path.write_text(json.dumps(whole))
    return jf.Filler.load(path)


def dense_covariance(model, rows, summed):
    """Of the channels' values at whole steps or, where `summed`, of their integrals over a step."""
    A, Q, C, R = (np.asarray(getattr(model, name)) for name in "AQCR")
    P, (nodes, weights) = (
        linalg.solve_continuous_lyapunov(A, -Q),
        np.polynomial.legendre.leggauss(24),
    )
    nodes, weights = (nodes + 1) / 2, weights / 2
    values, vectors = np.linalg.eig(A + 1e-9 * np.diag(np.arange(len(A)) * A.diagonal()))
    left, right = C @ vectors, np.linalg.solve(vectors, P @ C.T)

    def kernel(i, j, lags):
        grow = np.exp(np.abs(lags)[..., None] * values)
        return np.where(
            lags >= 0, grow @ (left[i] * right[:, j]), grow @ (left[j] * right[:, i])
        ).real

    lags, blocks = np.arange(1 - rows, rows)[:, None], {}
    for i, j in np.ndindex(len(C), len(C)):
        if summed[i] and summed[j]:
            by_lag = (kernel(i, j, lags + nodes) + kernel(i, j, lags - nodes)) @ (
                weights * (1 - nodes)
            )
        else:
            by_lag = kernel(i, j, lags + nodes * (summed[j] - summed[i])) @ weights
        blocks[i, j] = linalg.toeplitz(by_lag[rows - 1 :], by_lag[rows - 1 :: -1]) + R[
            i, j
        ] * np.eye(rows)
    return np.block([[blocks[i, j] for j in range(len(C))] for i in range(len(C))])


def conditioned(covariance, H, readings):
    gain = np.linalg.solve(H @ covariance @ H.T, H @ covariance).T
    return gain @ readings, covariance - gain @ H @ covariance


def test_samples_agree_with_dense_conditioning(short, tmp_path):
    table, filler = short[0], unadjusted(short[1], tmp_path)
    _, offset, scale, _ = filler.standardise(table)
    offset, scale, read = offset.level, scale.level, table.notna().to_numpy()
    residuals = ((table - offset) / scale)[read].to_numpy()
    mean, cov = conditioned(dense_covariance(filler.model, 40, [0]), np.eye(40)[read], residuals)
    result = filler.fill(table)
    np.testing.assert_allclose(result.filled, offset + scale * mean, atol=1e-6)
    np.testing.assert_allclose(
        ((result.high - result.low) / scale / 3.919928) ** 2, cov.diagonal(), atol=1e-5
    )


@pytest.mark.slow
def test_mixed_kinds_agree_with_dense_conditioning(tmp_path):
    common = wander(60)
    amounts = pd.DataFrame(
        {k: common + 0.5 * wander(60, n + 1, 0.3) for n, k in enumerate("sit")}, hours(60)
    )
    table = amounts.assign(t=amounts.t.cumsum())
    table.iloc[10:15, 0] = table.iloc[[0, 13, 14, 30], 1] = table.iloc[28:36, 2] = np.nan
    filler = jf.learn(table, kind={"s": "sample", "i": "increment", "t": "total"})
    filler, eye, running = (
        unadjusted(filler, tmp_path),
        np.eye(60),
        np.tri(60) * (np.arange(60) > 0),
    )
    _, offset, scale, _ = filler.standardise(table)
    read = table.notna().to_numpy().T
    H = linalg.block_diag(eye[read[0]], eye[read[1]], running[read[2]][1:])
    offset, scale = offset.to_numpy().T.ravel(), scale.to_numpy().T.ravel()
    prior = dense_covariance(filler.model, 60, [0, 1, 1]) * np.outer(scale, scale)
    readings = np.r_[table.s.dropna(), table.i.dropna(), (table.t - table.t.iloc[0]).dropna()[1:]]
    mean, cov = conditioned(prior, H, readings - H @ offset)
    out = linalg.block_diag(eye, eye * (np.arange(60) > 0), running)
    mean, std = out @ (offset + mean), np.sqrt(np.abs((out @ cov @ out.T).diagonal()))
    std[read.ravel()] = 0  # There the dense answer is the root of its rounding error.
    result = filler.fill(table)
    # Sums are read with an error of a hundredth of their spread, which the dense answer lacks.
    np.testing.assert_allclose(
        result.filled - [0, 0, table.t.iloc[0]], mean.reshape(3, 60).T, atol=0.02
    )
    np.testing.assert_allclose(
        (result.high - result.low) / 3.919928, std.reshape(3, 60).T, atol=0.02
    )

    days = filler.fill(table, every="12h")
    np.testing.assert_allclose(days.filled.i.iloc[2], result.filled.i.iloc[13:25].sum(), 1e-6)
    width = (days.high - days.low).i / 3.919928
    np.testing.assert_allclose(
        width.iloc[[1, 2, 4]], [0, cov[73:75, 73:75].sum() ** 0.5, 0], atol=0.02
    )
    paths = result.draw(600, seed=1)
    np.testing.assert_allclose(paths.groupby(level=1).std(), std.reshape(3, 60).T, 0.15, 1e-6)
    pair = paths.i.unstack().iloc[:, 13:15].sum(axis=1)
    assert pair.std() == pytest.approx(width.iloc[2], rel=0.15)


def test_the_result_is_shaped_like_the_table_in_float64(short):
    table, filler = short
    with jax.enable_x64(False):
        result = filler.fill(table)
        assert not jax.config.jax_enable_x64
    pd.testing.assert_series_equal(result.filled, filler.fill(table).filled, check_exact=True)
    for part in (result.filled, result.low, result.high):
        pd.testing.assert_series_equal(part.where(table.notna()), table, check_exact=True)
    narrow = filler.fill(table.to_frame(), level=0.5)
    assert ((result.low < narrow.low.level) & (narrow.high.level < result.high)).equals(
        table.isna()
    )
    assert filler.fill(table.iloc[:1]).filled.tolist() == [table.iloc[0]]
    assert "4 values filled" in result.summary() and "straight line" in result.summary()


def test_absent_rows_are_filled_like_blank_ones(short):
    table, filler = short
    np.testing.assert_allclose(
        filler.fill(table.dropna(), every="1h").high, filler.fill(table).high
    )


def test_bounds_cut_fills_and_never_readings(short):
    table, filler = short
    result = filler.fill(table, bounds=(-0.1, 0.1))
    assert result.low[table.isna()].min() >= -0.1 and result.high[table.isna()].max() <= 0.1
    assert result.filled[table.notna()].equals(table.dropna())


def test_a_saved_or_pickled_filler_gives_the_same_numbers(short, tmp_path):
    table, filler = short
    filler.save(tmp_path / "f.json")
    for again in (jf.Filler.load(tmp_path / "f.json"), pickle.loads(pickle.dumps(filler))):
        assert again.fill(table).high.equals(filler.fill(table).high)
    assert b"_learn" not in pickle.dumps(filler.fill(table))


@pytest.mark.parametrize(
    ("column", "options", "message"),
    [
        ([None, None, None], {}, "'b' has no readings"),
        ([1, "ERR", 2], {}, "'b' has 'ERR'"),
        ([1, np.inf, 2], {}, "'b' is infinite"),
        ([1, 2, 3], {"kind": {"a": "total"}}, "'b'"),
        ([1, 2, 3], {"bounds": {"b": (2, 1)}}, "bounds of 'b'"),
        ([1, 2, 3], {"every": 2}, "needs a unit"),
        ([1, 2, 3], {"periods": "1d"}, "cannot be learned"),
        ([1, 2, 3], {"level": 95}, "probability"),
        ([1, 2, 3], {"outliers": "zap"}, "outliers"),
    ],
)
def test_bad_input_is_named(column, options, message):
    with pytest.raises(ValueError, match=message):
        jf.fill(pd.DataFrame({"a": [1, 2, 4], "b": column}, hours(3)), **options)


def test_a_table_that_the_filler_cannot_take(short):
    table, filler = short
    for bad, message in [
        (table.rename("depth"), "not learned the column 'depth'"),
        (table.reset_index(drop=True), "plain numbers"),
        (table.iloc[::-1], "sort_index"),
        (table.iloc[[0, 0, 1]], "twice"),
    ]:
        with pytest.raises(ValueError, match=message):
            filler.fill(bad)


def test_constant_columns():
    table = pd.DataFrame(
        {"a": [0.1, None, 0.1, 0.1], "b": [2, 4, None, 8], "c": [None, 7, None, None]}
    )
    result = jf.fill(table, kind={"a": "sample", "b": "total", "c": "sample"})
    for part in (result.filled, result.low, result.high):
        np.testing.assert_allclose(part.T, [[0.1] * 4, [2, 4, 6, 8], [7] * 4], 1e-14)
    later = result.filler.fill(pd.DataFrame({"a": [1, None, 3]}))
    assert later.low.a[1] < later.filled.a[1] == 2 < later.high.a[1]


@pytest.mark.slow
def test_bands_hold_and_columns_help_each_other_on_simulated_records():
    index, held = hours(2000, tz="Europe/Berlin"), []  # The clocks go forward in this record.
    morning = 8.0 * (index.hour == 7)
    for seed in range(3):
        common = wander(2000, seed)
        truth = pd.DataFrame(
            {k: morning + common + 0.3 * wander(2000, 9 * seed + k + 5, 0.2) for k in (0, 1)}, index
        )
        hidden = np.c_[outages(2000, seed), np.roll(outages(2000, seed + 9), 30)]
        table = truth.mask(hidden)
        result = jf.fill(table)
        held.append(((result.low <= truth) & (truth <= result.high)).to_numpy()[hidden])
        error = rms((result.filled - truth).to_numpy()[hidden])
        assert error < 0.3 * rms((table.interpolate().bfill() - truth).to_numpy()[hidden])
        # These gaps never overlap and the hidden stretches do, so the report is the worse.
        assert error < result.filler.scores.error.mean() < result.filler.scores.line_error.mean()
        assert not result.suspect.any(axis=None)
    assert 0.92 < np.concatenate(held).mean() < 0.98
    offset = result.filler.standardise(table.tz_convert("UTC")).offset[0]
    assert offset[index.hour == 7].min() > offset[index.hour != 7].max() + 6

    table.iloc[[500, 1500], 0] = truth.iloc[[500, 1500], 0] + [9, -9]
    kept, dropped = (result.filler.fill(table, outliers=word) for word in ("flag", "drop"))
    assert np.argwhere(kept.suspect).tolist() == [[500, 0], [1500, 0]]
    assert kept.filled.iloc[500, 0] == table.iloc[500, 0] and not dropped.observed.iloc[500, 0]
    assert abs(dropped.filled - truth).iloc[[500, 1500], 0].max() < 3


@pytest.mark.slow
def test_a_meter_on_uneven_times_never_falls_and_meets_its_readings():
    generator = np.random.default_rng(0)
    index = hours(500) + pd.to_timedelta(generator.integers(0, 600, 500), "s")
    truth = pd.Series(np.maximum(wander(500), 0).cumsum(), index)
    truth.iloc[400:] -= truth.iloc[400]
    table = truth.mask(outages(500) & (np.arange(500) < 390))
    result = jf.fill(table, kind="total", resets=True)
    assert result.filled[table.notna()].equals(table.dropna())
    assert (result.low >= table.ffill()).all() and (result.high <= table.bfill()).all()
    assert np.flatnonzero(result.filled.diff() < 0).tolist() == [400]
    assert (result.filler.fill(table, resets=True, bounds=None).low < table.ffill()).any()
    assert len(result.plot().axes) >= 2


@pytest.mark.slow
def test_solar_power_stays_dark_at_night():
    index = hours(2000)
    sun = np.maximum(np.sin((index.hour - 6) * np.pi / 12) + np.linspace(-0.3, 0.2, 2000), 0)
    truth, hidden = pd.Series(sun / (1 + np.exp(wander(2000) / 2)), index), outages(2000)
    result = jf.fill(truth.mask(hidden))
    assert result.filled[(index.hour < 4) | (index.hour > 20)].abs().max() < 1e-12
    assert result.low.min() == 0
    assert rms(result.filled - truth) < 0.6 * rms(truth.mask(hidden).interpolate() - truth)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["increment", "sample", "total"])
def test_showers_are_no_outliers_and_drawn_rain_adds_up_to_the_fill(kind):
    generator, hidden = np.random.default_rng(0), np.arange(500) // 30 == 4
    rain = pd.Series((generator.random(500) < 0.06) * generator.exponential(3, 500), hours(500))
    read = (rain.cumsum() if kind == "total" else rain).mask(hidden)
    result = jf.fill(read, kind=kind)
    assert not result.suspect.any()
    drawn = result.draw(256).unstack("path")[hidden]
    assert drawn.sum().mean() == pytest.approx(result.filled[hidden].sum(), rel=0.25)
    assert drawn.sum().std() > 0 and drawn.min(axis=None) >= 0
    if kind != "total":
        assert result.filled[hidden].sum() > 1  # Lines between dry hours would give no rain.
    read.iloc[300] += 500
    assert np.flatnonzero(result.filler.fill(read).suspect).tolist() == [300]


@pytest.mark.slow
@pytest.mark.parametrize(
    "index",
    [
        pd.period_range("2020-01", periods=40, freq="M"),
        pd.date_range("2020-01-01", periods=40, freq="MS"),
        pd.to_timedelta(np.arange(40), "ms"),
        pd.Index(np.random.default_rng(0).exponential(size=40).cumsum()),
        hours(40).astype(str),
    ],
    ids=["periods", "months", "durations", "uneven", "text"],
)
def test_any_index_of_times(index):
    truth = pd.Series(wander(40, memory=0.99), index)
    table = truth.mask(np.isin(np.arange(40), [0, 9, 10, 30]))
    result = jf.fill(table)
    assert result.filled.index.equals(index) and rms(result.filled - truth) < 1
    assert (result.low < result.high).equals(table.isna())
