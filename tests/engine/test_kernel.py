"""The kernel as machinery: loading, threads, memory, guards and JAX's transformations."""

import os
import signal
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import distance
from oracle import Oracle
from problems import build, design, model_of, random_problem, record_of
from test_long import by_statsmodels, discrete

import jaxfuse as jf
from jaxfuse._engine import native
from jaxfuse._engine.native import direct, library
from jaxfuse._engine.native.request import Output, request_for
from jaxfuse._engine.problem import Job, Layout, Problem


def test_it_is_built_and_runs_the_instructions_asked_for():
    assert native.available()
    assert library.instructions() == os.environ.get("JAXFUSE_ISA", library.instructions())


@pytest.mark.parametrize("content", [None, b"not a library"])
def test_without_it_the_scan_answers_after_one_warning(content, monkeypatch, tmp_path):
    monkeypatch.setattr(library, "PATH", tmp_path / "kernel.so")
    if content:
        library.PATH.write_bytes(content)
    p = design("discrete")
    library.loaded.cache_clear()
    try:
        with pytest.warns(RuntimeWarning, match="cannot load its CPU kernel") as caught:
            found = [float(jf.log_likelihood(*build(p))) for _ in range(2)]
    finally:
        monkeypatch.undo()
        library.loaded.cache_clear()
    assert len(caught) == 1 and native.available()
    assert found == pytest.approx([Oracle(p).smooth().log_likelihood] * 2)


@pytest.mark.parametrize(("n", "m", "rows"), [(2, 1, 90_000), (5, 2, 20_000), (18, 3, 4000)])
def test_records_too_long_to_keep(n, m, rows):
    p = discrete(n, m, rows)
    mean, cov, likelihood = by_statsmodels(p)
    estimate = jf.smooth(*build(p))
    assert distance(estimate, mean, cov) < 1e-8
    assert float(estimate.log_likelihood) == pytest.approx(likelihood, rel=1e-10)


def test_threads_get_what_one_thread_gets():
    problems = [build(discrete(2 + seed % 7, 2, 3000 + 500 * seed)) for seed in range(12)]
    expected = [jf.smooth(*both) for both in problems]
    with ThreadPoolExecutor(6) as pool:
        found = list(pool.map(lambda both: jf.smooth(*both), problems * 4))
    for ours, theirs in zip(found, expected * 4, strict=True):
        np.testing.assert_array_equal(ours.mean, theirs.mean)
        np.testing.assert_array_equal(ours.cov, theirs.cov)


def posed(rows=5):
    layout = Layout(False, 2, ("sample",), False, ())
    square, values = 0.5 * np.eye(2)[None], np.sin(np.arange(rows))[:, None, None]
    problem = Problem(square, square, np.ones((1, 1, 2)), np.ones((1, 1, 1)), values, values < 2)
    return Job("smooth", layout, (False, False), np.dtype(float)), problem


@pytest.mark.skipif(not hasattr(os, "fork"), reason="it needs fork")
def test_a_forked_process_has_threads_of_its_own():
    given = posed(100_000)
    expected = native.solve(*given).mean
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # JAX warns of any fork.
        if (child := os.fork()) == 0:
            signal.alarm(60)
            os._exit(0 if np.array_equal(native.solve(*given).mean, expected) else 1)
    assert os.waitpid(child, 0)[1] == 0


@pytest.mark.parametrize("name", Problem._fields)
def test_it_checks_every_shape(name):
    job, problem = posed()
    dtype = {"observed": bool, "reset": bool, "inserted": bool, "slot": np.int32, "fault": np.int32}
    for shape in [(3, 7, 5), (2, 5, 1, 1), (5, 1, 0)]:
        with pytest.raises(ValueError, match="the kernel's|broadcast"):
            native.solve(job, problem._replace(**{name: np.zeros(shape, dtype.get(name, float))}))


def test_it_checks_types_settings_and_what_it_is_to_write():
    job, problem = posed()
    request, operands = request_for(job, problem)
    wrong_slope = (("A", Output((1, 3, 3), np.dtype(float))),)
    for changed, arrays, words in [
        (request, [*operands[:-1], operands[-1].astype(float)], "observed has the wrong type"),
        (request._replace(job=job._replace(diffuse=(False,))), operands, "settings"),
        (request._replace(results=(), slopes=wrong_slope), operands, "A has the wrong shape"),
        (request._replace(results=("mean", "mean")), operands, "labelled once"),
    ]:
        with pytest.raises(ValueError, match=words):
            direct.run(changed, arrays)


def test_a_slot_beyond_its_table_is_a_fault():
    job, problem = posed()
    slots = np.array([0, 1, 2, 0], np.int32)[:, None, None]
    found = native.solve(job, problem._replace(steps=np.ones((2, 1, 1)), slot=slots))
    assert found.fault.item() // 32 == 3 and np.isnan(found.mean).all()


@pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="it reads Linux's /proc")
def test_many_lengths_keep_no_memory():
    model = jf.DiscreteModel.from_covariances(0.9 * np.eye(2), np.eye(2), [[1.0, 0.5]], 1.0)

    def held_after(lengths):
        for rows in lengths:
            assert jf.smooth(model, jf.Record(np.sin(np.arange(rows)))).std.shape == (rows, 2)
        pages = int(Path("/proc/self/statm").read_text().split()[1])
        return np.array(
            [pages * os.sysconf("SC_PAGESIZE"), Path("/proc/self/maps").read_text().count("\n")]
        )

    before = held_after(range(1600, 2000))
    assert (held_after(range(1000, 1600)) - before < [2**23, 20]).all()


def likelihood_at(q, values):
    return jf.log_likelihood(jf.DiscreteModel.from_covariances(0.9, q, 1.0, 1.0), jf.Record(values))


def test_a_third_derivative_is_left_to_the_scan():
    """One reading is normal, with a variance that is linear in q."""
    slope, values = 1 / (1 - 0.9**2), np.array([1.5])
    variance = 1 + slope * 2.0
    expected = slope**3 * (3 * 1.5**2 / variance**4 - 1 / variance**3)
    third = jax.jit(jax.grad(jax.jacfwd(jax.grad(likelihood_at))))(2.0, values)
    assert float(third) == pytest.approx(expected, rel=1e-9)


def test_derivatives_of_both_modes_stay_on_the_kernel():
    p = design("mixed")

    def loss(scale):
        estimate = jf.smooth(*build(p | {"Q": scale * p["Q"]}))
        return jnp.sin(estimate.mean).sum() + estimate.log_likelihood

    for function in (jax.grad(loss), jax.jacfwd(loss), jax.hessian(loss), jax.grad(jax.grad(loss))):
        text = jax.jit(function).lower(1.0).as_text()
        assert "custom_call @jaxfuse" in text and "stablehlo.while" not in text


def test_vmap_over_readings_shares_the_covariances():
    p = design("meters")
    model, record = build(p)
    values = p["values"] * np.arange(1.0, 4)[:, None, None]

    def one(values):
        estimate = jf.smooth(model, record.with_values(values))
        return estimate.mean, estimate.stored_cov

    means, cov = jax.vmap(one, out_axes=(0, None))(values)
    expected = Oracle(p | {"values": values[2]}).smooth()
    np.testing.assert_allclose(means[2], expected.mean, atol=1e-9)
    np.testing.assert_allclose(cov, expected.cov, atol=1e-9)


def test_a_bad_path_leaves_the_others_their_gradient():
    p = random_problem(0, 3, 2, prior="part")
    values = np.stack([p["values"]] * 40)
    values[7, 2, 0], record = np.inf, record_of(p)

    def total(scale, values):
        estimate = jf.smooth(model_of(p | {"Q": scale * p["Q"]}), record.with_values(values))
        each = estimate.log_likelihood + estimate.mean.sum((1, 2))
        return jnp.where(estimate.ok, each, 0).sum()

    def by_oracle(scale):
        found = Oracle(p | {"Q": scale * p["Q"]}).smooth()
        return found.log_likelihood + found.mean.sum()

    expected = 39 * (by_oracle(1 + 1e-6) - by_oracle(1 - 1e-6)) / 2e-6
    assert float(jax.jit(jax.grad(total))(1.0, values)) == pytest.approx(expected, rel=1e-6)
