"""Powers of two, read off a float's bits and written into them."""

import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int


def exponent(a: Float[Array, "..."]) -> Int[Array, "..."]:
    """The floor of log₂ |a|, for a normal number."""
    info = jnp.finfo(a.dtype)
    bits = lax.bitcast_convert_type(jnp.abs(a), f"int{info.bits}")
    return (bits >> info.nmant).astype(jnp.int32) - (info.maxexp - 1)


def power_of_two(power: Int[Array, "..."], dtype: DTypeLike) -> Float[Array, "..."]:
    """Exact, unlike `exp2`."""
    info = jnp.finfo(dtype)
    bits = (power + (info.maxexp - 1)).astype(f"int{info.bits}") << info.nmant
    return lax.bitcast_convert_type(bits, dtype)
