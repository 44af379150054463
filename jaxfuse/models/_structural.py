"""The parts of a structural time series: noise, a mean, inputs, and what wanders without limit."""

import math
from typing import ClassVar, Literal

import equinox as eqx
import numpy as np

from jaxfuse._base import checks
from jaxfuse._base.arrays import namespace
from jaxfuse._base.types import HostOrDevice
from jaxfuse._fit.parameters import Constrained, Positive
from jaxfuse.models._blocks import FullSummand, Summand
from jaxfuse.models._part import BY_RECORD, Guess, Parameter
from jaxfuse.models._scales import Scales
from jaxfuse.models._structure import Component

UNSEEN = 0.025  # A wave is hidden if the readings show this little of it, beside its partner.


class _Stateless(Component):
    """A part with no state, which therefore suits either kind of time and any channels."""

    time: ClassVar[Literal["continuous", "discrete", "either"]] = "either"
    width: ClassVar[Literal["one", "many", "either"]] = "either"


class Noise(_Stateless):
    """White noise on the channel: D = `sigma`.

    Args:
        sigma: for samples, the standard deviation of each. For totals and increments, that of the
            noise gathered in one unit of time. Beside a model of several channels, one for each.
        name: its key in `params`.

    >>> from jaxfuse import models
    >>> models.Noise(sigma=2.0)().R.tolist()
    [[4.0]]
    """

    in_signal: ClassVar[bool] = False

    def __init__(self, *, sigma: Parameter = None, name: str = "noise") -> None:
        self.declare(name, sigma=sigma)

    def guess(self, scales: Scales) -> Guess:
        return {"sigma": Positive(scales.noise)}

    def block(self, sigma: HostOrDevice) -> Summand:
        return Summand(variance=sigma**2)


class Constant(_Stateless):
    """A fixed mean, for models whose other parts settle about zero.

    Args:
        mean: its value. Beside a model of several channels, one for each.
        name: its key in `params`.

    >>> from jaxfuse import models
    >>> models.Constant(mean=5.0)().output_offset.tolist()
    [5.0]
    """

    random: ClassVar[bool] = False
    signed: ClassVar[tuple[str, ...]] = ("mean",)

    def __init__(self, *, mean: Parameter = None, name: str = "constant") -> None:
        self.declare(name, mean=mean)

    def guess(self, scales: Scales) -> Guess:
        # The size of a start tells the search its units, so it must not be near zero by chance.
        mean = np.where(abs(scales.mean) > scales.std / 100, scales.mean, scales.std / 100)
        return {"mean": mean if mean.ndim else float(mean)}

    def block(self, mean: HostOrDevice) -> Summand:
        return Summand(offset=mean)


class Regression(_Stateless):
    """The effect of the record's `inputs` u on the signal: `coefficients` @ u.

    Args:
        coefficients: `(k,)`, one for each input. Beside a model of several channels, `(m, k)`.
        name: its key in `params`.

    >>> from jaxfuse import models
    >>> models.Regression(coefficients=[2.0, -1.0])().Du.tolist()
    [[2.0, -1.0]]
    """

    random: ClassVar[bool] = False
    takes_inputs: ClassVar[bool] = True
    signed: ClassVar[tuple[str, ...]] = ("coefficients",)

    def __init__(self, *, coefficients: Parameter = None, name: str = "regression") -> None:
        self.declare(name, {"coefficients": (BY_RECORD,)}, coefficients=coefficients)

    def guess(self, scales: Scales) -> Guess:
        if not scales.effect.size:
            raise ValueError("Regression needs inputs. Pass Record(values, inputs=...).")
        return {"coefficients": scales.effect if len(scales.effect) > 1 else scales.effect[0]}

    def block(self, coefficients: HostOrDevice) -> Summand:
        return Summand(Du=coefficients)


class Level(Component):
    """A random walk from an unknown start: dx = `sigma` dw.

    Args:
        sigma: the standard deviation of its change over one unit of time.
        name: its key in `params`.

    >>> from jaxfuse import models
    >>> models.Level(sigma=3.0)().Q.tolist()
    [[9.0]]
    """

    def __init__(self, *, sigma: Parameter = None, name: str = "level") -> None:
        self.declare(name, sigma=sigma)

    def guess(self, scales: Scales) -> Guess:
        return {"sigma": _wander(scales)}

    def block(self, sigma: HostOrDevice) -> Summand:
        return Summand([[0.0]], C=[1.0], Q=sigma**2, diffuse=(True,))

    def transition(self, own: FullSummand, step: float) -> tuple[HostOrDevice, HostOrDevice]:
        return own.A + 1, own.Q * step


class Trend(Component):
    """The local linear trend: a level whose slope is a random walk. Both start unknown.

    Args:
        sigma: the strength of the slope's random walk.
        level_sigma: that of a random walk of the level itself. Hold it at zero for a cubic spline.
        name: its key in `params`.

    >>> from jaxfuse import models
    >>> models.Trend(sigma=2.0, level_sigma=0.0)().Q.tolist()
    [[0.0, 0.0], [0.0, 4.0]]
    """

    rivals: ClassVar[tuple[str, ...]] = ("sigma", "level_sigma")

    def __init__(
        self, *, sigma: Parameter = None, level_sigma: Parameter = None, name: str = "trend"
    ) -> None:
        self.declare(name, sigma=sigma, level_sigma=level_sigma)

    def guess(self, scales: Scales) -> Guess:
        slope = scales.std / (4 * scales.memory) ** 1.5
        return {"sigma": Positive(slope), "level_sigma": _wander(scales)}

    def block(self, sigma: HostOrDevice, level_sigma: HostOrDevice) -> Summand:
        B = [[level_sigma, 0.0], [0.0, sigma]]
        return Summand([[0.0, 1.0], [0.0, 0.0]], B, [1.0, 0.0], diffuse=(True, True))

    def transition(self, own: FullSummand, step: float) -> tuple[HostOrDevice, HostOrDevice]:
        F = np.array([[1, step], [0, 1]], own.A.dtype)
        integrated = np.array([[step**3 / 3, step**2 / 2], [step**2 / 2, 0]], own.A.dtype)
        return F, own.Q * step + own.Q[1, 1] * integrated


class Seasonal(Component):
    """A cycle: a sum of sinusoids of unknown amplitude and phase.

    With half as many harmonics as there are rows in a period, it is a full seasonal pattern. The
    rows then show only the cosine of the last harmonic, or for totals and increments only its sine,
    so the other must start at zero. `start` and `fit` see that from the record, and note it in
    `params` as `"cosine_only": None` or `"sine_only": None`.

    Args:
        period: its length in units of time. None fits it.
        harmonics: the number of sinusoids, at most half the number of rows in a period.
        sigma: the strength of the random walk of each coefficient. Zero keeps the shape fixed.
        last: `"cosine"` or `"sine"` makes the pattern full by hand, for use without a fit.
        name: its key in `params`.

    >>> from jaxfuse import models
    >>> models.Seasonal(4.0, 2, sigma=0.1, last="cosine")().prior.diffuse
    (True, True, True, False)
    """

    switches: ClassVar[tuple[str, ...]] = ("cosine_only", "sine_only")

    harmonics: int = eqx.field(static=True)

    def __init__(
        self,
        period: Parameter,
        harmonics: int = 1,
        *,
        sigma: Parameter = None,
        last: Literal["cosine", "sine"] | None = None,
        name: str = "seasonal",
    ) -> None:
        self.harmonics = checks.require_count("harmonics", harmonics)
        self.declare(name, period=period, sigma=sigma)
        if last is not None:
            checks.require_word("last", last, ("cosine", "sine"))
            self.given += ((f"{last}_only", None),)

    def guess(self, scales: Scales) -> Guess:
        given = dict(self.given)
        period = given.get("period", scales.period)
        period = np.asarray(period.value if isinstance(period, Constrained) else period)
        sigma = scales.std / np.sqrt(100 * period * self.harmonics)
        guess = {"period": Positive(period), "sigma": Positive(sigma)}
        held = "period" in given and not isinstance(given["period"], Constrained)
        if held and not set(given) & set(self.switches):
            return guess | dict.fromkeys(self._shown_alone(float(period) / self.harmonics, scales))
        return guess

    def _shown_alone(self, period: float, scales: Scales) -> list[str]:
        """The switch to set, if the readings show only one wave of this period."""
        traces = [path[0] for path in scales.traces]
        phases = 2 * math.pi * np.concatenate([trace.times for trace in traces]) / period
        means = np.sinc(np.concatenate([trace.spans for trace in traces]) / period)
        waves = np.stack([np.cos(phases), np.sin(phases)]) * means
        large, small = np.linalg.svd(waves, compute_uv=False)
        # A record much shorter than the period hides a wave too, but that is no fault of the grid.
        aliased = small < UNSEEN * large and period < 2.5 * scales.step
        return [self.switches[np.argmax(np.linalg.norm(waves, axis=1))]] if aliased else []

    def block(self, period: HostOrDevice, sigma: HostOrDevice, **switches: None) -> Summand:
        turns = np.kron(np.diag(np.arange(1, self.harmonics + 1)), [[0.0, 1.0], [-1.0, 0.0]])
        A = (2 * math.pi * turns).astype(period.dtype) / period
        Q = sigma**2 * np.eye(len(A), dtype=A.dtype)
        last = ("sine_only" not in switches, "cosine_only" not in switches)
        diffuse = (True,) * (len(A) - 2) + last
        return Summand(A, C=[1.0, 0.0] * self.harmonics, Q=Q, diffuse=diffuse)

    def transition(self, own: FullSummand, step: float) -> tuple[HostOrDevice, HostOrDevice]:
        xp, rates = namespace(own.A), abs(own.A).sum(1, keepdims=True)
        cosines = xp.cos(rates * step) * np.eye(len(rates), dtype=own.A.dtype)
        return cosines + xp.sin(rates * step) * own.A / rates, own.Q * step


def _wander(scales: Scales) -> Positive:
    """The strength of a random walk that moves by `std` in four times the signal's memory."""
    return Positive(scales.std / math.sqrt(4 * scales.memory))
