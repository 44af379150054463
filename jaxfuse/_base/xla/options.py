"""Options for XLA's CPU compiler. JAX takes them only on an outermost `jit`."""

import os
from functools import cache
from typing import Any

import jax

_LOOPS = {
    "xla_backend_optimization_level": 2,  # Level 3 unrolls the loops over lanes in full.
    "xla_cpu_parallel_codegen_split_count": min(2 * (os.cpu_count() or 1), 32),
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_use_fusion_emitters": False,
}
_PRODUCTS = {"xla_cpu_experimental_ynn_fusion_type": "", "xla_cpu_multi_thread_eigen": False}


def quick_compilation(products: bool = False) -> dict[str, Any]:
    """Options with which our loops compile sooner and run faster.

    With `products`, XLA writes out small matrix products itself. That halves their cost beside a
    call to its library, and lets a loop that holds them be one kernel.
    """
    if jax.default_backend() != "cpu" or jax.config.values.get("jax_disable_most_optimizations"):
        return {}
    wanted = _LOOPS | _PRODUCTS if products else _LOOPS
    if _accepts(*wanted.items()):
        return dict(wanted)
    return {name: value for name, value in wanted.items() if _accepts((name, value))}


def is_small_product(rows: int, inner: int, columns: int) -> bool:
    """XLA's own rule for the products that it can write out well."""
    return min(rows, columns) <= 32 and max(rows, inner, columns) <= 128


def compiles_products(size: int) -> bool:
    """Whether `quick_compilation(True)` applies to square matrices of this size."""
    return is_small_product(size, size, size) and set(_PRODUCTS) <= set(quick_compilation(True))


@cache
def _accepts(*options: tuple[str, Any]) -> bool:
    """Options come and go between releases, so they are tried first."""
    try:
        jax.jit(lambda: ()).lower().compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return False
    return True
