"""Call the kernel on NumPy arrays, with no XLA."""

import ctypes
import functools
import math
import struct
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxfuse._engine.native.library import loaded
from jaxfuse._engine.native.request import Output, Request, Shape

_TYPES = tuple(map(np.dtype, (np.float64, np.float32, np.int32, bool)))  # As in src/call/call.h.
_OUT_OF_MEMORY = 2
_ALIGNMENT = 64  # JAX takes over an array without a copy only if it starts at a multiple of this.
_WORTH_ALIGNING = 2**14


class _Plan(NamedTuple):
    """The words that describe a call to the kernel, but for the address of each array."""

    words: list[int]
    settings: int  # How many of the words are the settings.
    places: list[int]  # Of the addresses.
    outputs: list[Output]


def run(request: Request, operands: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The request's outputs."""
    kernel = loaded()
    assert kernel is not None
    arrays = [x if x.flags.c_contiguous and x.flags.aligned else x.copy() for x in operands]
    plan = _plan(request, tuple([(x.shape, x.dtype) for x in arrays]))
    outputs = [_empty(*output) for output in plan.outputs]
    words = plan.words.copy()
    for place, array in zip(plan.places, arrays + outputs, strict=True):
        words[place] = array.ctypes.data
    message = ctypes.create_string_buffer(200)
    packed = struct.pack(f"{len(words)}q", *words)
    status = kernel.jaxfuse_run(packed, plan.settings, len(words), message, len(message))
    if status == _OUT_OF_MEMORY:
        raise MemoryError("jaxfuse's kernel could not get the memory that this problem needs.")
    if status:
        raise ValueError(message.value.decode())
    return outputs


@functools.lru_cache(256)
def _plan(request: Request, operands: tuple[tuple[Shape, np.dtype], ...]) -> _Plan:
    outputs = request.outputs([shape for shape, _ in operands])
    words, places = request.settings(), []
    settings = len(words)
    for label, (shape, dtype) in zip(request.labels(), (*operands, *outputs), strict=True):
        if dtype not in _TYPES:
            raise ValueError(f"the kernel takes no array of {dtype}")
        places.append(len(words) + 2)
        words += [label, _TYPES.index(dtype), 0, len(shape), *shape]
    return _Plan(words, settings, places, outputs)


def _empty(shape: Shape, dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    if size < _WORTH_ALIGNING:
        return np.empty(shape, dtype)
    room = np.empty(size + _ALIGNMENT, np.uint8)
    return np.ndarray(shape, dtype, room, -room.ctypes.data % _ALIGNMENT)
