"""Tests run in float64 with strict promotion, and shapes checked at run time.

With JAXFUSE_TEST_FLOAT32=1 they have JAX's default dtype and promotion, as users' programs do.
"""

import gc
import os
from pathlib import Path

import jax
import pytest
from jaxtyping import install_import_hook

AS_USERS = os.environ.get("JAXFUSE_TEST_FLOAT32") == "1"
jax.config.update("jax_enable_x64", not AS_USERS)
if not AS_USERS:
    jax.config.update("jax_numpy_dtype_promotion", "strict")
    jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_traceback_in_locations_limit", 0)  # No test reads where an operation arose.

with install_import_hook("jaxfuse", "shapes.check"):
    import jaxfuse  # noqa: F401

gc.set_threshold(20_000)  # JAX's caches hold millions of objects, which each full sweep visits.

# The tests spend nearly all their time compiling, and little of that on code that has to be fast.
EVERYWHERE = os.environ.get("JAXFUSE_TEST_OPTIMISED") == "1"
jax.config.update("jax_disable_most_optimizations", not EVERYWHERE)

# The oldest JAX still has XLA's earlier code generator, which compiles in half the time.
if jax.__version__.startswith("0.10.") and not EVERYWHERE:
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")


@pytest.fixture(autouse=True)
def optimiser(request):
    """Tests marked `optimised` run with the optimiser on."""
    if request.node.get_closest_marker("optimised"):
        jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", not EVERYWHERE)


MAPS = Path("/proc/self/maps")
compilations = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: event.endswith("compile_duration") and compilations.append(event)
)


@pytest.fixture(autouse=True)
def room_for_code():
    """Each compiled kernel maps memory, and XLA crashes at Linux's usual limit of 65,530 maps."""
    if compilations and MAPS.exists() and MAPS.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()
    compilations.clear()
