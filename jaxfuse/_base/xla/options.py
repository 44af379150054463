"""Options for XLA's CPU compiler, and the switch that turns every compiler trick off.

JAX takes options only on an outermost `jit`, so they apply to calls made outside any trace.
"""

import os
import warnings
from functools import cache

import jax

SWITCH = "JAXFUSE_PLAIN"

# These only shorten the compilation.
_SOONER: dict[str, str | int | bool] = {
    "xla_cpu_parallel_codegen_split_count": min(2 * (os.cpu_count() or 1), 32)
}
if jax.__version_info__ < (0, 11):
    _SOONER["xla_cpu_use_fusion_emitters"] = False
_LOOPS = _SOONER | {
    "xla_backend_optimization_level": 2,  # Level 3 unrolls the loops over lanes in full.
    "xla_cpu_prefer_vector_width": 512,
}
_PRODUCTS = {"xla_cpu_experimental_ynn_fusion_type": "", "xla_cpu_multi_thread_eigen": False}
# For larger matrices the library is as fast, and needs no compiling.
_LARGEST_WRITTEN = 128 if jax.__version_info__ < (0, 11) else 80

_QUICK_MODE = "jax_disable_most_optimizations"  # Whoever sets this wants a short wait alone.
_HAS_QUICK_MODE = _QUICK_MODE in jax.config.values

_switch = {"tricks": os.environ.get(SWITCH, "") in ("", "0")}


writing_products = jax.make_user_context(False)


def writes_products() -> bool:
    """Whether the code being traced will be compiled with `compiler_options(True)`."""
    return writing_products.value


def tricks_allowed() -> bool:
    """Whether loops may be tagged as kernels, and options passed to the compiler."""
    return _switch["tricks"]


def give_up_tricks() -> None:
    """Use plain JAX for the rest of the process, because the compiler has refused a trick."""
    _switch["tricks"] = False
    jax.clear_caches()


def warn_of_refusal(who: str, error: Exception) -> None:
    reason = str(error).partition("\n")[0][:200]
    warnings.warn(
        f"{who} refused one of jaxfuse's speed-ups ({reason}), so it goes on without it. The "
        f"answers are the same. Set {SWITCH}=1 to start in plain JAX.",
        stacklevel=3,
    )


def compiler_options(products: bool = False) -> dict[str, str | int | bool]:
    """Options with which our loops compile sooner and run faster.

    With `products`, XLA writes out small matrix products itself. That halves their cost beside a
    call to its library, and lets a loop that holds them be one kernel.
    """
    if not tricks_allowed() or jax.default_backend() != "cpu":
        return {}
    if _HAS_QUICK_MODE and jax.config.read(_QUICK_MODE):
        wanted = _SOONER
    else:
        wanted = _LOOPS | _PRODUCTS if products else _LOOPS
    if _accepts(*wanted.items()):
        return dict(wanted)
    return {name: value for name, value in wanted.items() if _accepts((name, value))}


def is_small_product(rows: int, inner: int, columns: int) -> bool:
    """XLA's own rule for the products that it can write out well."""
    return min(rows, columns) <= 32 and max(rows, inner, columns) <= 128


def compiles_products(size: int) -> bool:
    """Whether `compiler_options(True)` applies to square matrices of this size, and pays."""
    return size <= _LARGEST_WRITTEN and set(_PRODUCTS) <= set(compiler_options(True))


@cache
def _accepts(*options: tuple[str, str | int | bool]) -> bool:
    """Options come and go between releases, so they are tried first."""
    try:
        jax.jit(lambda: ()).lower().compile(dict(options))  # pyright: ignore[reportArgumentType]
    except jax.errors.JaxRuntimeError:
        return False
    return True
