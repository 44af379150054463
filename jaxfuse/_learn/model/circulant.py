"""Condition a stationary process on a circle, by conjugate gradients. Only learning uses this.

Learning needs the gaps filled again for each new set of weights, before it is known which states
the model will keep. On a circle the precision is a product of Fourier transforms, so this costs
the same for any number of states, and nothing is compiled.
"""

import functools

import numpy as np

from jaxfuse._learn.model.whittle import inverse

_MOST_STEPS = 60
_TOLERANCE = 1e-3  # The squared error of a solution for each unknown, in posterior variances.


class Holes:
    """The unknown entries of a `(rows, columns)` array, in runs down its columns.

    `span` numbers the runs whose weighted sum is known, and is -1 elsewhere.
    """

    def __init__(self, unknown: np.ndarray, span: np.ndarray) -> None:
        self.shape = unknown.shape
        self.column, self.row = np.nonzero(unknown.T)
        span = span[self.row, self.column]
        breaks = (np.diff(self.row) != 1) | (np.diff(self.column) != 0) | (np.diff(span) != 0)
        self.starts = np.flatnonzero(np.append(True, breaks))
        self.lengths, self.summed = np.diff(self.starts, append=len(span)), span >= 0
        self.by_length = [
            self.starts[self.lengths == length][:, None] + np.arange(length)
            for length in np.unique(self.lengths)
        ]

    def run_sums(self, x: np.ndarray) -> np.ndarray:
        """For each unknown, the sum of `x` over its run."""
        return np.repeat(np.add.reduceat(x, self.starts, -1), self.lengths, -1)


@functools.cache
def _sines(length: int) -> np.ndarray:
    k = np.arange(1, length + 1)
    return np.sqrt(2 / (length + 1)) * np.sin(np.outer(k, k) * (np.pi / (length + 1)))


def _sine_transform(x: np.ndarray) -> np.ndarray:
    """The orthonormal one, which is its own inverse. For short runs a product is quicker."""
    from scipy import fft

    return (
        x @ _sines(x.shape[-1]) if x.shape[-1] <= 128 else np.asarray(fft.dst(x, 1, norm="ortho"))
    )


def mean_and_draw(
    holes: Holes, spectrum: np.ndarray, start: np.ndarray, weights: np.ndarray, seed: int
) -> np.ndarray:
    """The posterior mean and one draw, `(2, rows, columns)`.

    `start` has that shape, and already has the known entries and the known sums of `weights` times
    the unknown ones.
    """
    (rows, columns), precision = holes.shape, inverse(spectrum)
    at = (..., holes.column, holes.row)

    def filtered(matrices: np.ndarray, x: np.ndarray) -> np.ndarray:
        return np.fft.irfft(np.einsum("ijw,bjw->biw", matrices, np.fft.rfft(x)), rows)

    # Within one run, the precision is all but diagonal in the sine transform.
    own = np.einsum("wii->iw", precision)
    scales = []
    for runs in holes.by_length:
        length = runs.shape[1]
        bins = np.round(np.arange(1, length + 1) / (length + 1) * (rows // 2)).astype(int)
        if length == 1:
            scales.append(1 / own.mean(1)[holes.column[runs]])
        else:
            scales.append(1 / own[holes.column[runs], bins[None]])

    def within_runs(r: np.ndarray) -> np.ndarray:
        out = np.empty_like(r)
        for runs, scale in zip(holes.by_length, scales, strict=True):
            out[:, runs] = _sine_transform(_sine_transform(r[:, runs]) * scale)
        return out

    w = weights.T[at] * holes.summed
    pull = within_runs(w[None])[0]
    pull = pull / np.where(holes.summed, holes.run_sums(w * pull), 1)

    def preconditioned(r: np.ndarray) -> np.ndarray:
        """A step that leaves the known sums as they are."""
        z = within_runs(r)
        return z - pull * holes.run_sums(w * z)

    # With a force of covariance equal to the precision, the most likely point is a draw.
    white = np.random.default_rng(seed).standard_normal((1, columns, rows))
    root, precision = (
        np.ascontiguousarray(x.transpose(1, 2, 0), complex)
        for x in (np.linalg.cholesky(precision), precision)
    )
    x = start.mT.copy()
    r = -filtered(precision, x)[at]
    r[1] += filtered(root, white)[at][0]
    direction, spread = preconditioned(r), np.zeros_like(x)
    size = (r * direction).sum(1, keepdims=True)
    for _ in range(_MOST_STEPS):
        if size.max() < _TOLERANCE * len(w):
            break
        spread[at] = direction
        pushed = filtered(precision, spread)[at]
        stride = size / np.maximum((direction * pushed).sum(1, keepdims=True), 1e-300)
        x[at] += stride * direction
        r -= stride * pushed
        z, before = preconditioned(r), size
        size = (r * z).sum(1, keepdims=True)
        direction = z + size / np.maximum(before, 1e-300) * direction
    return x.mT
