"""A kernel is compiled in shapes of its own, which must change no number."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxfuse._base.xla import kernel, squeeze


def rearranged(x):
    turned = [x.transpose(order) for order in itertools.permutations(range(3))]
    return *turned, lax.reshape(x, x.shape, (2, 0, 1)), x[::2, -1:], x[:, ::-1], x.ravel()[1::3]


def reduced(x):
    sums = [x.sum(axes) for axes in (0, 1, 2, (0, 2), None)]
    return *sums, (x > 0).any(1), x.max(0, keepdims=True) - x, x[:0].sum(0)


def broadcast(x):
    outer = x[:, :, None] * x[:1, None] + x[:, :1, None, :1]
    return outer, jnp.where(x[:1, :, :1] > 0, x, 2), lax.select(x.sum() > 0, x, -x), jnp.sin(x)


def windows(x):
    far = (x[0, 0, 0] < 100).astype(jnp.int32) * 2  # Past the end of the shorter axes.
    window = lax.dynamic_slice(x, (far, far, far), (1, x.shape[1], 1))
    return window, lax.dynamic_update_slice(x, -window, (far - 1, far, far)), jnp.pad(x, 1)


def loops(x):
    def row(carry, item):
        carry = lax.cond(item.sum() > 0, lambda: carry * item + x[0], lambda: carry - item[:1])
        return carry, (carry.T, item[0, 0])

    halved = lax.while_loop(lambda y: abs(y).max() > 0.1, lambda y: y / 2, x)
    inner = jax.checkpoint(lambda x: kernel.as_kernel(lambda y: y * x[:, :1], x))(x)
    return *jax.tree.leaves(lax.scan(row, x[-1], x, reverse=True)), halved, inner


@pytest.mark.parametrize("function", [rearranged, reduced, broadcast, windows, loops])
@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 3, 1), (2, 1, 3), (5, 4, 1), (1, 17, 1)])
def test_the_replay_gives_what_was_traced(function, shape):
    x = np.random.default_rng(sum(shape)).integers(-9, 9, shape) / 4  # So that sums are exact.
    traced = jax.make_jaxpr(function)(x)

    def both(x):
        return squeeze.replay(traced.jaxpr, traced.consts, x.ravel()), function(x)

    for found, expected in zip(*jax.jit(both)(x), strict=True):
        np.testing.assert_array_equal(np.ravel(found), np.ravel(expected), strict=True)


def test_a_replay_that_fails_costs_no_answer(monkeypatch):
    monkeypatch.setitem(squeeze._RULES, "mul", lambda operation: operation.bind([(2,), (3,)]))
    with pytest.warns(UserWarning, match="JAX refused"):
        found = jax.jit(lambda x: kernel.as_kernel(lambda x: x * x, x))(np.full((3, 1), 2.0))
    np.testing.assert_array_equal(found, np.full((3, 1), 4.0))
