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
from jaxfuse._identify.scoring import Deviations, Maximum, climb, polish
from jaxfuse._identify.slopes import ModelForm
from jaxfuse._identify.starts import Starts
from jaxfuse._identify.surface import Candidate, Surface

LEAST_ERROR = 0.02  # The white noise is no smaller.
FINALISTS = 4  # The starts that are climbed.
SETTLINGS = 5  # A mode is slow if the record is shorter than this many of its time constants.
HANDICAP = 2  # What the squared error of a plant with a slow mode is multiplied by.
DRIFT = 0.1  # The variance of a drift, over that of the white noise.
DRIFTING = 0.25  # The share of the squared error that drifts must take, to be kept.
RIVAL = 1.05  # Optima within this factor of the least error are climbed again with drifts.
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


def _is_slow(surface: Surface, point: Candidate) -> bool:
    return point.plant.decay() * surface.runs.duration < SETTLINGS


def _squares(surface: Surface, point: Candidate) -> float:
    return float(surface.counts @ _simulation_errors(surface, point) ** 2)


def _misfit(surface: Surface, point: Candidate) -> float:
    """The squared error, by which optima are compared.

    A mode that hardly settles within the record can trace a drift that the inputs did not cause,
    and then fails on any other record. So a plant with such a mode must fit far better to win.
    """
    return _squares(surface, point) * (HANDICAP if _is_slow(surface, point) else 1)


def _ranked(
    surface: Surface, plants: list[Plant], errors: Float[np.ndarray, " m"]
) -> list[Candidate]:
    """The plants with no state noise and these errors, the likeliest first."""
    points = [surface.at(without_state_noise(plant, errors)) for plant in plants]
    return sorted((p for p in points if np.isfinite(p.value)), key=lambda point: -point.value)


def _optima(surface: Surface, starts: list[Candidate]) -> list[Candidate]:
    """Where these starts lead, the best first. The likelihood breaks ties."""
    tops = [climb(surface, start, start.plant.free_gains()) for start in starts]
    return sorted(tops, key=lambda top: (_misfit(surface, top), -top.value))


def _fit_gains(whole: Surface, starts: Starts, likeliest: Plant) -> tuple[Surface, Candidate]:
    """The surface that is to judge the gains, with drifts or without, and the best point on it."""

    def prepared(plants: list[Plant]) -> list[Plant]:
        """With no noise to keep up the state's spread, the prior must cover all of it."""
        plants = [plant._replace(spread=np.asarray(plant.matrices().cov)) for plant in plants]
        return plants if likeliest.feedthrough else [p.without_feedthrough() for p in plants]

    plain, ones = whole.for_simulation(np.zeros(0)), np.ones(len(whole.counts))
    first = _ranked(plain, prepared([likeliest, *starts.plants(likeliest.order)]), ones)
    size = np.sqrt(np.mean(_simulation_errors(plain, first[0]) ** 2)) * ones
    tops = _optima(plain, _ranked(plain, [start.plant for start in first[:FINALISTS]], size))
    drifting = whole.for_simulation(DRIFT * size**2)
    least, enough = _misfit(plain, tops[0]), (1 - DRIFTING) * _squares(plain, tops[0])
    if _squares(drifting, drifting.at(tops[0].plant)) > enough and not _is_slow(plain, tops[0]):
        return plain, tops[0]
    rivals = [drifting.at(top.plant) for top in tops if _misfit(plain, top) <= RIVAL * least]
    fresh = _ranked(drifting, prepared(starts.plants(likeliest.order, detrended=True)), size)
    best = _optima(drifting, rivals + fresh[:1])[0]
    return (drifting, best) if _squares(drifting, best) < enough else (plain, tops[0])


def fit_simulation(surface: Surface, starts: Starts, likeliest: Plant) -> Maximum:
    """The best plant of this one's order, with its noises, and the uncertainty of its gains."""
    judge, best = _fit_gains(surface, starts, likeliest)
    gains = polish(judge, best, best.plant.free_gains())

    plant = gains.point.plant
    D = np.diag(_simulation_errors(surface, surface.at(plant)))
    B = FIRST_GAIN * np.linalg.pinv(plant.matrix[plant.order :, : plant.order], 0.01) @ D
    start, free = surface.at(plant.with_noises(B, D)), plant.free_noises()
    noises = polish(surface, climb(surface, start, free), free)
    deviations = _sandwich(judge, gains, noises.point.plant)
    return Maximum(noises.point, gains.converged and noises.converged, deviations)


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
