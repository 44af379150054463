"""The model that the search moves: one matrix, in the record's own units."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float
from scipy import linalg

from jaxfuse._base.pickles import storable
from jaxfuse._identify.slopes import Matrices

# Variances that are added to the noises, so that a record with no noise still has a best model.
STATE_FLOOR, OUTPUT_FLOOR = 1e-12, 1e-8
# The prior takes this share of `spread` as one more noise of each step. It then widens without
# bound as a pole nears the edge of stability, which keeps the search inside.
BARRIER = 1e-4
FIRST_SHARE = 0.1  # Of the prior, that a launch starts with beyond `spread`.


@storable
class Plant(NamedTuple):
    """A constant model, with the noises written as factors so that any numbers are valid.

    Attributes:
        matrix: [[A, G, B], [C, feed, D]], where G and feed multiply (1, u). The first m noises
            drive the state, as in the innovations form. In continuous time a sample cannot share
            those, so each gets one more column.
        spread: the covariance of the first state, beyond that which the noise keeps up.
        own: which channels have such a noise of their own.
        stable: whether A must be stable. If not, `spread` is the whole prior.
        feedthrough: whether Du may be other than zero.
        independent: whether every channel's noise is its own alone, so S is zero and R diagonal.
        launched: whether the first state's prior is fitted too, as many runs allow. Then `matrix`
            has n + 1 more columns before B: its mean, and a root that takes the place of `spread`.
    """

    matrix: Float[np.ndarray, "equations columns"]
    spread: Float[np.ndarray, "n n"]
    own: Bool[np.ndarray, " m"]
    continuous: bool
    stable: bool
    feedthrough: bool = True
    independent: bool = False
    launched: bool = False

    @property
    def order(self) -> int:
        return len(self.spread)

    @property
    def known(self) -> int:
        """The number of columns that multiply (x, 1, u)."""
        return self.first_noise - (self.order + 1) * self.launched

    @property
    def first_noise(self) -> int:
        return self.first_own - len(self.own)

    @property
    def launch(self) -> Float[np.ndarray, "n launch"]:
        """The first state's mean and root, side by side. Unless `launched`, it is empty."""
        return self.matrix[: self.order, self.known : self.first_noise]

    @property
    def first_own(self) -> int:
        """The first column of the noises that do not drive the state."""
        return self.matrix.shape[1] - int(self.own.sum())

    @property
    def A(self) -> Float[np.ndarray, "n n"]:
        return self.matrix[: self.order, : self.order]

    def decay(self) -> float:
        """The rate at which the slowest mode dies away. It is negative if that grows."""
        poles = np.linalg.eigvals(self.A)
        return float(-poles.real.max() if self.continuous else 1 - np.abs(poles).max())

    def noise(self) -> Float[np.ndarray, "equations equations"]:
        """[[Q, S], [S', R]]."""
        factor = self.matrix[:, self.first_noise :]
        floors = np.repeat([STATE_FLOOR, OUTPUT_FLOOR], [self.order, len(self.own)])
        return factor @ factor.T + np.diag(floors)

    def settled(
        self, Q: Float[np.ndarray, "n n"], adjoint: bool = False
    ) -> Float[np.ndarray, "n n"]:
        """The covariance that noise of covariance Q keeps up, by Lyapunov's equation."""
        A, eye = self.A.T if adjoint else self.A, np.eye(self.order)
        if not self.continuous:  # The bilinear map gives the same equation in continuous time.
            inverse = np.linalg.inv(A + eye)
            A, Q = inverse @ (A - eye), 2 * inverse @ Q @ inverse.T
        P = linalg.solve_sylvester(A, A.T, -Q)
        return (P + P.T) / 2

    def matrices(self) -> Matrices:
        n, noise, cov = self.order, self.noise(), self.spread
        if self.stable:
            cov = cov + self.settled(noise[:n, :n] + BARRIER * cov)
        mean, root = self.launch[:, :1].sum(1), self.launch[:, 1:]
        return Matrices(self.matrix[:, : self.known], noise, mean, cov + root @ root.T)

    def pull_back(self, at: Matrices, slopes: Matrices) -> Float[np.ndarray, "equations columns"]:
        """The slope in `matrix` of a function that has these slopes in `self.matrices()`."""
        n, gains, noise = self.order, np.array(slopes.gains), np.array(slopes.noise)
        root, launch = self.launch[:, 1:], np.zeros((len(gains), self.launch.shape[1]))
        if self.launched:
            launch[:n] = np.c_[slopes.mean, 2 * slopes.cov @ root]
        if self.stable:
            adjoint = self.settled(np.asarray(slopes.cov), adjoint=True)
            P = at.cov - self.spread - root @ root.T
            gains[:n, :n] += 2 * adjoint @ (P if self.continuous else self.A @ P)
            noise[:n, :n] += adjoint
        return np.c_[gains, launch, 2 * noise @ self.matrix[:, self.first_noise :]]

    def free_gains(self) -> Bool[np.ndarray, "equations columns"]:
        """The entries of `matrix` that shape the response to the inputs, as a mask."""
        free = np.zeros(self.matrix.shape, bool)
        free[:, : self.known] = True
        free[: self.order, self.order] = not self.stable  # The output's offset does its work.
        free[self.order :, self.order + 1 : self.known] = self.feedthrough
        return free

    def free(self) -> Bool[np.ndarray, "equations columns"]:
        return self.free_gains() | self.free_launch() | self.free_noises()

    def free_launch(self) -> Bool[np.ndarray, "equations columns"]:
        free = np.zeros(self.matrix.shape, bool)
        free[: self.order, self.known : self.first_noise] = True
        return free

    def with_launch(self) -> "Plant":
        """A start for a `launched` plant. Its root is not zero, where the slope would vanish."""
        variances, axes = np.linalg.eigh(self.spread + FIRST_SHARE * self.matrices().cov)
        launch = np.pad(axes * np.sqrt(np.abs(variances)), [(0, len(self.own)), (1, 0)])
        matrix = np.c_[self.matrix[:, : self.known], launch, self.matrix[:, self.known :]]
        return self._replace(matrix=matrix, spread=0 * self.spread, launched=True)

    def without_launch(self) -> "Plant":
        """The plant with a `spread` that covers the first states."""
        matrix = np.delete(self.matrix, slice(self.known, self.first_noise), 1)
        spread = self.spread + self.launch @ self.launch.T
        return self._replace(matrix=matrix, spread=spread, launched=False)

    def without_feedthrough(self) -> "Plant":
        matrix = self.matrix.copy()
        matrix[self.order :, self.order + 1 : self.known] = 0
        return self._replace(matrix=matrix, feedthrough=False)

    def free_noises(self) -> Bool[np.ndarray, "equations columns"]:
        """The entries of B and D that may be other than zero."""
        free, shared = np.zeros(self.matrix.shape, bool), self.first_own
        has_own = np.r_[np.zeros(self.order, bool), self.own]
        free[~has_own, self.first_noise : shared] = free[has_own, shared:] = True
        if self.independent:
            free[self.order :, shared:] = np.eye(len(self.own))
        return free

    def with_noises(self, B: Float[np.ndarray, "n m"], D: Float[np.ndarray, "m m"]) -> "Plant":
        """The plant with B of shape (n, m), and with noises of covariance DD' on its channels."""
        n, own = self.order, self.own
        apart = np.zeros((n + len(own), own.sum()))
        apart[n:][own] = np.linalg.cholesky(D[own] @ D[own].T)
        shared = np.r_[B, np.where(own[:, None], 0, D)]
        matrix = np.c_[self.matrix[:, : self.first_noise], shared, apart]
        return self._replace(matrix=matrix, independent=False)

    def with_independent_noises(self) -> "Plant":
        """A start for an `independent` plant. Half of each innovation's variance goes to R."""
        n, factor = self.order, self.matrix[:, self.first_noise :]
        D = np.diag(np.linalg.norm(factor[n:], axis=1) / np.sqrt(2))
        plant = self._replace(
            matrix=np.pad(self.matrix, [(0, 0), (0, len(D))]), own=self.own | True
        )
        return plant.with_noises(factor[:n], D)._replace(independent=True)

    def turns(self) -> Float[np.ndarray, "turns equations columns"]:
        """The changes of `matrix` that only change the coordinates of the state or of the noises.

        The last is zero, so that there is always one.
        """
        n, edges = self.order, (self.known + 1, self.first_noise, self.first_own)
        blocks = itertools.starmap(range, itertools.pairwise((*edges, self.matrix.shape[1])))
        pairs = [pair for block in blocks for pair in itertools.combinations(block, 2)]
        units = np.eye(n * n).reshape(-1, n, n)
        changes = np.zeros((n * n + len(pairs) + 1, *self.matrix.shape))
        changes[: n * n, :n] = units @ self.matrix[:n]
        changes[: n * n, :, :n] -= self.matrix[:, :n] @ units
        for change, (i, j) in zip(changes[n * n :], pairs, strict=False):
            change[:, i], change[:, j] = self.matrix[:, j], -self.matrix[:, i]
        return changes

    def transfer_sides(
        self, frequencies: Float[np.ndarray, " F"]
    ) -> tuple[Complex[np.ndarray, "F m equations"], Complex[np.ndarray, "F columns sources"]]:
        """L and R at each frequency, such that the transfer function changes by L d(matrix) R.

        The transfer function itself is the channels' rows of `matrix` times R.
        """
        n, (rows, columns) = self.order, self.matrix.shape
        z = 1j * frequencies if self.continuous else np.exp(1j * frequencies)
        resolvent = np.linalg.inv(z[:, None, None] * np.eye(n) - self.A)

        def eyes(size: int) -> np.ndarray:
            return np.broadcast_to(np.eye(size), (len(z), size, size))

        left = np.concatenate([self.matrix[n:, :n] @ resolvent, eyes(rows - n)], 2)
        return left, np.concatenate([resolvent @ self.matrix[:n, n:], eyes(columns - n)], 1)
