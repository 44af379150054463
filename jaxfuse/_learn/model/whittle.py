"""Fit the covariance of each block between the columns, by Whittle's likelihood.

The spectrum of the residuals is S(w) = diag(noise) + the sum over blocks k of g_k(w) B_k. Each step
maximises a lower bound of the likelihood, which keeps every B_k positive semidefinite.
"""

from collections.abc import Sequence

import numpy as np

from jaxfuse._learn.model.blocks import Factor, Process

# The least white noise, over a column's variance. With less, the smoother needs its slow passes.
NOISE_FLOOR = 1e-4
_BIN = 0.2  # Frequencies are pooled until some block's log spectrum has changed by this much.


def inverse(matrices: np.ndarray) -> np.ndarray:
    return 1 / matrices if matrices.shape[-1] == 1 else np.linalg.inv(matrices)


def _geometric_step(roots: np.ndarray, seen: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Roots of the B that solves B expected B = B_old seen B_old, the largest direction last."""
    if roots.shape[-1] == 1:  # Calls to LAPACK would take most of a single column's time.
        return np.maximum(roots**4 * seen / expected, 1e-40) ** 0.25
    L, B = np.linalg.cholesky(expected), roots @ roots.mT
    values, vectors = np.linalg.eigh(L.mT @ B @ seen @ B @ L)
    return np.linalg.solve(L.mT, vectors * np.maximum(values, 1e-40)[:, None] ** 0.25)


class Mixture:
    """The weights of some blocks, for residuals of unit size on a circle of `steps` rows."""

    def __init__(self, blocks: Sequence[Process], summed: Sequence[bool], steps: int) -> None:
        self.blocks, self.steps, m = list(blocks), steps, len(summed)
        w = 2 * np.pi * np.fft.rfftfreq(steps)
        by_kind = {kind: np.array([b.spectrum(w, kind) for b in blocks]) for kind in set(summed)}
        # A sample and a sum of the same block are taken to be fully coherent.
        self.gains = np.sqrt(np.stack([by_kind[kind] for kind in summed], -1))
        arc = np.abs(np.diff(np.log(by_kind[summed[0]]))).max(0).cumsum()
        self.starts = np.unique(np.append(-1, arc // _BIN), return_index=True)[1]
        self.counts = np.diff(self.starts, append=len(w)).astype(float)
        pooled = np.sqrt(np.add.reduceat(self.gains**2, self.starts, 1) / self.counts[:, None])
        self.g = pooled[..., None] * pooled[..., None, :]
        self.roots = np.tile(np.eye(m) / np.sqrt(len(blocks)), (len(blocks), 1, 1))  # Of each B_k.
        self.noise = np.full(m, 1 / len(blocks))
        self.periodogram = np.zeros((len(self.starts), m, m))

    def spectrum(self) -> np.ndarray:
        """S at every frequency of the circle."""
        block, direction = np.nonzero(self.roots.any(1))
        factors = (self.gains[block] * self.roots[block, :, direction][:, None]).transpose(1, 2, 0)
        return factors @ factors.mT + np.diag(self.noise)

    def observe(self, residuals: np.ndarray, memory: float = 0.0) -> None:
        """Take the periodogram of complete residuals, keeping the share `memory` of the old one."""
        Y = np.fft.rfft(residuals, axis=0) / np.sqrt(self.steps)
        new = np.add.reduceat((Y[:, :, None] * Y.conj()[:, None]).real, self.starts)
        self.periodogram = memory * self.periodogram + (1 - memory) * new

    def _precision(self) -> np.ndarray:
        B = self.roots @ self.roots.mT
        return inverse(np.einsum("kwij,kij->wij", self.g, B) + np.diag(self.noise))

    def improve(self, steps: int) -> None:
        alive = np.arange(len(self.noise))[::-1] < self.roots.any(1).sum(1)[:, None]
        for _ in range(steps):
            precision = self._precision()
            seen = precision @ self.periodogram @ precision
            expected = precision * self.counts[:, None, None]
            self.noise *= np.sqrt(np.einsum("wii->i", seen) / np.einsum("wii->i", expected))
            seen, expected = (np.einsum("kwij,wij->kij", self.g, x) for x in (seen, expected))
            self.roots = _geometric_step(self.roots, seen, expected) * alive[:, None]
            variances = (self.roots**2).sum((0, 2)) + self.noise
            self.noise = np.maximum(self.noise, NOISE_FLOOR * np.maximum(variances, 0.01))

    def prune(self, states: int, least: float) -> None:
        """Drop directions, a few at a time, until at most `states` are left and each gains `least`.

        A direction's gain is the log-likelihood that would be lost without it, for each state.
        """
        sizes = np.array([block.size for block in self.blocks])[:, None]
        while True:
            precision, alive = self._precision(), self.roots.any(1)
            share = np.einsum(
                "kwid,kid->kwd", (self.g * precision) @ self.roots[:, None], self.roots
            )
            share = share.clip(0, 1 - 1e-9)
            gains = np.einsum("w,kwd->kd", self.counts, share / (1 - share) + np.log1p(-share))
            gains = np.where(alive, gains, np.inf)
            excess = int((alive * sizes).sum()) - states
            count = max(-(-int((gains < least).sum()) // 2), -(-excess // 4))
            if count <= 0:
                return
            ranking = np.where(gains < least, gains - least, gains / sizes)
            block, direction = np.unravel_index(np.argsort(ranking, None)[:count], gains.shape)
            self.roots[block, :, direction] = 0
            self.improve(3)

    def factors(self) -> list[Factor]:
        pairs = np.argwhere(self.roots.any(1))
        return [Factor(self.blocks[k], self.roots[k, :, d].copy()) for k, d in pairs]
