"""One model for each path, and the cause of a failure under `jit`."""

import jax
import numpy as np
import pytest

import jaxfuse as jf
from jaxfuse._model.model import as_fitted_per_path

VARIANCES = np.array([1.0, 4.0, 9.0])


def walk(q):
    return jf.DiscreteModel.from_covariances(1.0, q, 1.0, 0.0, prior="diffuse")


def bridges(rows):
    values = np.arange(3.0 * rows).reshape(3, rows, 1)
    values[:, 1] = np.nan
    return jf.Record(values)


def test_each_path_gets_its_own_brownian_bridge():
    models = jax.vmap(walk)(VARIANCES)
    for job in (jf.smooth, jf.impute):
        result = job(models, bridges(4))
        np.testing.assert_allclose(result.mean, np.arange(12).reshape(3, 4, 1), atol=1e-12)
        np.testing.assert_allclose(result.std[:, 1, 0], np.sqrt(VARIANCES / 2))


@pytest.mark.slow
def test_the_other_estimators_equal_a_loop():
    models, record = jax.vmap(walk)(VARIANCES), bridges(4)
    last = walk(9.0), jf.Record(record.values[2])

    def fused(*given):
        return jf.fuse(jf.forward_filter(*given), jf.backward_filter(*given)).std

    for job in (jf.log_likelihood, fused):
        np.testing.assert_allclose(job(models, record)[2], job(*last), atol=1e-12)
    draws = jf.sample(models, record, jax.random.key(0), paths=4000)[:, :, 1, 0]
    np.testing.assert_allclose(np.cov(draws.T), np.diag(VARIANCES / 2), atol=0.3)


def test_as_many_paths_as_rows_is_not_guessed():
    models = jax.vmap(walk)(VARIANCES)
    with pytest.raises(ValueError, match="3 paths or of the 3 rows"):
        jf.impute(models, bridges(3))
    with pytest.raises(ValueError, match=r"batch of models of shape \(3,\)"):
        jf.impute(as_fitted_per_path(models), jf.Record(bridges(3).values[0]))
    result = jf.impute(as_fitted_per_path(models), bridges(3))
    np.testing.assert_allclose(result.std[:, 1, 0], np.sqrt(VARIANCES / 2))


def test_vmap_over_the_rows_builds_a_model_that_varies():
    result = jf.impute(jax.vmap(walk)(VARIANCES), jf.Record(bridges(3).values[0]))
    assert float(result.std[1, 0]) == pytest.approx(np.sqrt(1 * 4 / (1 + 4)))


@pytest.mark.parametrize("job", [jf.smooth, pytest.param(jf.impute, marks=pytest.mark.slow)])
def test_a_result_from_jit_names_each_paths_fault(job):
    values = np.ones((2, 4, 1))
    values[1, 2] = np.inf
    result = jax.jit(lambda values: job(walk(1.0), jf.Record(values)))(values)
    good, bad = result.message
    assert good == "ok"
    assert bad.startswith("values has a reading that is not finite") and "at row 2" in bad


@pytest.mark.slow
def test_a_fit_for_each_path_goes_straight_in_and_an_empty_one_stops_no_other():
    values = np.array([[0, np.nan, 2.0], [np.nan] * 3, [0, np.nan, 6.0]])[..., None]
    fit = jf.fit(walk, jf.Positive(1.0), jf.Record(values), per_path=True, stderr=False)
    result = jf.impute(fit.model, jf.Record(values))
    assert result.ok.tolist() == [True, False, True]
    assert "NaN" in result.message[1]
    np.testing.assert_allclose(result.std[::2, 1, 0], [1, 3], rtol=1e-4)
