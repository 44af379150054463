"""`fit`: known answers, what users throw at it, and its transformations."""

import pathlib
import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from statsmodels.datasets import nile

import jaxfuse as jf
from jaxfuse._fit import eager, progress

DATA = pathlib.Path(__file__).parents[3] / "shared" / "data"
NILE = nile.load_pandas().data["volume"].to_numpy()
NOISE = np.random.default_rng(0).normal(size=100)
TRACES = []


def level(p):
    TRACES.append(isinstance(p["Q"], jax.core.Tracer))
    return jf.DiscreteModel.from_covariances(1.0, p["Q"], 1.0, p["R"], prior="diffuse")


def positive(Q, R):
    return {"Q": jf.Positive(Q), "R": jf.Positive(R)}


def white(p):
    """Independent readings, whose fit is known in closed form."""
    return jf.DiscreteModel.from_covariances(0.0, 0.0, 1.0, p["R"], output_offset=p["mean"])


def cubed(x):
    return white({"mean": x**3, "R": 1.0})


def dense_level(Q, R, y):
    """The local level's log-likelihood, from the covariance of its differences."""
    d = np.diff(y)
    cov = (Q + 2 * R) * np.eye(len(d)) - R * (np.eye(len(d), k=1) + np.eye(len(d), k=-1))
    quadratic = d @ np.linalg.solve(cov, d)
    return -(len(y) * np.log(2 * np.pi) + np.linalg.slogdet(cov)[1] + quadratic) / 2


@pytest.mark.parametrize(
    "start", [(1, 1), (1e-12, 1), (1, 1e-12), (1e12, 1e12), (1e-8, 1e9), (1e9, 1e-8)]
)
def test_nile_from_any_start(start):
    result = jf.fit(level, positive(*start), jf.Record(NILE))
    assert result.converged
    assert abs(result.log_likelihood - -633.4645636) < 1e-5
    np.testing.assert_allclose([result.params["Q"], result.params["R"]], [1469.18, 15098.5], 1e-5)
    assert result.aic == 4 - 2 * result.log_likelihood
    assert result.model.R[0, 0] == result.params["R"]


def test_nile_errors_match_a_dense_hessian():
    result = jf.fit(level, positive(1, 1), jf.Record(NILE))
    x = np.array([result.params["Q"], result.params["R"]])
    steps = np.diag(x / 1000)

    def second(a, b):
        signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
        total = sum(i * j * dense_level(*(x + i * a + j * b), NILE) for i, j in signs)
        return total / (4 * a.sum() * b.sum())

    cov = np.linalg.inv([[-second(a, b) for a in steps] for b in steps])
    np.testing.assert_allclose(result.cov, cov, 1e-4)
    np.testing.assert_allclose([result.stderr["Q"], result.stderr["R"]], np.diag(cov) ** 0.5, 1e-4)
    assert all(text in result.summary() for text in ("1469.18", "1280", "-633.4646", "converged"))


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_do_not_matter(unit):
    result = jf.fit(level, positive(1, 1), jf.Record(NILE * unit))
    assert result.converged
    np.testing.assert_allclose(result.params["Q"] / unit**2, 1469.18, 1e-5)
    np.testing.assert_allclose(result.stderr["Q"] / unit**2, 1280.4, 1e-3)


def test_new_data_and_a_new_start_compile_nothing():
    jf.fit(level, positive(1, 1), jf.Record(NILE))
    TRACES.clear()
    jf.fit(level, positive(3, 7), jf.Record(NOISE), max_steps=500)
    assert TRACES and not any(TRACES)


def test_an_optimum_on_a_bound_is_named():
    y = np.diff(NOISE, prepend=0)  # Too jagged for any random walk.
    result = jf.fit(level, positive(1, 1), jf.Record(y))
    assert result.converged and result.on_bound == ("Q",) and result.unidentified == ()
    assert result.params["Q"] < 1e-8 and np.isnan(result.stderr["Q"])
    np.testing.assert_allclose(result.params["R"], y.var(ddof=1), 1e-5)
    np.testing.assert_allclose(result.stderr["R"], y.var(ddof=1) * (2 / 99) ** 0.5, 1e-4)
    assert "on a bound" in result.summary()


@pytest.mark.parametrize("steps", [1, 3, 10])
def test_too_few_steps_is_not_convergence(steps):
    result = jf.fit(level, positive(1, 1), jf.Record(NILE), max_steps=steps)
    assert not result.converged and result.steps == steps
    assert "max_steps" in result.message and "not converged" in result.summary()


@pytest.mark.slow
def test_a_likelihood_without_a_maximum_is_not_convergence():
    result = jf.fit(level, positive(1, 1), jf.Record(np.ones(100)))
    assert not result.converged and "all equal" in result.message


def test_a_start_on_an_inflection_is_left():
    for sign in (1, -1):
        y = NOISE + 0.5 * sign
        result = jf.fit(cubed, 0.0, jf.Record(y))
        assert result.converged
        np.testing.assert_allclose(result.params**3, y.mean(), 1e-5)


@pytest.mark.slow
def test_plain_variances_back_off_from_invalid_models():
    result = jf.fit(level, {"Q": 1.0, "R": 1.0}, jf.Record(NILE), stderr=False)
    assert result.converged and abs(result.log_likelihood - -633.4645636) < 1e-5
    assert np.isnan(result.stderr["Q"]) and "not computed" in result.summary()
    for start in [(1e7, 1e-3), (1e-3, 1e7)]:
        result = jf.fit(level, dict(zip("QR", start, strict=True)), jf.Record(NILE), stderr=False)
        assert result.converged and abs(result.log_likelihood - -633.4645636) < 1e-5

    y = np.diff(NOISE, prepend=0)
    result = jf.fit(level, {"Q": 1.0, "R": 1.0}, jf.Record(y), stderr=False)
    assert not result.converged and "edge" in result.message and result.on_bound == ("Q",)
    assert abs(result.log_likelihood - dense_level(0, y.var(ddof=1), y)) < 1e-3


class Redundant(eqx.Module):
    mean: float
    a: jf.Positive
    b: jf.Between
    unused: jax.Array
    order: int
    label: str = eqx.field(static=True)


def redundant(p):
    assert p.order == 3 and p.label == "kept"
    return white({"mean": p.mean, "R": p.a * p.b})


@pytest.mark.parametrize(("mean", "std"), [(3.0, 2.0), (1e7, 1e3), (-1e-6, 1e-8)])
def test_a_module_with_parameters_that_cannot_be_identified(mean, std):
    y = mean + std * NOISE
    init = Redundant(0.0, jf.Positive(1.0), jf.Between(1.0, 0.5, 4.0), jnp.ones(2), 3, "kept")
    result = jf.fit(redundant, init, jf.Record(y))
    assert result.converged and isinstance(result.stderr, Redundant)
    assert set(result.unidentified) == {"a", "b", "unused[0]", "unused[1]"}
    assert np.isinf(result.stderr.a) and np.isinf(result.stderr.unused).all()
    np.testing.assert_allclose(result.params.a * result.params.b, y.var(), 1e-5)
    assert abs(result.params.mean - y.mean()) < 1e-5 * std
    np.testing.assert_allclose(result.stderr.mean, y.std() / 10, 1e-5)
    assert "not identified" in result.summary()


def two_wells(x):
    return white({"mean": x**2 - 4, "R": 1 + (x - 2) ** 2 / 10})


@pytest.mark.slow
def test_several_starts_and_a_start_on_a_maximum_of_the_loss():
    record, options = jf.Record((NOISE - NOISE.mean()) / NOISE.std()), {"stderr": False}
    assert jf.fit(two_wells, -2.0, record, starts=[-1.0], **options).params < 0
    assert abs(jf.fit(two_wells, -2.0, record, starts=[1.0], **options).params - 2) < 1e-3

    assert jf.fit(two_wells, -2.0, record, starts=2, **options).converged

    def even(sigma):
        return white({"mean": 0.0, "R": 0.1 + sigma**2})

    result = jf.fit(even, 0.0, record, **options)
    assert result.converged and abs(result.params**2 - 0.9) < 1e-5


WHITE = {"mean": 0.0, "R": jf.Positive(1.0)}


def many_paths():
    y = np.random.default_rng(1).normal(size=(2, 3, 40, 1)) * np.arange(1, 7).reshape(2, 3, 1, 1)
    return np.where(np.random.default_rng(2).random(y.shape) < 0.3, np.nan, y)


@pytest.mark.slow
def test_a_model_for_each_path():
    y = many_paths()
    result = jf.fit(white, WHITE, jf.Record(y), per_path=True)
    variance, count = np.nanvar(y, (2, 3)), np.isfinite(y).sum((2, 3))
    assert result.converged.all() and result.model.R.shape == (2, 3, 1, 1)
    np.testing.assert_allclose(result.params["R"], variance, 1e-5)
    np.testing.assert_allclose(result.stderr["mean"], np.sqrt(variance / count), 1e-5)
    assert "6 of 6 fits converged" in result.summary() and len(result.message[1]) == 3


@pytest.mark.slow
@pytest.mark.parametrize("count", [3, 35])
def test_an_empty_path_does_not_stop_the_others(count, monkeypatch):
    monkeypatch.setattr(eager, "KERNEL_PATHS", 32)  # So that the search of 35 paths is compiled.
    y = np.random.default_rng(1).normal(size=(count, 40, 1))
    y[1] = np.nan
    result, others = jf.fit(white, WHITE, jf.Record(y), per_path=True), np.arange(count) != 1
    assert result.converged.tolist() == others.tolist() and "no readings" in result.message[1]
    table = result.to_pandas()
    assert table.index.names == ["path", "parameter"] and table.loc[1, "estimate"].isna().all()
    variances = table.xs("R", level="parameter")[others]
    np.testing.assert_allclose(variances["estimate"], y[others].var((1, 2)), 1e-5)
    np.testing.assert_allclose(variances["stderr"], y[others].var((1, 2)) / 20**0.5, 1e-5)


@pytest.mark.slow
def test_one_model_for_all_paths():
    y = many_paths()
    result = jf.fit(white, WHITE, jf.Record(y))
    count = np.isfinite(y).sum()
    np.testing.assert_allclose(result.params["R"], np.nanvar(y), 1e-5)
    np.testing.assert_allclose(result.stderr["R"], np.nanvar(y) * np.sqrt(2 / count), 1e-5)
    expected = -count / 2 * (1 + np.log(2 * np.pi * np.nanvar(y)))
    np.testing.assert_allclose(result.log_likelihood, expected, 1e-10)


@pytest.mark.slow
def test_under_jit_vmap_and_grad():
    def fitted(y):
        result = jf.fit(white, WHITE, jf.Record(y))
        return result.params["R"], result.converged

    y = np.stack([NOISE, 3 * NOISE[::-1], np.where(NOISE > 1, np.inf, NOISE)])
    (R, converged), slope = jax.jit(jax.vmap(jax.value_and_grad(fitted, has_aux=True)))(y)
    assert converged.tolist() == [True, True, False] and np.isnan(R[2])
    np.testing.assert_allclose(R[:2], y[:2].var(1), 1e-5)
    np.testing.assert_allclose(slope[:2], (y[:2] - y[:2].mean(1)[:, None]) / 50, atol=1e-6)


@pytest.mark.slow
def test_another_optimiser():
    y, options = 1 + 2 * NOISE, {"optimiser": optax.adam(0.05), "stderr": False}
    result = jf.fit(white, {"mean": 0.0, "R": 1.0}, jf.Record(y), **options)
    assert result.converged and abs(result.params["R"] - y.var()) < 1e-3
    result = jf.fit(white, {"mean": 0.0, "R": 1.0}, jf.Record(y), max_steps=5, **options)
    assert not result.converged and "max_steps" in result.message
    assert abs(result.params["mean"] - 5 * 0.05) < 0.01  # Adam moves by its rate at first.
    result = jf.fit(white, {"mean": 0.0, "R": 0.01}, jf.Record(NOISE / 1000), **options)
    assert result.params["R"] > 0 and np.isfinite(result.log_likelihood)


ADAM = optax.adam(0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimiser",
    [
        optax.multi_transform({"a": ADAM, "b": optax.sgd(1e-2)}, {"mean": "a", "R": "b"}),
        optax.MultiSteps(ADAM, 25),
        optax.lookahead(ADAM, 5, 0.5),
        optax.chain(optax.apply_every(25), ADAM),
        optax.chain(optax.sgd(4e-4), optax.apply_every(25)),
    ],
)
def test_optimisers_that_wrap_others(optimiser):
    y, options = 1 + 2 * NOISE[:40], {"max_steps": 20_000, "stderr": False}
    result = jf.fit(white, WHITE, jf.Record(y), optimiser=optimiser, **options)
    assert result.converged
    np.testing.assert_allclose(
        [result.params["mean"], result.params["R"]], [y.mean(), y.var()], 1e-3
    )


@pytest.mark.slow
def test_a_long_record_that_the_lean_passes_doubt():
    """A constant read exactly beside a noisy state, at the length where the layout changes."""
    second, prior = np.diag([0.0, 1.0]), jf.Prior(np.zeros(2), np.eye(2))

    def build(q):
        Q = q * jnp.asarray(second)
        return jf.DiscreteModel.from_covariances(np.diag([1, 0]), Q, np.eye(2), second, prior=prior)

    y = np.c_[np.ones(16_384), 2 * np.random.default_rng(0).normal(size=16_384)]
    result = jf.fit(build, jf.Positive(1.0), jf.Record(y), stderr=False)
    assert result.converged
    np.testing.assert_allclose(result.params, np.mean(y[1:, 1] ** 2) - 1, 1e-6)


@pytest.mark.slow
def test_a_prior_as_a_penalty():
    def posterior(model, record):
        return -jf.log_likelihood(model, record) + 50 * model.output_offset[0] ** 2

    y, build = NOISE + 2, lambda mean: white({"mean": mean, "R": 1.0})
    result = jf.fit(build, 0.0, jf.Record(y), loss=posterior, stderr=True)
    np.testing.assert_allclose([result.params, result.stderr], [y.mean() / 2, 200**-0.5], 1e-6)
    expected = -np.sum(np.log(2 * np.pi) + (y - result.params.item()) ** 2) / 2
    np.testing.assert_allclose(result.log_likelihood, expected, 1e-10)


@pytest.mark.slow
def test_more_parameters_than_a_hessian_allows():
    y = np.random.default_rng(0).normal(size=(501, 1))
    result = jf.fit(lambda mean: white({"mean": mean, "R": 1.0}), np.zeros_like(y), jf.Record(y))
    np.testing.assert_allclose(result.params, y, atol=1e-6)
    assert not result.converged and "not known" in result.message


@pytest.mark.slow
@pytest.mark.skipif(not DATA.exists(), reason="needs the real data")
def test_armadillo():
    table = np.genfromtxt(DATA / "armadillo.csv", delimiter=",", names=True)[:-1]
    inputs = np.stack([table["T_ext"], table["P_hea"]], 1)
    days = table["Time"] / 86400
    record = jf.Record(table["T_int"], days, kind="sample", inputs=inputs, hold="linear")

    def building(p):
        Ro, Ri, Cw, Ci, wall, sensor, x0 = p
        return jf.ContinuousModel(
            [[-(1 / Ro + 1 / Ri) / Cw, 1 / Ri / Cw], [1 / Ri / Ci, -1 / Ri / Ci]],
            [[wall, 0.0], [0.0, 0.0]],
            [[0.0, 1.0]],
            [[0.0, sensor]],
            Bu=[[1 / Ro / Cw, 0.0], [0.0, 1 / Ci]],
            prior=jf.Prior([x0, 26.7], 0.01 * np.eye(2)),
        )

    result = jf.fit(
        building, [*map(jf.Positive, (0.01, 0.001, 115, 11.5, 0.3, 0.01)), 25.0], record
    )
    assert result.converged and abs(result.log_likelihood - 331.057569) < 1e-4
    estimates = [0.017593, 0.001984, 169.597, 18.946, 0.52135, 0.034325, 26.5945]
    np.testing.assert_allclose(result.params, estimates, 1e-3)
    errors = [8.98e-4, 7.06e-5, 7.505, 0.747, 0.04605, 0.002187, 0.1277]
    np.testing.assert_allclose(result.stderr, errors, 1e-2)


@pytest.mark.slow
def test_progress_shows_and_clears(capsys, monkeypatch):
    monkeypatch.setattr(progress, "DELAY", 0.0)
    jf.fit(white, WHITE, jf.Record(NOISE), progress=True, stderr=False)
    text = capsys.readouterr().err
    assert text.startswith("\rfit: ") and text.endswith(" \r")
    with progress.showing(True):
        progress.report_step(12, 3.5)
        while "step 12, loss 3.5" not in text:
            time.sleep(0.01)
            text += capsys.readouterr().err


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jf.Positive([1.0, 0.0]), r"value\[1\] must be above zero"),
        (lambda: jf.Positive(np.nan), "NaN"),
        (lambda: jf.Between(1.0, 0.0, 1.0), "strictly between"),
        (lambda: jf.Between(0.5, 1.0, 0.0), "less than high"),
        (lambda: jf.Between(0.5, 0.0, np.inf), "Positive"),
        (lambda: jf.Between(0.5, [0.0, 0.1], 1.0), "broadcast"),
        (lambda: jf.fit(level, {"Q": 1, "R": 1}, jf.Record(NILE)), "nothing to fit"),
        (lambda: jf.fit(level, {"Q": np.nan, "R": 1.0}, jf.Record(NILE)), "init's Q"),
        (lambda: jf.fit(level, {"Q": -1.0, "R": 1.0}, jf.Record(NILE)), "negative variance"),
        (lambda: jf.fit(level, positive(1, 1), NILE), "must be a Record"),
        (lambda: jf.fit(level, positive(1, 1), jf.Record(NILE * np.nan)), "no readings"),
        (lambda: jf.fit(lambda p: p, 1.0, jf.Record(NILE)), "build must return"),
        (lambda: jf.fit(None, 1.0, jf.Record(NILE)), "build must be"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"loss": "held out"}, "loss must be"),
        ({"loss": lambda model, record: model.Q}, "loss must return"),
        ({"optimiser": optax.adam}, "optimiser must"),
        ({"starts": 0}, "starts"),
        ({"starts": [{"Q": 1.0}]}, "shaped like init"),
        ({"starts": [{"Q": -1.0, "R": 1.0}]}, "outside the bounds"),
        ({"per_path": True}, "many paths"),
        ({"max_steps": 1.5}, "max_steps"),
        ({"stderr": "yes"}, "stderr"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(ValueError, match=words):
        jf.fit(level, positive(1, 1), jf.Record(NILE), **options)


@pytest.mark.slow
def test_an_invalid_start_gets_the_engines_message():
    with pytest.raises(ValueError, match="contradicts"):
        jf.fit(level, {"Q": 0.0, "R": 0.0}, jf.Record(NILE), stderr=False)


def free_system(p):
    """Every entry is free, so 36 directions only change the coordinates of the state."""
    B, D = jnp.hstack([p["K"], jnp.zeros((6, 3))]), jnp.hstack([jnp.diag(p["d"]), 0.1 * jnp.eye(3)])
    return jf.DiscreteModel(p["A"], B, p["C"], D, Bu=p["Bu"], Du=p["Du"])


@pytest.mark.slow
def test_a_hundred_parameters_with_free_coordinates():
    rng = np.random.default_rng(0)
    shapes = {"K": (6, 3), "C": (3, 6), "Bu": (6, 3), "Du": (3, 3)}
    truth = {name: rng.normal(size=shape) for name, shape in shapes.items()}
    truth |= {"A": 0.85 * np.linalg.qr(rng.normal(size=(6, 6)))[0], "d": np.ones(3)}
    x, y, inputs = np.zeros(6), np.zeros((400, 3)), rng.normal(size=(400, 3))
    for k, u in enumerate(inputs):
        shock = rng.normal(size=3)
        y[k] = truth["C"] @ x + truth["Du"] @ u + shock + 0.1 * rng.normal(size=3)
        x = truth["A"] @ x + truth["Bu"] @ u + truth["K"] @ shock
    record = jf.Record(np.where(rng.random(y.shape) < 0.3, np.nan, y), inputs=inputs)
    rough = {name: 0.7 * x + 0.05 * rng.normal(size=x.shape) for name, x in truth.items()}
    near, far = (jf.fit(free_system, start, record) for start in (truth, rough))
    assert len(far.names) == 102 and near.converged and far.converged
    assert abs(near.log_likelihood - far.log_likelihood) < 1e-5
    assert np.isinf(far.stderr["A"]).all()
    assert (np.abs(far.params["Du"] - truth["Du"]) < 4 * far.stderr["Du"]).all()
    np.testing.assert_allclose(far.stderr["Du"], near.stderr["Du"], 1e-3)
