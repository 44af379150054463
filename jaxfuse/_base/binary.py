"""Functions read off a float's bits. They run in vector lanes, where XLA's own do not."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int


def exponent(a: Float[Array, "..."]) -> Int[Array, "..."]:
    """The floor of log₂ |a|, for a normal number."""
    info = jnp.finfo(a.dtype)
    bits = lax.bitcast_convert_type(jnp.abs(a), f"int{info.bits}")
    return (bits >> info.nmant).astype(jnp.int32) - (info.maxexp - 1)


def power_of_two(power: Int[Array, "..."], dtype: Any) -> Float[Array, "..."]:
    """Exact, unlike `exp2`."""
    info = jnp.finfo(dtype)
    bits = (power + (info.maxexp - 1)).astype(f"int{info.bits}") << info.nmant
    return lax.bitcast_convert_type(bits, dtype)


@jax.custom_jvp
def log(a: Float[Array, "..."]) -> Float[Array, "..."]:
    """The logarithm of a positive, finite number. Any other gets no finite result."""
    if a.dtype != jnp.float64:
        return jnp.log(a)
    power = exponent(a * math.sqrt(2))
    bits = lax.bitcast_convert_type(a, jnp.int64) - (power.astype(jnp.int64) << 52)
    near_one = lax.bitcast_convert_type(bits, a.dtype)
    s = (near_one - 1) / (near_one + 1)  # Its logarithm is 2 artanh(s).
    series = functools.reduce(lambda rest, k: rest * (s * s) + 2 / k, range(19, 0, -2), 2 / 21)
    result = power.astype(a.dtype) * math.log(2) + s * series
    return jnp.where((a > 0) & (a < jnp.inf), result, jnp.nan)


log.defjvps(lambda tangent, _, a: tangent / a)
