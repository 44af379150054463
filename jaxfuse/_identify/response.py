"""What an identified plant does: to each frequency, and to the record's own inputs."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, Float

from jaxfuse._estimate.filters import forward_filter
from jaxfuse._estimate.smooth import smooth
from jaxfuse._identify.excitation import Excitation
from jaxfuse._identify.plant import Plant
from jaxfuse._identify.scaled import OwnUnits, Runs, in_own_units
from jaxfuse._identify.scoring import Deviations
from jaxfuse._identify.simulation import without_state_noise
from jaxfuse._identify.slopes import ModelForm

UNKNOWN = 0.25  # A gain counts as unknown if its logarithm's standard error exceeds this.
NOTABLE = 0.05  # The share of the frequencies that must be unknown, for a note.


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

    frequencies: Float[np.ndarray, " F"]
    value: Complex[np.ndarray, "F m k"]
    log_gain_std: Float[np.ndarray, "F m k"]
    phase_std: Float[np.ndarray, "F m k"]


def respond(
    plant: Plant,
    deviations: Deviations,
    own: OwnUnits,
    frequencies: Float[np.ndarray, " F"],
    runs: Runs,
) -> FrequencyResponse:
    """The standard errors are those of the response's linear term in the parameters.

    They are wider where the inputs of `runs`, which is in its own units, excite the plant little.
    """
    n, known = plant.order, plant.known - plant.order
    left, right = plant.transfer_sides(frequencies * own.time)
    # In continuous time, a sample's own noise has no spectral density.
    noises = slice(plant.first_noise - n, plant.first_own - n if plant.continuous else None)
    right = right[..., slice(1, known) if known > 1 else noises]
    value = plant.matrix[n:] @ right
    changes = np.einsum("fai,dij,fjb->dfab", left, deviations, right, optimize=True)
    if known > 1:
        unseen = _unseen(plant, runs, frequencies * own.time, value) / 2  # In each of two parts.
        relative, value = changes / value, value / own.input
    else:
        power = (np.abs(value) ** 2).sum(-1, keepdims=True)
        relative = (changes * value.conj()).real.sum(-1, keepdims=True) / power
        value, unseen = np.sqrt(power * own.time) + 0j, 0
    stds = (np.sqrt((part**2).sum(0) + unseen) for part in (relative.real, relative.imag))
    return FrequencyResponse(frequencies, value * own.output[:, None], *stds)


def _unseen(
    plant: Plant, runs: Runs, at: Float[np.ndarray, " F"], value: Complex[np.ndarray, "F m k"]
) -> Float[np.ndarray, "F m k"]:
    """The relative variance of the response that comes from a want of excitation."""
    noisy = plant.transfer_sides(at)[1][..., plant.first_noise - plant.order :]
    noise = (np.abs(plant.matrix[plant.order :] @ noisy) ** 2).sum(-1) + runs.error_variance
    shortfall = Excitation.of(runs, plant.order).shortfall(at)
    return (noise / runs.counts())[:, :, None] * shortfall[:, None] / np.abs(value) ** 2


def input_notes(response: FrequencyResponse, runs: Runs, order: int, step: float) -> list[str]:
    """What is to be said of each input whose effect the record leaves open."""
    excitation, at, notes = Excitation.of(runs, order), response.frequencies * step, []
    # Each input is judged by the output that shows it best.
    stds, shortfalls = response.log_gain_std.min(1).T, excitation.shortfall(at).T
    for j, (std, shortfall) in enumerate(zip(stds, shortfalls, strict=True)):
        unknown = (std > UNKNOWN) & (shortfall > 0)
        if unknown.mean() > NOTABLE:
            alone = excitation.alone(j).shortfall(at)[:, 0]
            cause = "it has too little power there"
            if np.mean((alone < shortfall / 10)[unknown]) > 0.5:
                cause = "it moves together with other inputs"
            low, high = response.frequencies[unknown][[0, -1]]
            notes.append(
                f"input {j} does not excite the plant at {unknown.mean():.0%} of the frequencies, "
                f"between {low:.3g} and {high:.3g}: {cause}. The response there is a guess, and "
                "the order may be too low. Drive each input with a random signal of its own."
            )
        elif std.min() > UNKNOWN:
            notes.append(
                f"input {j} has no effect that shows above the noise: it does not excite the "
                "plant. Leave it out, or vary it more."
            )
    return notes


def modelled_levels(
    plant: Plant, own: OwnUnits, given: Runs, simulated: bool
) -> Float[np.ndarray, "paths rows m"]:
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
