"""Models that the kernel has shortcuts for, its derivatives, and problems that cost digits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from cases import distance
from oracle import Oracle
from problems import DESIGNS, build, design, model_of, random_problem, record_of
from test_gradients import along_a_line, slope_of_the_oracle, smoothed, summary

import jaxfuse as jf
from jaxfuse._engine import native

slow = pytest.mark.slow
pytestmark = pytest.mark.optimised


def assert_right(estimate, p):
    expected = Oracle(p).smooth()
    assert distance(estimate, expected.mean, expected.cov) < 1e-8
    assert float(estimate.log_likelihood) == pytest.approx(expected.log_likelihood, abs=1e-8)


def likelihood_along(line):
    return lambda step: jf.log_likelihood(*build(line(step)))


@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.parametrize("engine", ["native", pytest.param("scan", marks=slow)])
def test_each_engine_alone(name, engine):
    with jf.engine(engine):
        assert_right(jf.smooth(*build(design(name))), design(name))


@slow
@pytest.mark.parametrize("name", DESIGNS)
def test_the_smoothers_gradients(name):
    line = along_a_line(design(name, rows=13))
    assert_right(jf.smooth(*build(line(0.0))), line(0.0))
    slope = jax.jit(jax.jacrev(smoothed(line)))(0.0)
    np.testing.assert_allclose(slope, slope_of_the_oracle(line), rtol=1e-6)


@pytest.mark.parametrize("name", ["discrete", pytest.param("stacked", marks=slow)])
def test_the_likelihoods_gradient(name):
    line = along_a_line(design(name))
    slope = jax.jit(jax.grad(likelihood_along(line)))(0.0)
    assert float(slope) == pytest.approx(float(slope_of_the_oracle(line)[2]), rel=1e-6)


@slow
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_second_derivatives(outer):
    line, h = along_a_line(design("discrete", m=1, prior="part")), 1e-3

    def both(step):
        return smoothed(line)(step)[::2] if outer is jax.jacfwd else likelihood_along(line)(step)

    low, middle, high = (summary(Oracle(line(step)).smooth()) for step in (-h, 0, h))
    expected = ((low - 2 * middle + high) / h**2)[
        slice(None, None, 2) if outer is jax.jacfwd else 2
    ]
    np.testing.assert_allclose(jax.jit(outer(jax.jacrev(both)))(0.0), expected, rtol=1e-4)


@slow
@pytest.mark.parametrize("own_gaps", [False, True])
def test_each_path_has_its_own_slope(own_gaps):
    p = design("meters", kinds=("total", "sample"))
    p["times"] = np.arange(10.0)
    values = [(1 + k) * (design("meters", k) if own_gaps else p)["values"] for k in range(3)]
    record = record_of(p | {"values": np.stack(values)})

    def changed(step):
        return p | {"A": (1 + step) * p["A"], "R": (1 - step) * p["R"], "S": 0 * p["S"]}

    def each(step):
        estimate = jf.smooth(model_of(changed(step)), record, covariance=False)
        return jnp.stack([jnp.sin(estimate.mean).sum((1, 2)), estimate.log_likelihood], 1)

    def by_oracle(step):
        found = [Oracle(changed(step) | {"values": one}).smooth() for one in values]
        return np.array([[np.sin(one.mean).sum(), one.log_likelihood] for one in found])

    expected = (by_oracle(1e-6) - by_oracle(-1e-6)) / 2e-6
    np.testing.assert_allclose(jax.jit(jax.jacrev(each))(0.0), expected, rtol=1e-5)


def panel():
    """Twelve channels with independent noises, one of three states unseen, and sparse rows."""
    p = random_problem(0, 3, 12, prior="part", error=True, inputs=1)
    p["R"], p["C"][:, 1] = np.diag(np.diag(p["R"])), 0
    p["values"][3, 1:], p["values"][4] = np.nan, np.nan
    return {key: value for key, value in p.items() if key != "S"}


def test_many_channels():
    assert_right(jf.smooth(*build(panel())), panel())


@slow
def test_many_channels_have_slopes_where_their_entries_are_zero():
    p, rng, h = panel(), np.random.default_rng(0), 1e-4
    ways = {key: 0.1 * rng.normal(size=p[key].shape) for key in ("C", "R", "Du", "error", "values")}
    ways |= {"R": 0.3 * (ways["R"] + ways["R"].T), "Q": 0.1 * p["Q"], "A": 0.1 * p["A"]}

    def line(step):
        return p | {key: p[key] + step * way for key, way in ways.items()}

    low, middle, high = (Oracle(line(step)).smooth().log_likelihood for step in (-h, 0, h))
    slope = jax.grad(likelihood_along(line))
    assert float(jax.jit(slope)(0.0)) == pytest.approx((high - low) / (2 * h), rel=1e-6)
    curvature = jax.jit(jax.jacfwd(slope))(0.0)
    assert float(curvature) == pytest.approx((low - 2 * middle + high) / h**2, rel=1e-4)


@slow
def test_many_channels_whose_traced_noise_turns_out_correlated():
    p = panel() | {"values": np.tile(panel()["values"], (7, 1))}
    p |= {key: np.tile(p[key], (7, 1)) for key in ("error", "inputs")}
    p["R"] = p["R"] + 0.2
    assert_right(jax.jit(jf.smooth)(*build(p)), p)


@pytest.mark.parametrize("kinds", [None, pytest.param(("total", "sample"), marks=slow)])
def test_a_block_diagonal_model(kinds):
    p = random_problem(0, 21, 2, kinds=kinds, prior="given")
    sizes = [2, 1, 3] * 3 + [1, 2]
    p["A"] = scipy.linalg.block_diag(
        *(random_problem(k, n, 2, kinds)["A"] for k, n in enumerate(sizes))
    )
    del p["S"]
    assert_right(jf.smooth(*build(p)), p)
    expected, filled = Oracle(p).smooth(), jf.impute(*build(p))
    variances = np.einsum("ja,rab,jb->rj", p["C"], expected.cov, p["C"])
    np.testing.assert_allclose(
        filled.rate, expected.mean @ p["C"].T + p["output_offset"], atol=1e-9
    )
    np.testing.assert_allclose(filled.rate_std**2, variances, rtol=1e-9)


@pytest.mark.parametrize("job", [jf.impute, pytest.param("means", marks=slow)])
@pytest.mark.skipif(not native.available(), reason="the scan keeps a covariance for each row")
def test_no_matrix_is_stored_for_every_row(job):
    n, rows = 200, 20_000
    model = jf.DiscreteModel.from_covariances(0.9 * np.eye(n), np.eye(n), np.ones((1, n)), 1.0)

    def means(record):
        return jf.smooth(model, record, covariance=False).mean

    run = jax.jit(means if job == "means" else lambda record: job(model, record).std)
    memory = run.lower(jf.Record(np.ones(rows))).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 2**29 < rows * n * n


@slow
@pytest.mark.parametrize(("rows", "parallel"), [(16_384, None), (300, True)])
def test_no_layout_decides_whether_there_is_a_gradient(rows, parallel):
    """A constant is read exactly, again and again, beside white noise whose variance is sought."""
    second, noise = np.diag([0.0, 1.0]), 2 * np.random.default_rng(0).normal(size=rows)
    record, prior = jf.Record(np.c_[np.ones(rows), noise]), jf.Prior(cov=np.eye(2))

    def likelihood(r):
        model = jf.DiscreteModel.from_covariances(
            np.diag([1.0, 0.0]), 0 * second, np.diag([1.0, 0.0]), r * second, prior=prior
        )
        return jf.log_likelihood(model, record, parallel=parallel)

    expected = ((noise**2).sum() / 9 - rows / 3) / 2
    assert float(jax.jit(jax.grad(likelihood))(3.0)) == pytest.approx(expected, rel=1e-9)
