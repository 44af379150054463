"""What an identified plant does: to each frequency, and to the record's own inputs."""

from typing import NamedTuple

import jax
import numpy as np

from jaxfuse._estimate.filters import forward_filter
from jaxfuse._estimate.smooth import smooth
from jaxfuse._identify.plant import Plant
from jaxfuse._identify.scaled import OwnUnits, Runs, in_own_units
from jaxfuse._identify.simulation import without_state_noise
from jaxfuse._identify.slopes import ModelForm


class FrequencyResponse(NamedTuple):
    """The response of each of m outputs to each of k inputs, with its standard errors.

    For a plant with no inputs there is one column, which holds the root of each output's spectral
    density. A total or an increment responds with its rate.

    Attributes:
        frequencies: `(F,)`, in radians for each unit of time, or for each row in discrete time.
        value: `(F, m, k)`, complex: C (zI - A)⁻¹ Bu + Du.
        log_gain_std: `(F, m, k)`, of the natural logarithm of its size.
        phase_std: `(F, m, k)`, of its angle, in radians.

    >>> import jaxfuse as jf
    >>> jf.FrequencyResponse._fields
    ('frequencies', 'value', 'log_gain_std', 'phase_std')
    """

    frequencies: np.ndarray
    value: np.ndarray
    log_gain_std: np.ndarray
    phase_std: np.ndarray


def respond(
    plant: Plant, deviations: np.ndarray, own: OwnUnits, frequencies: np.ndarray
) -> FrequencyResponse:
    """The standard errors are those of the response's linear term in the parameters."""
    n, known = plant.order, plant.known - plant.order
    left, right = plant.transfer_sides(frequencies * own.time)
    # In continuous time, a sample's own noise has no spectral density.
    noises = slice(plant.first_noise - n, plant.first_own - n if plant.continuous else None)
    right = right[..., slice(1, known) if known > 1 else noises]
    value = plant.matrix[n:] @ right
    changes = np.einsum("fai,dij,fjb->dfab", left, deviations, right, optimize=True)
    if known > 1:
        relative, value = changes / value, value / own.input
    else:
        power = (np.abs(value) ** 2).sum(-1, keepdims=True)
        relative = (changes * value.conj()).real.sum(-1, keepdims=True) / power
        value = np.sqrt(power * own.time) + 0j
    stds = (np.linalg.norm(part, axis=0) for part in (relative.real, relative.imag))
    return FrequencyResponse(frequencies, value * own.output[:, None], *stds)


def modelled_levels(plant: Plant, own: OwnUnits, given: Runs, simulated: bool) -> np.ndarray:
    """What the plant makes of each of `given.levels()`: `simulated`, or else one step ahead.

    A simulation starts from the state that suits its run best.
    """
    runs, form = in_own_units(given, own), ModelForm(plant.continuous, False)
    with jax.enable_x64(True):
        if simulated:
            quiet = without_state_noise(plant, np.ones(len(plant.own))).matrices()
            quiet = quiet._replace(cov=100 * np.asarray(plant.matrices().cov))  # Nearly flat.
            firsts = np.asarray(smooth(form.model(quiet), runs.record(), covariance=False).mean)
            models = [form.model(quiet._replace(mean=x[0], cov=0 * quiet.cov)) for x in firsts]
            errors = [forward_filter(m, runs.record(j)).innovations for j, m in enumerate(models)]
        else:
            model = form._replace(correlated=True).model(plant.matrices())
            errors = forward_filter(model, runs.record()).innovations
        errors = np.asarray(errors)
    rises, span = runs.rises()
    return own.output_mean + own.output * runs.per_time(rises - errors, span)
