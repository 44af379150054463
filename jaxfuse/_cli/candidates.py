"""The family of models that the command line chooses from, in standard units.

Time counts usual steps, and the rate (or the sample) has unit variance. The level is the one
diffuse state of every candidate, so their likelihoods can be compared.
"""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np

from jaxfuse import models
from jaxfuse._identify.parameters import Between
from jaxfuse._model.model import Model

PARAMETERS = {"level": 1, "swings": 2, "noise": 1, "cycle": 2}  # How many each part has.
_STD = (1e-7, 100)  # Bounded, since a record without noise has no likeliest model.


class Candidate(eqx.Module):
    """Builds a model from parameters. Parts are switched by data, so they share a compilation."""

    on: dict[str, np.ndarray]  # One or zero for each part.
    day: np.ndarray | None  # The period of the cycle, if the record allows one.

    def __init__(self, parts: Sequence[str], day: float | None) -> None:
        self.on = {part: np.array(part in parts, float) for part in PARAMETERS}
        self.day = None if day is None else np.array(day)

    @eqx.filter_jit
    def __call__(self, params: dict[str, Any]) -> Model:
        structure = models.Level() + models.OrnsteinUhlenbeck() + models.Noise()
        std = {part: self.on[part] * params[part] for part in PARAMETERS if part in params}
        values = {
            "level": {"sigma": std["level"]},
            "ou": {"std": std["swings"], "timescale": params["memory"]},
            "noise": {"sigma": std["noise"]},
        }
        if self.day is not None:
            structure += models.Oscillator(name="cycle")  # Unlike Seasonal, it is not diffuse.
            values["cycle"] = {"std": std["cycle"], "period": self.day, "damping": params["fade"]}
        return structure(values)


def start(span: float, roughness: float, cycle: bool) -> dict[str, Between]:
    """Where a search begins. `roughness` is the variance of the rate's change in one step."""
    roughness = float(np.clip(roughness, 1e-8, 2))
    memory = min(2 / roughness, max(span / 20, 1), 30)
    variances = {"level": min(roughness / 20, 1 / span), "swings": roughness * memory / 3}
    variances |= {"noise": roughness / 10} | ({"cycle": 0.2} if cycle else {})
    init = {name: Between(max(value**0.5, 1e-6), *_STD) for name, value in variances.items()}
    init["memory"] = Between(memory, 0.2, max(span, 2))
    return init | ({"fade": Between(0.01, 1e-6, 0.1)} if cycle else {})
