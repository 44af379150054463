"""Diagnostics against statsmodels, and the held-out loss against dense conditioning."""

import jax
import matplotlib
import numpy as np
import pytest
from scipy import stats
from statsmodels.stats.diagnostic import acorr_ljungbox

import jaxfuse as jf
from jaxfuse import models
from jaxfuse._fit.diagnostics import doubts

ROWS = np.arange(150)
MODEL = jf.DiscreteModel.from_covariances(0.8, 0.36, 1.0, 0.25)
COV = 0.8 ** np.abs(ROWS[:, None] - ROWS) + 0.25 * np.eye(150)
Y = np.linalg.cholesky(COV) @ np.random.default_rng(0).normal(size=150)
Y[(ROWS % 30 > 22) | (ROWS == 3)] = np.nan
SEEN = ~np.isnan(Y)


def test_statistics_match_a_dense_whitening():
    found = jf.diagnose(MODEL, jf.Record(Y), lags=8, fitted=2)
    white = np.linalg.solve(np.linalg.cholesky(COV[np.ix_(SEEN, SEEN)]), Y[SEEN])
    np.testing.assert_allclose(found.innovations[SEEN, 0], white, atol=1e-10)
    assert np.isnan(found.innovations[~SEEN]).all() and found.count == SEEN.sum()
    expected = acorr_ljungbox(white, [8], model_df=2).to_numpy()[0]
    np.testing.assert_allclose(np.r_[found.ljung_box.statistic, found.ljung_box.p_value], expected)
    normality = np.r_[found.normality.statistic, found.normality.p_value]
    np.testing.assert_allclose(normality, tuple(stats.jarque_bera(white)))


def test_summary_names_what_is_wrong():
    def notes(y, model=MODEL):
        return jf.diagnose(model, jf.Record(y), lags=8, fitted=2).summary().splitlines()[1][62:]

    assert notes(Y) == ""
    assert "wrong scale" in notes(3 * Y)
    assert "not normal" in notes(np.where(ROWS == 70, 9, Y))
    assert "correlated" in notes(Y, jf.DiscreteModel.from_covariances(0.0, 1.0, 1.0, 0.25))
    assert "too few" in notes(np.where(ROWS < 5, Y, np.nan))


def test_doubts_about_innovations():
    white = np.random.default_rng(0).normal(size=2000)
    assert not doubts(white, np.array([0.1]))
    assert "2 times" in doubts(2 * white, np.zeros(1))
    assert "biased" in doubts(white + 0.5, np.zeros(1))
    assert "bursts" in doubts(white**3 / 15**0.5, np.zeros(1))
    assert "correlated" in doubts(white, np.array([0.1, -0.5]))


def test_figure():
    matplotlib.use("Agg")
    from matplotlib import pyplot as plt

    found = jf.diagnose(MODEL, jf.Record(Y), lags=8, fitted=2)
    figure = found.plot()
    figure.canvas.draw()
    np.testing.assert_array_equal(figure.axes[0].lines[0].get_ydata(), found.innovations[:, 0])
    heights = [bar.get_height() for bar in figure.axes[1].containers[0]]
    np.testing.assert_array_equal(heights, found.autocorrelation[:, 0])
    plt.close(figure)
    for options in ({"channel": 1}, {"path": 0}):
        with pytest.raises(ValueError, match="must pick"):
            found.plot(**options)


def dense_loss(y, cov, hidden):
    kept, hidden = ~np.isnan(y) & ~hidden, ~np.isnan(y) & hidden
    gain = np.linalg.solve(cov[np.ix_(kept, kept)], cov[np.ix_(kept, hidden)]).T
    variance = np.diag(cov[np.ix_(hidden, hidden)] - gain @ cov[np.ix_(kept, hidden)])
    return -stats.norm.logpdf(y[hidden], gain @ y[kept], np.sqrt(variance)).sum()


def test_held_out_samples():
    found = jf.HeldOut(ROWS % 4 == 1)(MODEL, jf.Record(Y, error=0.3))
    np.testing.assert_allclose(found, dense_loss(Y, COV + 0.09 * np.eye(150), ROWS % 4 == 1))


@pytest.mark.slow
def test_held_out_with_noise_that_is_a_function_of_time():
    rate = -np.log(0.8)
    model = jf.ContinuousModel.from_covariances(-rate, 2 * rate, 1.0, lambda t: 0.25 + t / 100)
    found = jf.HeldOut(ROWS % 4 == 1)(model, jf.Record(Y, ROWS, kind="sample"))
    np.testing.assert_allclose(found, dense_loss(Y, COV + np.diag(ROWS / 100), ROWS % 4 == 1), 1e-6)


def test_held_out_totals():
    meter = jf.ContinuousModel.from_covariances(-1.0, 0.0, 1.0, 2.0)
    found = jf.HeldOut(ROWS % 4 == 1)(meter, jf.Record(Y - Y[0], ROWS, kind="total"))
    cov = 2.0 * np.minimum.outer(ROWS, ROWS)[1:, 1:]
    np.testing.assert_allclose(found, dense_loss((Y - Y[0])[1:], cov, ROWS[1:] % 4 == 1))


@pytest.mark.slow
def test_training_on_held_out_readings_recovers_the_model():
    structure = models.OrnsteinUhlenbeck() + models.Noise()
    truth = {"ou": {"std": 2.0, "timescale": 5.0}, "noise": {"sigma": 0.5}}
    times = np.arange(400.0)
    _, record = jf.simulate(structure(truth), times, jax.random.key(0), paths=32, kind="sample")
    hidden = (times % 40 < 12) | (times % 5 == 2)
    init = jax.tree.map(lambda _: jf.Positive(20.0), truth)
    result = jf.fit(structure, init, record, loss=jf.HeldOut(hidden))
    assert result.converged
    np.testing.assert_allclose(jax.tree.leaves(result.params), jax.tree.leaves(truth), 0.1)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jf.diagnose(MODEL, jf.Record(Y), lags=0), "lags"),
        (lambda: jf.diagnose(MODEL, jf.Record(Y), fitted=10), "fitted"),
        (lambda: jf.HeldOut([1, 2]), "True or False"),
        (lambda: jf.HeldOut([True, True]), "for others"),
        (lambda: jf.HeldOut([True, False])(MODEL, jf.Record(Y)), "one flag a row"),
        (lambda: jf.HeldOut(~SEEN)(MODEL, jf.Record(Y)), "missing"),
        (
            lambda: jf.HeldOut(ROWS == 1)(jf.DiscreteModel(0.5, 1.0, 1.0, 1.0), jf.Record(Y)),
            "ties the noise",
        ),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_a_wrong_mean_is_noted():
    record = jf.Record(5 + np.random.default_rng(0).normal(size=200))
    assert (
        "biased" in jf.diagnose(jf.DiscreteModel.from_covariances(0, 0.5, 1, 0.5), record).summary()
    )


@pytest.mark.slow
def test_held_out_totals_are_never_scored_across_a_reset():
    model, rows = jf.ContinuousModel.from_covariances(-1.0, 1.0, 1.0, 0.1), np.arange(6)

    def loss(hidden, values, reset):
        record = jf.Record(values, [0, 1, 2, 3, 4, 4], kind="total", reset=rows == reset)
        return float(jf.HeldOut(np.isin(rows, hidden))(model, record))

    swapped = [1000, 1001, np.nan, 0.5, 1.2, np.nan]
    assert loss([3, 4], swapped, 2) == loss([4], swapped, 2) < 5
    alone = [1000, 0, 0.5, 1, 1.2, 1.2]
    assert loss([0, 2], alone, 1) == loss([2], alone, 1) < 5
    assert loss([2, 5], alone, 1) == pytest.approx(loss([2], alone, 1))  # Row 5 repeats row 4.
