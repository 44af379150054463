"""Forecasts and comparisons of models with a family, and of nonlinear ones."""

import numpy as np
import pytest
from scipy import stats

import jaxfuse as jf
from jaxfuse import models

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)
VALUES = RNG.normal(3, 2, 20)


def test_counts_with_a_fitted_mean():
    counts = RNG.poisson(4.0, 40)
    record, mean = jf.Record(counts), counts.mean()
    result = models.Constant().fit(record, family=jf.families.Poisson())
    known, fitted = (jf.forecast(x, record, 1) for x in (result.model, result))
    np.testing.assert_allclose([known.mean, known.std**2], mean, rtol=1e-5)
    edges = [float(x[0, 0]) for x in (known.low, known.high)]
    np.testing.assert_allclose(edges, stats.poisson(mean).interval(0.95))
    spread = np.exp(1 / counts.sum())  # The logarithm of the mean has the variance 1 / sum.
    wanted = mean * spread**0.5 + mean**2 * spread * (spread - 1)
    np.testing.assert_allclose(fitted.std**2, wanted, rtol=1e-4)


def test_counts_that_start_with_zeros_are_compared():
    counts = np.r_[0, 0, 0, 2, RNG.poisson(1.0, 36)]
    record, family = jf.Record(counts), jf.families.Poisson()
    level = models.Level(sigma=0.0)(record=record, family=family)
    table = jf.compare({"unknown": level}, record, origins=1)["log_likelihood"]
    # A flat prior on the logarithm leaves a gamma posterior, and negative binomial predictions.
    seen = np.arange(4, 40)
    wanted = stats.nbinom(counts.cumsum()[seen - 1], seen / (seen + 1)).logpmf(counts[4:]).sum()
    assert abs(table["unknown"] - wanted) < 0.05


def test_a_nonlinear_fit():
    def build(mean):
        still, start = lambda x, u, t: x, jf.Prior(0.0, 0.0)
        return jf.NonlinearModel(still, lambda x, u, t: x + mean, 0.0, 4.0, prior=start)

    record = jf.Record(VALUES)
    ahead = jf.forecast(jf.fit(build, 1.0, record), record, 1)
    np.testing.assert_allclose([ahead.mean[0, 0], ahead.std[0, 0] ** 2], [VALUES.mean(), 4.2], 1e-5)


def test_a_nonlinear_model_beside_its_linear_twin():
    start, record = jf.Prior(0.0, 1.0), jf.Record(np.r_[VALUES, np.nan, np.nan])
    R = np.arange(1.0, 23)[:, None, None]
    twins = {
        "linear": jf.DiscreteModel.from_covariances(0.8, 1.0, 2.0, R, prior=start),
        "not": jf.NonlinearModel(
            lambda x, u, t: 0.8 * x, lambda x, u, t: 2 * x, 1, lambda x, u, t: 1 + t, prior=start
        ),
    }
    table = jf.compare(twins, record, steps=2)[["aic", "rmse"]]
    np.testing.assert_allclose(*table.to_numpy(), rtol=1e-7)
    np.testing.assert_allclose(
        *(jf.forecast(x, record, at=[20, 21]).high for x in twins.values()), rtol=1e-7
    )


def test_counts_that_contradict_the_prior():
    def build(Q):
        walk = jf.DiscreteModel.from_covariances(1.0, Q, 1.0, 0.0, prior=jf.Prior(0.0, 0.3))
        return jf.GeneralisedModel(walk, jf.families.Poisson())

    with pytest.warns(UserWarning, match="contradict the prior"):
        jf.fit(build, jf.Positive(0.1), jf.Record(RNG.poisson(200.0, 40)))
