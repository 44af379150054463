"""Functions read off a float's bits. They run in vector lanes, where XLA's own do not."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int

from jaxfuse._base.linalg import quotient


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


class Product(NamedTuple):
    """A product of any number of positive factors, as `mantissa` × 2 ** `power`."""

    mantissa: Float[Array, "..."]
    power: Int[Array, "..."]

    @classmethod
    def empty(cls, like: Float[Array, "..."]) -> "Product":
        return cls(jnp.ones_like(like), jnp.zeros_like(like, _whole_type(like)))

    def times(self, factors: Float[Array, "count ..."]) -> "Product":
        """With more factors, along their first axis."""
        if len(factors) > _MOST_FACTORS:
            return functools.reduce(Product.times, jnp.array_split(factors, 2), self)
        mantissas, powers = _mantissa_and_power(factors)
        mantissa, power = _mantissa_and_power(self.mantissa * mantissas.prod(0))
        return Product(mantissa, self.power + power + lax.reduce_sum(powers, (0,)))

    def log(self) -> Float[Array, "..."]:
        return jnp.log(self.mantissa) + self.power.astype(self.mantissa.dtype) * math.log(2)


_MOST_FACTORS = 120  # More mantissas, each under two, could overflow float32.


def _whole_type(a: Float[Array, "..."]) -> str:
    return f"int{jnp.finfo(a.dtype).bits}"


def _mantissa_and_power(a: Float[Array, "..."]) -> tuple[Float[Array, "..."], Int[Array, "..."]]:
    """A mantissa between one and two, and the power of two that goes with it."""
    power = exponent(a)
    return a * power_of_two(-power, a.dtype), power.astype(_whole_type(a))


@jax.custom_jvp
def log(a: Float[Array, "..."]) -> Float[Array, "..."]:
    """The logarithm of a positive, finite number. Another gets no finite result."""
    if a.dtype != jnp.float64:
        return jnp.log(a)
    power = exponent(a * math.sqrt(2))
    bits = lax.bitcast_convert_type(a, jnp.int64) - (power.astype(jnp.int64) << 52)
    near_one = lax.bitcast_convert_type(bits, a.dtype)
    s = (near_one - 1) / (near_one + 1)  # Its logarithm is 2 artanh(s).
    series = functools.reduce(lambda rest, k: rest * (s * s) + 2 / k, range(19, 0, -2), 2 / 21)
    result = power.astype(a.dtype) * math.log(2) + s * series
    return jnp.where((a > 0) & (a < jnp.inf), result, jnp.nan)


log.defjvps(lambda tangent, _, a: tangent * quotient(jnp.ones_like(a), a))
