"""Derivatives at the fixed point, and what rests on them: fits, diagnostics and forecasts."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxfuse as jf
from jaxfuse.families import Gamma, NegativeBinomial, Poisson, StudentT

pytestmark = pytest.mark.slow
KNOWN = Path(__file__).parents[3] / "shared/beyond/cases.json"
needs_data = pytest.mark.skipif(not KNOWN.exists(), reason="other people's data")


def test_a_gradient_through_discounted_readings():
    y = np.array([0.1, 0.4, np.nan, 9.0, 0.2, -0.3, 1.6, -0.1])

    def loss(p):
        linear = jf.DiscreteModel.from_covariances(p[0], p[1], 1.0, 0.0)
        model = jf.GeneralisedModel(linear, StudentT(p[2], p[3]))
        found = jf.smooth(model, jf.Record(y).with_values(y + p[4] * np.arange(8.0)))
        return found.log_likelihood + found.mean[3, 0] + found.std[6, 0]

    both, point = jax.jit(jax.value_and_grad(loss)), jnp.array([0.8, 0.1, 3.0, 0.3, 0.0])
    wanted = [(both(point + h)[0] - both(point - h)[0]) / 2e-4 for h in 1e-4 * np.eye(5)]
    np.testing.assert_allclose(both(point)[1], wanted, 1e-4, 1e-4)


def fit_around_a_mean(name, family):
    def build(p):
        linear = jf.DiscreteModel.from_covariances(p[1], p[2], 1.0, 0.0, output_offset=p[0])
        return jf.GeneralisedModel(linear, family(p[3]), "laplace")

    y = np.array(json.loads(KNOWN.read_text())[name]["y"], float)
    start = [
        float(np.log(np.nanmean(y))),
        jf.Between(0.7, -1, 1),
        jf.Positive(0.1),
        jf.Positive(3.0),
    ]
    return jf.fit(build, start, jf.Record(y))


@needs_data
def test_a_fit_finds_the_maximum_of_kfas():
    found = fit_around_a_mean("gamma_ozone", Gamma)
    assert found.converged and 0 < min(found.stderr) <= max(found.stderr) < 1
    np.testing.assert_allclose(found.params, [3.6191, 0.911411, 0.0557447, 3.45507], 1e-3)


@needs_data
def test_a_size_that_runs_to_infinity_is_no_maximum():
    found = fit_around_a_mean("negbin_polio", NegativeBinomial)
    assert not found.converged and "no maximum" in found.message
    assert found.on_bound == found.names[3:]


def test_a_ready_made_model_forecasts_counts():
    """A constant rate has its maximum at the mean count, and then forecasts Poisson's law."""
    record = jf.Record(np.random.default_rng(0).poisson(6.0, 50))
    found = jf.models.Constant().fit(record, family=Poisson(), approximation="laplace")
    rate = float(record.values.mean())
    assert found.converged
    np.testing.assert_allclose(jax.tree.leaves(found.params), [np.log(rate)], 1e-5)
    np.testing.assert_allclose(jax.tree.leaves(found.stderr), [(50 * rate) ** -0.5], 1e-3)
    ahead = jf.forecast(found.model, record, steps=1, level=0.9).to_pandas().iloc[0]
    np.testing.assert_allclose(ahead, [rate, rate**0.5, *stats.poisson.interval(0.9, rate)], 1e-4)


def test_diagnostics_pass_simulated_counts_and_catch_wrong_ones():
    def model(variance):
        linear = jf.DiscreteModel.from_covariances(0.9, variance, 1.0, 0.0)
        return jf.GeneralisedModel(linear, Poisson())

    _, record = jf.simulate(model(0.1), 1000, jax.random.key(0))
    right, wrong = (jf.diagnose(model(variance), record) for variance in (0.1, 1e-4))
    assert abs(right.mean[0]) < 0.1 and abs(right.std[0] - 1) < 0.07
    assert min(right.ljung_box.p_value[0], right.normality.p_value[0]) > 0.01
    assert wrong.ljung_box.p_value[0] < 1e-6
