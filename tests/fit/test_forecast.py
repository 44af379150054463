"""Forecasts against statsmodels and closed forms."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib.figure import Figure
from scipy import stats

import jaxfuse as jf
from jaxfuse import models

NAN = float("nan")
WALK = jf.ContinuousModel.from_covariances(0.0, 2.0, 1.0, 0.0, prior="diffuse")
NOISE = models.Constant() + models.Noise()
DRAWS = np.random.default_rng(1).normal(3, 2, (3, 20, 1))


@pytest.fixture(scope="module")
def monthly():
    """A level, an AR(1) and two regressors, with gaps, and the regressors of the next year."""
    rng, months = np.random.default_rng(0), pd.date_range("2010-01-01", periods=132, freq="MS")
    table = pd.DataFrame(rng.normal(size=(132, 2)), months, ["price", "adverts"])
    ar = np.convolve(rng.normal(size=132), 0.6 ** np.arange(40))[:132]
    table["sales"] = 0.5 * rng.normal(size=132).cumsum() + ar + table @ [-2.0, 0.5]
    table.loc[rng.random(132) < 0.15, "sales"] = NAN
    past, future = table[:120], table[120:].drop(columns="sales")
    record = jf.Record.from_pandas(past, inputs=["price", "adverts"])
    structure = models.Level() + models.ARMA(1) + models.Regression()
    return past, future, record, structure.fit(record)


def test_a_monthly_series_beside_statsmodels(monthly):
    past, future, record, result = monthly
    peer = sm.tsa.UnobservedComponents(
        past["sales"], "rwalk", autoregressive=1, exog=past[future.columns], use_exact_diffuse=True
    )
    assert result.converged and -1e-6 < result.log_likelihood - peer.fit(disp=0).llf < 1e-2
    p = result.params
    known = [p["level"]["sigma"] ** 2, p["arma"]["sigma"] ** 2, *p["arma"]["ar"]]
    wanted = peer.smooth([*known, *p["regression"]["coefficients"]]).get_forecast(12, exog=future)
    found = jf.forecast(result.model, record, steps=12, inputs=future).to_pandas()
    assert found.index.equals(future.index)
    np.testing.assert_allclose(found, wanted.summary_frame(), atol=1e-7)


def test_regressors_carry_their_names(monthly):
    result = pickle.loads(pickle.dumps(monthly[3]))
    assert "regression.coefficients[1] adverts" in result.summary()
    assert result.to_pandas().loc["regression.coefficients[0]", "input"] == "price"


def test_future_inputs_go_by_date_and_by_name(monthly):
    past, future, record, result = monthly
    wanted = jf.forecast(result.model, record, inputs=future.to_numpy()).mean
    shuffled = pd.concat([future, past])[["adverts", "sales", "price"]][::-1]
    by_order = (future.reset_index(drop=True), future.to_dict("list"), future.reset_index())
    for inputs in (shuffled, *by_order):
        np.testing.assert_allclose(jf.forecast(result.model, record, inputs=inputs).mean, wanted)
    june = jf.forecast(result.model, record, at="2020-06-01", inputs=shuffled)
    np.testing.assert_allclose(june.mean, wanted[5:6])
    for inputs, words in [
        (None, "future values"),
        (future.drop("2020-03-01"), "no row for 2020-03-01"),
        (future[["price"]], "lacks the columns"),
        (future.to_numpy()[:5], r"shape \(12, 2\)"),
        (future.where(future > -1), "needs all its inputs"),
    ]:
        with pytest.raises(ValueError, match=words):
            jf.forecast(result, record, steps=12, inputs=inputs)


def test_a_house_follows_its_future_heating():
    house = jf.ContinuousModel.from_covariances(-0.5, 0.0, 1.0, 0.0, Bu=0.5, prior="diffuse")
    hours = pd.date_range("2024-01-01", periods=8, freq="h")
    table = pd.DataFrame({"inside": 20.0, "heat": [20.0, 20, 0, 0, 30, 30, 30, 9]}, hours)
    record = jf.Record.from_pandas(table[:1], kind="sample", time_unit="h", inputs="heat")
    wanted = [20.0]
    for heat in table["heat"][:-1]:
        wanted.append(heat + np.exp(-0.5) * (wanted[-1] - heat))
    np.testing.assert_allclose(jf.forecast(house, record, inputs=table).mean[:, 0], wanted[1:])
    last = jf.forecast(house, record, at=hours[-1], inputs=table)
    np.testing.assert_allclose(last.mean[:, 0], wanted[-1:])


@pytest.mark.parametrize("freq", ["MS", "QE", "B", "D", "15min"])
@pytest.mark.parametrize("continuous", [False, True])
def test_steps_follow_the_calendar(freq, continuous):
    dates = pd.date_range("2024-03-20", periods=16, freq=freq, tz="Europe/Berlin")
    timed = {"kind": "sample", "time_unit": "D"} if continuous else {}
    record = jf.Record.from_pandas(pd.Series(1.0, dates[:9], name="y"), **timed)
    table = jf.forecast(models.Level(sigma=1.0)(record=record), record, 7).to_pandas()
    assert table.index.equals(dates[9:])
    spans = (dates[9:] - dates[8]) / pd.Timedelta("1D") if continuous else np.arange(1, 8)
    np.testing.assert_allclose(table["y_std"] ** 2, spans)


@pytest.mark.parametrize("kind", ["total", "increment"])
def test_a_meter_with_an_unknown_steady_rate(kind):
    """The rate is known to R / 4, from four units of time."""
    flow = jf.ContinuousModel.from_covariances(0.0, 0.0, 1.0, 3.0, prior="diffuse")
    values = [10, NAN, 13, 15, 18] if kind == "total" else [NAN, 1, 2, 2, 3]
    record = jf.Record(values, np.arange(5), kind=kind)
    for when, times in [({"steps": 2}, [5, 6]), ({"at": [4.5, 7, 11]}, [4.5, 7, 11])]:
        ahead = jf.forecast(flow, record, **when)
        spans = np.subtract(times, 4) if kind == "total" else np.diff(times, prepend=4)
        np.testing.assert_allclose(ahead.mean[:, 0], 18 * (kind == "total") + 2 * spans)
        np.testing.assert_allclose(ahead.std[:, 0] ** 2, 3 * spans + 0.75 * spans**2)


def test_each_path_goes_on_from_its_own_end():
    record = jf.Record([[[1.0], [2.0]], [[3.0], [5.0]]], [[0, 2], [10, 12]], kind="sample")
    ahead = jf.forecast(WALK, record, 2)
    np.testing.assert_allclose(ahead.times, [[4, 6], [14, 16]])
    np.testing.assert_allclose(ahead.std[..., 0] ** 2, [[4, 8], [4, 8]])
    np.testing.assert_allclose(jf.forecast(WALK, record, at=20).std[:, 0, 0] ** 2, [36, 16])


def test_a_panel_takes_each_paths_inputs():
    index = pd.MultiIndex.from_product([["a", "b"], pd.date_range("2024-01-01", periods=5)])
    table = pd.DataFrame({"y": 0.0, "u": np.arange(10.0)}, index)
    late = index.get_level_values(1) > "2024-01-03"
    record = jf.Record.from_pandas(table[~late], inputs="u")
    model = (models.Regression(coefficients=[2.0]) + models.Noise(sigma=1.0))(record=record)
    found = jf.forecast(model, record, inputs=table[late][::-1]).to_pandas()
    pd.testing.assert_series_equal(found["y"], 2 * table["u"][late], check_names=False)


def test_noise_that_varies_and_the_readings_own_error():
    stack = jf.DiscreteModel.from_covariances(0.0, 0.0, 1.0, np.arange(1.0, 5)[:, None, None])
    record = jf.Record([1.0, 1.0, NAN, NAN], error=[2.0, 2.0, NAN, 0.0])
    np.testing.assert_allclose(jf.forecast(stack, record, at=[2, 3]).std[:, 0] ** 2, [7, 8])
    np.testing.assert_allclose(jf.forecast(stack, record, at=3, error=0).std ** 2, 4)
    with pytest.raises(ValueError, match="R has one entry a row"):
        jf.forecast(stack, record, 1)


@pytest.mark.slow
def test_noise_that_is_a_function_of_time():
    model = jf.ContinuousModel.from_covariances(-1.0, 0.0, 1.0, lambda t: 1 + t)
    ahead = jf.forecast(model, jf.Record([1.0, 2.0], [0, 1], kind="sample"), 2)
    np.testing.assert_allclose(ahead.std[:, 0] ** 2, [3, 4])


def test_a_fit_of_a_mean_gives_students_band():
    """With n readings, the mean adds 1 / n of the variance, which has n degrees of freedom."""
    record, std = jf.Record(DRAWS[0]), DRAWS[0].std() * np.sqrt(1 + 1 / 20)
    result = NOISE.fit(record)
    stripped = jax.tree.map(lambda leaf: leaf, result)
    for fit in (result, pickle.loads(pickle.dumps(result)), stripped.with_build(NOISE)):
        ahead = jf.forecast(fit, record, 2, level=0.9)
        np.testing.assert_allclose(ahead.std, std, rtol=1e-5)
        np.testing.assert_allclose(ahead.high - ahead.mean, stats.t(20).ppf(0.95) * std, rtol=1e-5)
    for fit, words in [(stripped, "with_build"), (NOISE.fit(record, stderr=False), "stderr=True")]:
        with pytest.warns(UserWarning, match=f"taken as known.*{words}"):
            np.testing.assert_allclose(jf.forecast(fit, record, 1).std, DRAWS[0].std(), rtol=1e-5)


def test_a_fit_for_each_path():
    record = jf.Record(np.concatenate([DRAWS, np.full((1, 20, 1), NAN)]))
    ahead = jf.forecast(NOISE.fit(record, per_path=True), record, 1)
    np.testing.assert_allclose(ahead.std[:3, 0], DRAWS.std(1) * np.sqrt(1.05), rtol=1e-5)
    assert ahead.ok.tolist() == [True, True, True, False]


def test_a_lambda_pickles_and_one_that_has_changed_is_noticed():
    record, scale = jf.Record(DRAWS[0]), 1.0
    init = {"mean": 1.0, "R": jf.Positive(1.0)}
    make = jf.DiscreteModel.from_covariances
    result = jf.fit(lambda p: make(0, 0, 1, p["R"], output_offset=scale * p["mean"]), init, record)
    stored, wanted = pickle.dumps(result), jf.forecast(result, record, 1).std
    scale = 5.0
    np.testing.assert_allclose(jf.forecast(pickle.loads(stored), record, 1).std, wanted)
    with pytest.warns(UserWarning, match="no longer has the build"):
        jf.forecast(result, record, 1)


@pytest.mark.slow
def test_under_jit_and_grad():
    record = jf.Record([1.0, 2.0], [0, 3], kind="sample")

    def variance(q, record):
        model = jf.ContinuousModel.from_covariances(0.0, q, 1.0, 0.0, prior="diffuse")
        return jnp.sum(jf.forecast(model, record, 2).std ** 2)

    np.testing.assert_allclose(jax.jit(jax.value_and_grad(variance))(2.0, record), [18, 9])
    draws = jf.Record(DRAWS[0])
    init = NOISE.start(draws)
    std = jax.jit(lambda record: jf.forecast(jf.fit(NOISE, init, record), record, 1).std)(draws)
    np.testing.assert_allclose(std, DRAWS[0].std() * np.sqrt(1.05), rtol=1e-5)


def test_the_figure_shows_the_band(monthly):
    _, future, record, result = monthly
    ahead = jf.forecast(result, record, inputs=future)
    ax = ahead.plot(ax=Figure().subplots())
    assert set(ax.get_legend_handles_labels()[1]) == {"forecast", "readings", "95% band"}
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    np.testing.assert_allclose([heights.min(), heights.max()], [ahead.low.min(), ahead.high.max()])


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({}, "how far"),
        ({"steps": 0}, "steps must be"),
        ({"steps": 2}, "evenly spaced"),
        ({"steps": 1, "at": 9}, "one of them"),
        ({"at": [9, 8]}, "does not rise"),
        ({"at": 2}, "use impute"),
        ({"at": 9, "inputs": [1.0]}, "would be ignored"),
        ({"at": 9, "level": 95}, "probability"),
        ({"at": 9, "error": -1}, "zero or more"),
    ],
)
def test_bad_input(keywords, words):
    with pytest.raises(ValueError, match=words):
        jf.forecast(WALK, jf.Record([1.0, 2.0, 3.0], [0, 1, 2.5], kind="sample"), **keywords)
