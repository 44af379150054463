"""Fit a plant by the error of its simulated outputs, and then give it a model of the noise.

With no noise on the state and white noise of a fixed size on the readings, the log-likelihood is
the sum of the squared errors of simulation, with each run's first state integrated out. So the same
passes serve, and gaps, uneven times and totals need no care of their own.

Least squares lets a slow disturbance bend the slow poles and the gains. So where much of the error
is a drift, each output gets a slowly wandering offset, which is integrated out too.
"""

import jax
import numpy as np
from jaxtyping import Float

from jaxfuse._estimate.simulate import simulate
from jaxfuse._identify.plant import Plant
from jaxfuse._identify.scoring import Deviations, Mask, Maximum, climb, polish
from jaxfuse._identify.slopes import ModelForm
from jaxfuse._identify.surface import Candidate, Surface

LEAST_ERROR = 0.02  # The white noise is no smaller.
FINALISTS = 4  # The starts that are climbed.
SETTLINGS = 5  # A mode is slow if the record is shorter than this many of its time constants.
HANDICAP = 2  # What the squared error of a plant with a slow mode is multiplied by.
DRIFT = 0.1  # The variance of a drift, over that of the white noise.
DRIFTING = 0.25  # The share of the squared error that drifts must take, to be kept.
FIRST_GAIN = 0.1  # Of the noise's model at its start. At zero, its slope would vanish.
REPLICAS = 64  # The records drawn to measure the uncertainty. A band's width is then good to 9%.


def without_state_noise(plant: Plant, errors: Float[np.ndarray, " m"]) -> Plant:
    return plant.with_noises(np.zeros((plant.order, len(errors))), np.diag(errors))


def _simulation_errors(surface: Surface, point: Candidate) -> Float[np.ndarray, " m"]:
    """Each channel's RMS error of simulation, read off the slope in the size of its noise."""
    n, known = point.plant.order, point.plant.known
    D, slope = point.plant.matrix[n:, known:], point.slope[n:, known:]
    squares = (D**2).sum(1) * (1 + (D * slope).sum(1) / surface.counts)
    return np.sqrt(np.maximum(squares, LEAST_ERROR**2))


def _handicapped(surface: Surface, point: Candidate) -> tuple[float, float]:
    """The mean square error, by which optima are compared, and the likelihood to break ties.

    A mode that hardly settles within the record can trace a drift that the inputs did not cause,
    and then fails on any other record. So a plant with such a mode must fit far better to win.
    """
    slow = point.plant.decay() * surface.runs.duration < SETTLINGS
    squares = float(surface.counts @ _simulation_errors(surface, point) ** 2)
    return squares * (HANDICAP if slow else 1), -point.value


def fit_simulation(whole: Surface, plants: list[Plant]) -> Maximum:
    """The best plant from these starts, with its noises, and the uncertainty of its gains."""
    surface, ones = whole.for_simulation(np.zeros(0)), np.ones(len(whole.counts))
    free = plants[0].free_gains()
    # With no noise to keep up the state's spread, the prior must cover all of it.
    plants = [plant._replace(spread=np.asarray(plant.matrices().cov)) for plant in plants]
    starts = [surface.at(without_state_noise(plant, ones)) for plant in plants]
    starts.sort(key=lambda point: -point.value)
    size = np.sqrt(np.mean(_simulation_errors(surface, starts[0]) ** 2)) * ones
    starts = [surface.at(without_state_noise(start.plant, size)) for start in starts[:FINALISTS]]
    tops = [climb(surface, start, free) for start in starts if np.isfinite(start.value)]
    judge, best = _best_optimum(surface, tops, free)
    gains = polish(judge, best, free)

    plant = gains.point.plant
    D = np.diag(_simulation_errors(surface, surface.at(plant)))
    B = FIRST_GAIN * np.linalg.pinv(plant.matrix[plant.order :, : plant.order], 0.01) @ D
    start, free = whole.at(plant.with_noises(B, D)), plant.free_noises()
    noises = polish(whole, climb(whole, start, free), free)
    deviations = _sandwich(judge, gains, noises.point.plant)
    return Maximum(noises.point, gains.converged and noises.converged, deviations)


def _best_optimum(surface: Surface, tops: list[Candidate], free: Mask) -> tuple[Surface, Candidate]:
    """The surface that is to judge the plant, with drifts or without, and the best point on it."""
    best = min(tops, key=lambda top: _handicapped(surface, top))
    squares = _simulation_errors(surface, best) ** 2
    drifting = surface.for_simulation(np.full_like(squares, DRIFT * squares.mean()))
    left = _simulation_errors(drifting, drifting.at(best.plant)) ** 2
    if surface.counts @ left > (1 - DRIFTING) * surface.counts @ squares:
        return surface, best
    rivals = (1 + DRIFTING) * _handicapped(surface, best)[0]
    tops = [top for top in tops if _handicapped(surface, top)[0] <= rivals]
    tops = [climb(drifting, drifting.at(top.plant), free) for top in tops]
    return drifting, min(tops, key=lambda top: _handicapped(drifting, top))


def _sandwich(surface: Surface, gains: Maximum, noisy: Plant) -> Deviations:
    """Errors of simulation are not white, so the curvature alone would understate the uncertainty.

    Records are drawn from the whole model, with the real gaps. The Newton step that each asks for
    is a draw of the estimate's error.
    """
    runs, flat = surface.runs, gains.deviations.reshape(len(gains.deviations), -1)
    model = ModelForm(runs.continuous, True).model(noisy.matrices())
    slopes = []
    for key in jax.random.split(jax.random.key(0), REPLICAS):
        _, drawn = simulate(
            model,
            runs.times if runs.continuous else runs.values.shape[1],
            key,
            paths=len(runs.values),
            kind=runs.kind,
            error=runs.error,
            inputs=runs.inputs,
            hold=runs.hold,
        )
        record = surface.prepared(np.where(np.isnan(runs.values), np.nan, drawn.values))
        slopes.append(surface.at(gains.point.plant, record).slope.ravel())
    steps = (slopes - np.mean(slopes, 0)) @ flat.T @ flat
    return steps.reshape(-1, *noisy.matrix.shape) / np.sqrt(REPLICAS - 1)
