"""What `identify` returns."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Literal, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Complex, Float, Int

from jaxfuse._base import checks
from jaxfuse._base.types import Numbers
from jaxfuse._fit.result import Table
from jaxfuse._identify.plant import Plant
from jaxfuse._identify.refusals import channel_names
from jaxfuse._identify.response import FrequencyResponse, modelled_levels, respond
from jaxfuse._identify.scaled import OwnUnits, Runs, in_own_units
from jaxfuse._identify.scoring import Deviations
from jaxfuse._model.model import Model
from jaxfuse._record.record import Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Focus: TypeAlias = Literal["prediction", "simulation"]

FREQUENCIES = 300  # How many a frequency response has by default.


class OrderEvidence(NamedTuple):
    """How well each order that was tried predicts the record.

    Attributes:
        order: the orders, rising.
        log_likelihood: the highest that was found at each, with Du free.
        bic: the parameters times the logarithm of the fullest channel's count of readings, less
            twice the log-likelihood. The lowest is the best.

    >>> import jaxfuse as jf, numpy as np
    >>> jf.OrderEvidence(np.array([1, 2]), np.array([-90.0, -89.0]), np.array([198.0, 206.0])).best
    1
    """

    order: Int[np.ndarray, " tried"]
    log_likelihood: Float[np.ndarray, " tried"]
    bic: Float[np.ndarray, " tried"]

    @property
    def best(self) -> int:
        """The order with the lowest `bic`."""
        return int(self.order[self.bic.argmin()])


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Identified:
    """A model found by `identify`, with the evidence for it.

    Attributes:
        model: a `DiscreteModel` or a `ContinuousModel`, in the record's units. Its prior covers
            the states that the inputs reach, and is stationary if there are none.
        order: its number of states.
        log_likelihood: of the record under `model`, summed over the paths.
        converged: whether the search ended at a local optimum, by the gradient and the Hessian.
        focus: what was optimised.
        balanced: whether the noise keeps up a state covariance of I, as in the paper. It cannot
            if the model is unstable, or if the noise does not reach every state.
        evidence: the `OrderEvidence`.
        notes: whatever deserves a second look, in words.
        record: the record that was given.

    >>> import jax, jaxfuse as jf
    >>> truth = jf.DiscreteModel.from_covariances(0.9, 1.0, 1.0, 0.1)
    >>> found = jf.identify(jf.simulate(truth, 1000, jax.random.key(0))[1], order=1)
    >>> found.balanced, round(float(found.model.A[0, 0] ** 2 + found.model.Q[0, 0]), 4)
    (True, 1.0)
    """

    model: Model
    order: int
    log_likelihood: float
    converged: bool
    focus: Focus
    balanced: bool
    evidence: OrderEvidence
    notes: tuple[str, ...]
    record: Record
    stored_plant: Plant
    stored_deviations: Deviations
    stored_units: OwnUnits

    def __repr__(self) -> str:
        shown = ("order", "focus", "log_likelihood", "converged")
        return f"Identified({', '.join(f'{name}={getattr(self, name)!r}' for name in shown)})"

    @property
    def poles(self) -> Complex[np.ndarray, " n"]:
        """`(order,)`: the eigenvalues of A, the slowest to die away first."""
        poles = np.linalg.eigvals(self.stored_plant.A).astype(complex) / self.stored_units.time
        return poles[np.argsort(-poles.real if self.model.continuous else -np.abs(poles))]

    @property
    def simulates(self) -> bool:
        """Whether `modelled` is a simulation, which needs inputs and a stable model."""
        return self.record.inputs is not None and self.stored_plant.decay() > 0

    @property
    def measured(self) -> Float[np.ndarray, "*paths rows m"]:
        """`(..., N, m)`: the readings, with totals and increments as mean rates since the last."""
        return Runs.of(self.record).levels().value.reshape(self.record.values.shape)

    @functools.cached_property
    def modelled(self) -> Float[np.ndarray, "*paths rows m"]:
        """Like `measured`: simulated from the inputs if it `simulates`, or else one step ahead."""
        runs = Runs.of(self.record)
        levels = modelled_levels(self.stored_plant, self.stored_units, runs, self.simulates)
        return levels.reshape(self.record.values.shape)

    @property
    def fit_percent(self) -> Float[np.ndarray, " m"]:
        """`(m,)`: 100 (1 - RMS of `measured` less `modelled`, over the spread of `measured`)."""
        squares = ((self.measured - self.modelled) ** 2).reshape(-1, self.model.channels)
        return 100 * (1 - np.sqrt(np.nanmean(squares, 0)) / self.stored_units.output)

    def frequency_response(self, frequencies: Numbers | None = None) -> FrequencyResponse:
        """The response to the inputs or, if there are none, the outputs' spectra.

        Args:
            frequencies: in radians for each unit of time, or for each row in discrete time. By
                default they run from one cycle in the record to half a cycle in a typical step.

        Returns:
            A `FrequencyResponse`. Its standard errors take the order as known, but widen wherever
            the inputs excite the plant too little to check that.
        """
        if frequencies is None:
            rows = self.record.values.shape[-2]
            frequencies = np.geomspace(2 / rows, 1, FREQUENCIES) * np.pi / self.stored_units.time
        at = np.atleast_1d(np.asarray(checks.numbers("frequencies", frequencies), float))
        checks.require_finite("frequencies", at)
        if at.ndim != 1:
            raise ValueError(f"frequencies has shape {at.shape}. Give a 1-D array.")
        runs = in_own_units(Runs.of(self.record), self.stored_units)
        return respond(self.stored_plant, self.stored_deviations, self.stored_units, at, runs)

    def summary(self) -> str:
        """The model, the evidence for its order, its poles and its fit, as text."""
        head = (
            f"{'continuous' if self.model.continuous else 'discrete'} model of order {self.order}, "
            f"fitted for {self.focus}, {'in' if self.balanced else 'not in'} balanced coordinates\n"
            f"log-likelihood {self.log_likelihood:.2f}, "
            f"{'converged' if self.converged else 'not converged'}"
        )
        tables = (self._order_lines(), self._pole_lines(), self._fit_lines(), self.notes)
        return Table("\n\n".join([head, *("\n".join(lines) for lines in tables if lines)]))

    def _order_lines(self) -> list[str]:
        lines = [f"{'order':>5}{'log-likelihood':>17}{'BIC over the best':>20}"]
        for order, value, bic in zip(*self.evidence, strict=True):
            mark = "  <-" if order == self.order else ""
            lines.append(f"{order:5d}{value:17.2f}{bic - self.evidence.bic.min():20.1f}{mark}")
        return lines

    def _pole_lines(self) -> list[str]:
        lines = [f"{'pole':22}{'frequency':>11}{'damping':>10}{'time constant':>15}"]
        for pole in self.poles[np.imag(self.poles) >= 0]:
            name = f"{pole.real:.4g}" + (f" +- {pole.imag:.4g}j" if pole.imag else "")
            with np.errstate(divide="ignore", invalid="ignore"):
                s = pole if self.model.continuous else np.log(pole)
                lines.append(f"{name:22}{abs(s):11.4g}{-s.real / abs(s):10.3f}{-1 / s.real:15.4g}")
        return lines

    def _fit_lines(self) -> list[str]:
        names = channel_names(self.record)
        width = max(map(len, [*names, "channel"]))
        title = f"fit of the {'simulation' if self.simulates else 'one-step prediction'}"
        pairs = zip(names, self.fit_percent, strict=True)
        return [f"{'channel':{width}}  {title}", *(f"{n:{width}}  {x:.1f}%" for n, x in pairs)]

    def plot(self, *, path: int | tuple[int, ...] | None = None) -> "Figure":
        """Draw the poles, the evidence for the order, the frequency response and the outputs.

        Args:
            path: the run whose outputs are drawn. By default it is the first.

        Returns:
            A matplotlib figure.
        """
        from jaxfuse.plot.system import Shown, draw_identified

        *paths, rows, _ = self.record.values.shape
        run = checks.one_path((0,) * len(paths) if path is None else path, tuple(paths))
        shown = Shown(
            continuous=self.model.continuous,
            driven=self.record.inputs is not None,
            simulates=self.simulates,
            poles=self.poles,
            orders=self.evidence.order,
            bic=self.evidence.bic,
            response=self.frequency_response(),
            names=channel_names(self.record),
            fit_percent=self.fit_percent,
            times=Runs.of(self.record).times.reshape(*paths, rows)[run],
            measured=self.measured[run],
            modelled=self.modelled[run],
        )
        return draw_identified(shown)
