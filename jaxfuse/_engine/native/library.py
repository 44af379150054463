"""Load the kernel, or say once why the scan has to stand in for it."""

import ctypes
import functools
import warnings
from pathlib import Path

import jax

from jaxfuse._engine.problem import Problem, Result

PATH = Path(__file__).with_name("libjaxfuse.so")
TARGET = "jaxfuse"  # The handler's name in compiled programs.
INSTRUCTIONS = ("baseline", "avx2", "avx512")


@functools.cache
def loaded() -> ctypes.CDLL | None:
    """ctypes releases the GIL for each call into it."""
    try:
        kernel = ctypes.CDLL(str(PATH))
        kernel.jaxfuse_names.restype = ctypes.c_char_p
        if kernel.jaxfuse_names().decode().split() != [*Problem._fields, *Result._fields]:
            raise OSError("it was built from another version of jaxfuse")
        size, text = ctypes.c_size_t, ctypes.c_char_p
        kernel.jaxfuse_run.argtypes = (text, size, size, text, size)
        _register(kernel)
    except (OSError, AttributeError, jax.errors.JaxRuntimeError) as error:
        warnings.warn(
            f"jaxfuse cannot load its CPU kernel ({error}). It runs on the scan engine instead, "
            "which is slower and compiles for each new shape. Install jaxfuse again with "
            "`pip install -v` to see why, or set JAXFUSE_PLAIN=1 to silence this.",
            RuntimeWarning,
            stacklevel=2,
        )
        return None
    return kernel


def _register(kernel: ctypes.CDLL) -> None:
    # A handler that XLA refuses while it starts would stop its whole CPU back end. Once it has
    # started, the refusal is an exception.
    jax.devices("cpu")
    jax.ffi.register_ffi_target(TARGET, jax.ffi.pycapsule(kernel.jaxfuse_handler), platform="cpu")


def instructions() -> str | None:
    """The instruction set that the kernel has chosen for this processor."""
    kernel = loaded()
    return None if kernel is None else INSTRUCTIONS[kernel.jaxfuse_isa()]
