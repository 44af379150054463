"""Smooth and fit paths that are spread over devices. Arguments: port, process, processes."""

import re
import sys

import jax
import numpy as np

import jaxfuse as jf

rng = np.random.default_rng(0)
values = rng.normal(size=(8, 50, 1)).cumsum(1) / 3 + rng.normal(size=(8, 50, 1))
values[rng.random(values.shape) < 0.3] = np.nan


def build(q):
    return jf.DiscreteModel.from_covariances(0.95, q, 1.0, 1.0)


def check(axis_type):
    mesh = jax.make_mesh((4,), ("paths",), axis_types=(axis_type,))
    sharding = jax.NamedSharding(mesh, jax.P("paths"))
    record = jf.Record(jax.make_array_from_callback(values.shape, sharding, values.__getitem__))
    estimate, expected = jf.smooth(build(0.1), record), jf.smooth(build(0.1), jf.Record(values))
    for name in ("mean", "std", "log_likelihood"):
        shards = getattr(estimate, name).addressable_shards
        assert len(shards) == 4 // processes
        for shard in shards:
            assert len(shard.data) == 2
            np.testing.assert_allclose(shard.data, np.asarray(getattr(expected, name))[shard.index])

    def collectives(function):
        text = jax.jit(function).lower(0.1, record).compile().as_text()
        return re.findall(r"= (.*) (all-\w+|collective-permute|all-to-all)[-\w]*\(", text)

    assert collectives(lambda q, record: jf.smooth(build(q), record).mean) == []
    total = jax.value_and_grad(lambda q, record: jf.log_likelihood(build(q), record).sum())
    sent = collectives(total)
    assert {operation for _, operation in sent} == {"all-reduce"}
    sizes = re.findall(r"\[([\d,]*)\]", " ".join(shapes for shapes, _ in sent))
    assert set(",".join(sizes).split(",")) <= {"", "1"}, sent  # Single numbers only.
    return record


def check_a_users_shard_map():
    """It insists that what varies between devices is declared, under a gradient too."""
    mesh = jax.make_mesh((4,), ("paths",), axis_types=(jax.sharding.AxisType.Auto,))

    def each(q, values):
        estimate = jf.smooth(build(q), jf.Record(values))
        return jf.log_likelihood(build(q), jf.Record(values)) + estimate.std.sum((1, 2))

    spread = jax.shard_map(
        each, mesh=mesh, in_specs=(jax.P(), jax.P("paths")), out_specs=jax.P("paths")
    )
    totals = [
        jax.jit(jax.value_and_grad(lambda q, f=f: f(q, values).sum())) for f in (spread, each)
    ]
    np.testing.assert_allclose(totals[0](0.1), totals[1](0.1), rtol=1e-10)
    assert "custom_call @jaxfuse" in totals[0].lower(0.1).as_text()


if __name__ == "__main__":
    port, process, processes = map(int, sys.argv[1:])
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)
    jax.config.update("jax_num_cpu_devices", 4 // processes)
    if processes > 1:
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(address, processes, process, coordinator_bind_address=address)

    record = check(jax.sharding.AxisType.Auto)
    if processes == 1:
        check(jax.sharding.AxisType.Explicit)
        check_a_users_shard_map()
    fitted, expected = (jf.fit(build, jf.Positive(1.0), r) for r in (record, jf.Record(values)))
    assert fitted.converged
    np.testing.assert_allclose(float(fitted.params), float(expected.params), rtol=1e-6)
    np.testing.assert_allclose(float(fitted.stderr), float(expected.stderr), rtol=1e-6)
    print("agreed")
