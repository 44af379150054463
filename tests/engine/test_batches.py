"""Many paths at once, long records in blocks, and the transformations of JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import distance
from oracle import Oracle
from problems import build, design, model_of, record_of

import jaxfuse as jf

PER_PATH = ("values", "times", "error", "inputs", "reset")


def batch(name, count, own):
    """Problems with one model, and their record as a whole. `own` names what differs by path."""
    first = design(name)
    others = [design(name, seed) for seed in range(count)]
    each = [first | {key: other[key] for key in own if key in other} for other in others]
    if "values" not in own:
        each = [p | {"values": first["values"] * (1 + k)} for k, p in enumerate(each)]
    stacked = {key: np.stack([p[key] for p in each]) for key in PER_PATH if key in first}
    return each, first | stacked


def assert_each_path(estimate, each, paths, at=()):
    for k in paths:
        expected, one = Oracle(each[k], at).smooth(), lambda x, k=k: np.asarray(x)[k]
        path = jf.Estimate(None, *map(jnp.asarray, map(one, parts(estimate))))
        assert distance(path, expected.mean, expected.cov) < 1e-8
        assert float(path.log_likelihood) == pytest.approx(expected.log_likelihood, abs=1e-8)


def parts(estimate):
    return estimate.mean, estimate.cov, estimate.log_likelihood, estimate.ok


@pytest.mark.parametrize(("name", "count"), [("discrete", 37), ("meters", 3), ("mixed", 3)])
def test_paths_with_their_own_gaps_and_times(name, count):
    each, whole = batch(name, count, PER_PATH)
    assert_each_path(jf.smooth(*build(whole)), each, [0, 1, count - 1])


def test_paths_with_their_own_times_at_common_ones():
    each, whole = batch("stacked", 3, PER_PATH)
    at = np.array([30.0, 5.0, 6.5])
    assert_each_path(jf.smooth(*build(whole), at=at), each, range(3), at)


@pytest.mark.slow
def test_paths_in_the_parallel_engine():
    each, whole = batch("discrete", 3, PER_PATH)
    assert_each_path(jf.smooth(*build(whole), parallel=True), each, range(3))


def test_shared_gaps_store_one_covariance():
    each, whole = batch("meters", 131, ())
    estimate = jf.smooth(*build(whole))
    assert estimate.cov.shape == (131, 10, 2, 2)
    assert sum(leaf.size for leaf in jax.tree.leaves(estimate)) < estimate.cov.size
    assert_each_path(estimate, each, [0, 77, 130])


def test_two_axes_of_paths_without_covariances():
    each, whole = batch("discrete", 3, PER_PATH)
    values = np.stack([whole["values"], whole["values"][::-1]])
    record = jf.Record(values, inputs=each[0]["inputs"])
    estimate = jf.smooth(model_of(whole), record, covariance=False)
    expected = Oracle(each[2] | {"inputs": each[0]["inputs"]}).smooth().mean
    np.testing.assert_allclose(estimate.mean[1, 0], expected, atol=1e-9)
    assert estimate.mean.shape == (2, 3, 10, 2)
    assert max(leaf.size for leaf in jax.tree.leaves(estimate)) == estimate.mean.size
    with pytest.raises(ValueError, match="covariance=True"):
        estimate.std  # noqa: B018


@pytest.mark.slow
@pytest.mark.parametrize("own", [(), PER_PATH])
def test_filters_of_a_batch_equal_a_loop(own):
    each, whole = batch("meters", 3, own)

    def everything(p):
        forward, backward = jf.forward_filter(*build(p)), jf.backward_filter(*build(p))
        fused, filled = jf.fuse(forward, backward), jf.impute(*build(p))
        estimates = (forward, forward.predicted, backward, fused, filled)
        weights = [fused.forward_weight, fused.backward_weight, forward.standardised_innovations]
        return [x for estimate in estimates for x in (estimate.mean, estimate.std)] + weights

    for together, alone in zip(everything(whole), everything(each[2]), strict=True):
        np.testing.assert_allclose(together[2], alone, atol=1e-9)


def test_vmap_over_values_and_over_models():
    each, whole = batch("discrete", 3, PER_PATH)
    models = [design("discrete", seed) for seed in range(3)]
    each = [p | {"A": other["A"]} for p, other in zip(each, models, strict=True)]

    def one(A, values, inputs):
        return jf.smooth(*build(whole | {"A": A, "values": values, "inputs": inputs}))

    arguments = (np.stack([p[key] for p in each]) for key in ("A", "values", "inputs"))
    assert_each_path(jax.jit(jax.vmap(one))(*arguments), each, range(3))


@pytest.mark.slow
def test_vmap_over_very_many_paths_with_a_gradient():
    """Reductions this large must stay out of the one-kernel loops."""
    record = jf.Record([0.3, np.nan, -1.0, 0.5])

    def total(a, scales):
        model = jf.DiscreteModel.from_covariances(a * np.ones((1, 1)), 1.0, 1.0, 0.5)
        each = jax.vmap(lambda s: jf.log_likelihood(model, record.with_values(s * record.values)))
        return each(scales).sum()

    slope = jax.jit(jax.grad(total))
    assert float(slope(0.5, np.ones(5000))) == pytest.approx(5000 * float(slope(0.5, np.ones(1))))


@pytest.mark.slow
def test_records_that_vmap_returns_are_batches():
    p = design("mixed")
    options = {key: p[key] for key in ("kind", "inputs", "hold")}
    draw = jax.vmap(lambda key: jf.simulate(model_of(p), p["times"], key, **options)[1])
    record = draw(jax.random.split(jax.random.key(0), 3))
    each = [p | {"values": np.asarray(values)} for values in record.values]
    assert_each_path(jf.smooth(model_of(p), record), each, range(3))


@pytest.mark.slow
def test_padding_changes_nothing():
    each = [design("meters", seed, rows=rows) for seed, rows in enumerate((10, 7, 8))]
    model = {key: value for key, value in each[0].items() if key not in PER_PATH}
    record = jf.stack_records([record_of(p) for p in each])
    estimate = jf.smooth(model_of(each[0]), record)
    for k, p in enumerate(each):
        expected, rows = Oracle(p | model).smooth(), len(p["values"])
        np.testing.assert_allclose(estimate.mean[k, :rows], expected.mean, atol=1e-9)
        np.testing.assert_allclose(estimate.cov[k, :rows], expected.cov, atol=1e-9)
        assert float(estimate.log_likelihood[k]) == pytest.approx(expected.log_likelihood)


@pytest.mark.slow
def test_one_bad_path_leaves_the_others_and_their_gradients():
    _, whole = batch("meters", 6, PER_PATH)
    bad = {key: whole[key].copy() for key in ("values", "times", "error")}
    bad["values"][1, 2, 0], bad["times"][2, 4], bad["error"][3, 2, 1] = np.inf, -1.0, np.nan
    bad["times"][4, 5] = np.nan

    @jax.jit
    def run(data):
        def loss(C):
            estimate = jf.smooth(*build(whole | data | {"C": C}))
            return estimate.log_likelihood[::5].sum() + estimate.std[::5].sum(), estimate

        return jax.grad(loss, has_aux=True)(whole["C"])

    (slope, estimate), (clean_slope, clean) = run(bad), run({key: whole[key] for key in bad})
    assert estimate.ok.tolist() == [True, False, False, False, False, True]
    for spoilt, good in zip(parts(estimate)[:3], parts(clean)[:3], strict=True):
        assert np.isnan(spoilt[1:5]).all()
        np.testing.assert_array_equal(spoilt[::5], good[::5])
    np.testing.assert_allclose(slope, clean_slope, rtol=1e-12)


@pytest.mark.slow
def test_one_bad_model_leaves_the_others_and_their_gradients():
    record = jf.Record([0.3, np.nan, -1.0, 0.5], [0, 1, 2.5, 3], kind="sample")

    def likelihood(a, q, r):
        return jf.log_likelihood(jf.ContinuousModel.from_covariances(a, q, 1.0, r), record)

    @jax.jit
    def run(a, q):
        each = lambda r: jax.vmap(likelihood, (0, 0, None))(a, q, r)  # noqa: E731
        return each(0.5), jax.grad(lambda r: each(r)[0])(0.5)

    values, slope = run(np.array([-1.0, 2.0, np.nan, -1.0]), np.array([1.0, 1.0, 1.0, -1.0]))
    clean, clean_slope = run(-np.ones(4), np.ones(4))
    assert np.isnan(values[1:]).all()
    assert (values[0], slope) == (clean[0], clean_slope)


def test_new_values_and_gaps_do_not_compile_again():
    compilations = []

    def listen(event, _duration, **_):
        compilations.append(event.endswith("backend_compile_duration"))

    jf.smooth(*build(design("mixed")))
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        jf.smooth(*build(design("mixed", 1)))
        assert not any(compilations)
        jax.jit(lambda x: x + 1)(np.zeros(3))
        assert any(compilations)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.slow
def test_the_main_functions_lower_for_cuda(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    model, record = build(design("meters", rows=300))

    def everything(model, record):
        slope = jax.grad(lambda m: jf.log_likelihood(m, record, parallel=False))(model)
        forward = jf.forward_filter(model, record, parallel=False)
        return jf.smooth(model, record).mean, forward.mean, slope.A

    leaves, structure = jax.tree.flatten((model, record))
    flat = jax.jit(lambda *leaves: everything(*jax.tree.unflatten(structure, leaves)))
    text = jax.export.export(flat, platforms=["cuda"])(*leaves).mlir_module()
    assert "stablehlo.while" in text
    assert not any(word in text for word in ("xla_cpu", "inlineable", "lapack", "custom_call"))
