"""The log-likelihood of a plant: exactly, with its gradient, and roughly, with its curvature."""

import copy
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxfuse._engine.choice import uses_kernel
from jaxfuse._identify.even import cells_of
from jaxfuse._identify.plant import OUTPUT_FLOOR, Plant
from jaxfuse._identify.scaled import Runs
from jaxfuse._identify.slopes import Block, Matrices, ModelForm, likelihood_slopes, on_the_host
from jaxfuse._record.record import Record

BANDS = 150  # Half of the bands of frequency are evenly spaced, and half geometrically.
LEAST_DECAY = 1e-9  # A stable plant's slowest mode loses at least this share in a step.
JITTER = 1e-9  # A state noise that changes no fit, but spares the kernel its extra digits.


class Candidate(NamedTuple):
    plant: Plant
    value: float  # The log-likelihood, or minus infinity where it could not be had.
    slope: Float[np.ndarray, "equations columns"]  # In `plant.matrix`.


class Surface:
    """Evaluates plants on one record.

    The scan compiles each size of state anew, so for it plants get idle states up to `room`.
    """

    def __init__(self, runs: Runs, room: int) -> None:
        self.runs, self.room, self.drift, self.jitter = runs, room, np.zeros(0), 0.0
        self.on_scan = not uses_kernel(None)
        self.late = self.on_scan and not runs.continuous  # See `_slopes_one_row_late`.
        self.record = self.prepared(runs.values)
        self.counts = runs.counts()
        self.frequencies, self.shares, self.input_spectrum = _bands(runs)
        self.slopes = on_the_host(_slopes_one_row_late if self.late else likelihood_slopes)
        correlated = not runs.is_kind("sample").all() if runs.continuous else not self.late
        self.form = ModelForm(runs.continuous, correlated)

    def for_simulation(self, drift: Float[np.ndarray, " drifts"]) -> "Surface":
        """For plants with no state noise. Each output may drift, over about half a run."""
        other = copy.copy(self)
        other.drift, other.jitter = drift, JITTER
        other.form = self.form._replace(correlated=False)
        return other

    def prepared(self, values: Float[np.ndarray, "paths rows m"]) -> Record:
        """The record with these readings, as `at` takes it."""
        runs = self.runs._replace(values=values)
        if self.late:
            before, after = [(0, 0), (1, 0), (0, 0)], [(0, 0), (0, 1), (0, 0)]
            runs = runs._replace(
                values=np.pad(values, before, constant_values=np.nan),
                inputs=np.pad(runs.inputs, after),
                error=None if runs.error is None else np.pad(runs.error, before),
            )
        return runs.record(0) if len(values) == 1 else runs.record()

    def at(self, plant: Plant, record: Record | None = None) -> Candidate:
        nowhere = Candidate(plant, -np.inf, np.zeros_like(plant.matrix))
        if not np.isfinite(plant.matrix).all() or (plant.stable and plant.decay() < LEAST_DECAY):
            return nowhere
        if plant.order > self.room:
            self.room = plant.order + 3
        matrices, states = plant.matrices(), np.arange(plant.order)
        np.asarray(matrices.noise)[states, states] += self.jitter
        slopes_at = self._padded_slopes if self.on_scan or self.drift.size else self.slopes
        value, slopes = slopes_at(self.form, matrices, self.record if record is None else record)
        if not np.isfinite(value) or not all(np.isfinite(slope).all() for slope in slopes):
            return nowhere
        return Candidate(plant, float(value), plant.pull_back(matrices, slopes))

    def _padded_slopes(
        self, form: ModelForm, matrices: Matrices, record: Record
    ) -> tuple[Float[Block, ""], Matrices]:
        """The slopes in `matrices`, within a model that also has the drifts and the idle states."""
        n, drifts = len(matrices.mean), len(self.drift)
        size = (self.room if self.on_scan else n) + drifts
        rows, columns = (np.r_[:n, size : length + size - n] for length in matrices.gains.shape)
        places = (np.ix_(rows, columns), np.ix_(rows, rows), slice(n), (slice(n), slice(n)))
        rate = 2 * len(self.runs.values) / self.runs.duration
        pole, renewed = (
            (-rate, 2 * rate) if form.continuous else (np.exp(-rate), -np.expm1(-2 * rate))
        )
        variances = np.r_[np.ones(size - drifts), self.drift]
        gains = np.zeros((rows[-1] + 1, columns[-1] + 1))
        gains[:size, :size] = pole * np.eye(size)
        gains[size : size + drifts, size - drifts : size] = np.eye(drifts)
        noise = np.pad(np.diag(renewed * variances), (0, len(gains) - size))
        padded = Matrices(gains, noise, np.zeros(size), np.diag(variances))
        for whole, place, part in zip(padded, places, matrices, strict=True):
            np.asarray(whole)[place] = part
        value, slopes = self.slopes(form, padded, record)
        return value, Matrices(*(slope[place] for slope, place in zip(slopes, places, strict=True)))

    def information(self, plant: Plant) -> Float[np.ndarray, "entries entries"]:
        """Whittle's approximation to Fisher's information on the entries of `plant.matrix`.

        It takes the record to be even and complete, with as many readings as it really has.
        """
        n, known = plant.order, plant.known - plant.order
        left, right = plant.transfer_sides(self.frequencies)
        driven, noisy = right[..., :known], right[..., plant.first_noise - n :]
        W = plant.matrix[n:] @ noisy
        fixed = OUTPUT_FLOOR + self.runs.error_variance
        spectrum = W @ _star(W)
        rounding = np.finfo(float).eps ** 0.75 * np.abs(spectrum).max((1, 2), keepdims=True)
        whitener = np.linalg.inv(
            np.linalg.cholesky(spectrum + (fixed + rounding) * np.eye(len(W[0])))
        )
        left, shared = whitener @ left, noisy @ _star(whitener @ W)
        shares = self.shares[:, None, None]
        power = driven @ self.input_spectrum @ _star(driven) + shares * shared @ _star(shared)
        # Where the fixed noise dominates, the factors sit near zero and act through their squares.
        unexplained = fixed * (np.abs(whitener) ** 2).mean(1).sum(1)[:, None, None]
        power += shares * unexplained * noisy @ _star(noisy)
        crossed = shared @ left
        total = np.einsum("fik,flj->ijkl", _star(left) @ left, power, optimize=True)
        total += np.einsum("fli,fjk->ijkl", shares * crossed, crossed, optimize=True)
        total = self.counts.mean() * total.real
        if plant.launched:  # Each run tells of its own first state, as if by one noisy reading.
            told = (shares * _star(left) @ left).sum(0).real[:n, :n]
            weight = len(self.runs.values) * np.linalg.solve(
                np.eye(n) + told @ plant.matrices().cov, told
            )
            for column in range(plant.known, plant.first_noise):
                total[:n, column, :n, column] = weight
        return total.reshape(plant.matrix.size, -1)


def _slopes_one_row_late(
    form: ModelForm, matrices: Matrices, record: Record
) -> tuple[Float[Block, ""], Matrices]:
    """`likelihood_slopes` of a discrete model, on a record whose readings come one row late.

    The state is then (x, the y of the row before), and both noises enter its step. So there is no
    S, with which the scan's step would change from row to row, at several times the cost.
    """
    (gains, noise, mean, cov), n = matrices, len(matrices.mean)
    size, m = len(gains), len(gains) - n
    step = jnp.concatenate([gains[:, :n], jnp.zeros((size, m)), gains[:, n:]], 1)
    late = Matrices(
        jnp.concatenate([step, jnp.eye(m, step.shape[1], n)]),
        jnp.pad(noise, (0, m)),
        jnp.pad(mean, (0, m)),
        jnp.pad(cov, (0, m)),
    )
    value, (gains, noise, mean, cov) = likelihood_slopes(form, late, record)
    gains = jnp.concatenate([gains[:size, :n], gains[:size, size:]], 1)
    return value, Matrices(gains, noise[:size, :size], mean[:n], cov[:n, :n])


def _star(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)


def _bands(runs: Runs) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Bands of frequency, with each one's share of white noise and of the power of (1, u)."""
    inputs = cells_of(runs, 1.0).inputs
    spectrum = np.fft.rfft(np.c_[np.ones(len(inputs)), inputs], axis=0) / len(inputs)
    count = len(spectrum)
    spaced = np.r_[np.linspace(0, count, BANDS // 2), np.geomspace(1, count, BANDS // 2)]
    edges = np.unique(spaced.round().astype(int))
    # Every frequency but zero also stands for its negative.
    power = (
        spectrum[:, :, None] * spectrum[:, None].conj() * np.r_[1, [2] * (count - 1)][:, None, None]
    )
    middles = np.maximum((edges[:-1] + edges[1:] - 1) / 2, 0.25)
    return np.pi * middles / count, np.diff(edges) / count, np.add.reduceat(power, edges[:-1])
