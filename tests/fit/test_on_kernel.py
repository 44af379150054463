"""Fits that call the kernel directly give the scan's answers, and compile for no record."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from problems import build, design

import jaxfuse as jf
from jaxfuse._engine import native
from jaxfuse._fit import coefficients
from jaxfuse._fit.objective import Objective
from jaxfuse._fit.on_kernel import KernelEvaluator
from jaxfuse._fit.space import Space
from jaxfuse._identify.plant import Plant
from jaxfuse._identify.scaled import Runs
from jaxfuse._identify.surface import Surface

pytestmark = pytest.mark.skipif(not native.available(), reason="needs the kernel")

RNG = np.random.default_rng(0)
VALUES = 0.3 * RNG.normal(size=(3, 80)).cumsum(1) + RNG.normal(size=(3, 80))
VALUES[:, 20:25] = np.nan


@pytest.fixture
def compiled():
    """The names of the programs that have been compiled since the list was cleared."""
    names = []

    def listen(event, _, fun_name="", **__):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


def samples(values):
    return jf.Record(values, np.arange(float(values.shape[-2])), kind="sample")


def test_a_structure_compiles_one_program_for_all_lengths(compiled):
    parts = jf.models
    structure = parts.Level(name="base") + parts.Seasonal(4.0, 2) + parts.Matern32() + parts.Noise()
    for rows in (71, 72):
        record = samples(VALUES[0, :rows, None])
        fit = structure.fit(record, max_steps=5)
        signal = structure.components(fit.params, jf.smooth(fit.model, record))["base"]
        assert np.isfinite(signal.std).all() and "base.sigma" in fit.summary()
        assert "Ljung-Box" in jf.diagnose(fit.model, record).summary()
    assert len(compiled) == 1


def test_fits_by_path_compile_for_no_length(compiled):
    structure = jf.models.Level() + jf.models.Noise()
    for rows in (73, 74):
        compiled.clear()
        fit = structure.fit(samples(VALUES[:, :rows, None]), per_path=True)
    assert not compiled
    alone = structure.fit(samples(VALUES[2, :74, None]))
    np.testing.assert_allclose(fit.log_likelihood[2], alone.log_likelihood, 1e-9)


def test_em_identify_and_the_filler_compile_nothing(compiled):
    record = jf.Record(VALUES[0, :75])
    assert jf.em(jf.DiscreteModel.from_covariances(0.5, 1.0, 1.0, 1.0), record).steps
    assert jf.identify(record, order=1).order == 1
    assert jf.fill(pd.Series(VALUES[0, :76])).filled.notna().all()
    assert not compiled


@jax.custom_vjp
def doubled(x):
    return 2 * x


doubled.defvjp(lambda x: (2 * x, None), lambda _, slope: (2 * slope,))


def everything_moves(p, double=lambda x: 2 * x):
    a, b, c = p["a"], p["b"], p["c"]
    return jf.DiscreteModel(
        jnp.array([[a, 0.2], [-0.4, 0.3]]),
        jnp.array([[double(b), 0.1, 0.0], [0.3, 1.0, c[0]]]),
        jnp.array([[1.0, c[1]], [0.5, -1.0]]),
        jnp.array([[0.5, b, 0.0], [0.0, 0.2, 1.0]]),
        Bu=c[:, None],
        output_offset=c * a,
        prior=jf.Prior(c, b * jnp.eye(2)),
    )


def with_custom_vjp(p):
    return everything_moves(p, doubled)


def noises_move(p):
    Q, R = p["b"] * jnp.eye(2), jnp.diag(p["c"] ** 2)
    return jf.DiscreteModel.from_covariances(np.eye(2) / 2, Q, np.eye(2), R, Bu=np.ones((2, 1)))


ALL = {"A", "Q", "C", "R", "S", "G", "feed", "mean", "cov"}
INIT = {"a": jf.Between(0.5, -1, 1), "b": jf.Positive(0.7), "c": np.array([0.3, -0.6])}


@pytest.mark.parametrize(
    ("model_of", "largest", "moving"),
    [
        (everything_moves, 2**15, ALL),
        (lambda p: everything_moves(p), 0, ALL),
        (with_custom_vjp, 2**15, ALL),
        (noises_move, 2**15, {"Q", "R"}),
    ],
)
def test_the_gradient_is_that_of_the_scan(model_of, largest, moving, monkeypatch):
    monkeypatch.setattr(coefficients, "LARGEST_JACOBIAN", largest)
    p, space = design("discrete"), Space(INIT)
    record = jf.Record(np.stack([p["values"], 2 * p["values"]]), inputs=p["inputs"])
    objective, free = Objective(model_of, None, space, False), space.free("init", INIT, float)
    found = coefficients.coefficients_of(objective, free, record.values.dtype)
    assert {name for name, _ in found.packing.moving} == moving
    evaluate = KernelEvaluator(objective, found, record)
    with jf.engine("scan"):
        wanted = objective.point(record, free)
    np.testing.assert_allclose(evaluate(free).value, wanted.value, 1e-10)
    np.testing.assert_allclose(evaluate(free).gradient, wanted.gradient, 1e-9)
    np.testing.assert_allclose(evaluate.values(free), [0.5, 0.7, 0.3, -0.6], 1e-14)
    np.testing.assert_allclose(evaluate.jacobian(free), np.diag([0.375, 0.7, 1, 1]), 1e-14)


@pytest.mark.slow
def test_a_function_of_time_is_fitted_too():
    def model_of(R):
        return jf.ContinuousModel.from_covariances(-1.0, 0.0, 1.0, lambda t: R * (1 + t))

    values = VALUES[0, :12, None]
    result = jf.fit(model_of, jf.Positive(1.0), samples(values))
    np.testing.assert_allclose(result.params, np.mean(values[:, 0] ** 2 / np.arange(1, 13)), 1e-5)


def test_em_takes_the_steps_of_the_scan():
    problem = build(design("discrete", rows=40))
    with jf.engine("scan"):
        wanted = jf.em(*problem, max_steps=3).history
    np.testing.assert_allclose(jf.em(*problem, max_steps=3).history, wanted, 1e-9)


def test_a_plant_has_the_slope_that_the_scan_gives_it():
    runs = Runs.of(build(design("discrete", rows=40))[1])
    matrix = 0.3 * np.random.default_rng(1).normal(size=(4, 6))
    plant = Plant(matrix, np.eye(2), np.zeros(2, bool), continuous=False, stable=True)
    with jf.engine("scan"):
        wanted = Surface(runs, 3).at(plant)
    found = Surface(runs, 3).at(plant)
    assert np.isfinite(wanted.value)
    np.testing.assert_allclose(found.value, wanted.value, 1e-9)
    np.testing.assert_allclose(found.slope, wanted.slope, 1e-7)
