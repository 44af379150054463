"""JAX's default random numbers in NumPy, so that drawing them compiles nothing.

The generator is Threefry-2x32 with 20 rounds, as `jax_threefry_partitionable` lays it out: entry i
of any array is a function of the key and the counter i. A key is two words, on the last axis.
"""

import math

import numpy as np
from jaxtyping import Float, UInt32

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
_PIECE = 2**15  # Numbers made at once. So few stay in the cache through all the rounds.


def split(keys: UInt32[np.ndarray, "count 2"], parts: int) -> UInt32[np.ndarray, "_more 2"]:
    """`parts` new keys from each, in order. Part i is also what `fold_in(key, i)` gives."""
    return np.stack(_hashed(keys, 0, parts), -1).reshape(-1, 2)


def normal(
    keys: UInt32[np.ndarray, "count 2"], size: int, dtype: np.dtype
) -> Float[np.ndarray, "count _size"]:
    """`size` standard normal draws from each key, equal to JAX's but for rounding."""
    from scipy.special import erfinv  # On first use, since it is slow to import.

    draws, height = np.empty((len(keys), size), dtype), max(_PIECE // size, 1)
    lowest, one = np.nextafter(dtype.type(-1), dtype.type(0)), np.ones((), dtype)
    for top in range(0, len(keys), height):
        for left in range(0, size, _PIECE):
            a, b = _hashed(keys[top : top + height], left, min(left + _PIECE, size))
            bits = a ^ b if dtype.itemsize == 4 else (a.astype(np.uint64) << 32) | b
            # Random bits in the mantissa of one give a number between one and two.
            bits = (bits >> (8 * dtype.itemsize - np.finfo(dtype).nmant)) | one.view(bits.dtype)
            uniform = (bits.view(dtype) - 1) * 2 + lowest
            draws[top : top + height, left : left + _PIECE] = math.sqrt(2) * erfinv(uniform)
    return draws


def _hashed(
    keys: UInt32[np.ndarray, "count 2"], start: int, stop: int
) -> tuple[UInt32[np.ndarray, "count width"], UInt32[np.ndarray, "count width"]]:
    """Two words for each key and each counter from `start` up to `stop`."""
    counters = np.arange(start, stop, dtype=np.uint64)
    words = keys[:, :1], keys[:, 1:], keys[:, :1] ^ keys[:, 1:] ^ _PARITY
    a, b = words[0] + (counters >> 32).astype(np.uint32), words[1] + counters.astype(np.uint32)
    for group in range(1, 6):
        for rotation in _ROTATIONS[(group - 1) % 2]:
            a += b
            carried = b >> (32 - rotation)
            b <<= rotation
            b |= carried
            b ^= a
        a += words[group % 3]
        b += words[(group + 1) % 3] + np.uint32(group)
    return a, b
