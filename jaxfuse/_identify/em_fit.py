"""Fit the matrices of a constant discrete model by expectation-maximisation."""

import warnings
from collections.abc import Collection
from numbers import Real
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy import linalg

from jaxfuse._base import checks
from jaxfuse._base.faults import is_traced
from jaxfuse._estimate.arguments import layout_of
from jaxfuse._estimate.smooth import log_likelihood, smooth
from jaxfuse._identify.expectation import Expectations, Freedom, expect, maximise, rank_of
from jaxfuse._identify.refusals import FEWEST, channel_names, is_still
from jaxfuse._identify.scaled import Runs
from jaxfuse._identify.slopes import Matrices, ModelForm, on_the_host, require_concrete
from jaxfuse._model.model import DiscreteModel, Model, input_count, stacks_of
from jaxfuse._model.prior import Prior
from jaxfuse._record.record import Record

NAMES = ("A", "Q", "C", "R", "S", "Bu", "Du", "state_offset", "output_offset", "prior")
ROUNDING = 1e-3  # A fall of the log-likelihood by less than this is put down to rounding.


class EMFit(NamedTuple):
    """A model fitted by `em`.

    Attributes:
        model: a `DiscreteModel`, with the coefficients that the start had.
        log_likelihood: of the record under `model`, summed over the paths.
        history: `(steps + 1,)`: the log-likelihood at the start and after each step.
        steps: how many were taken.
        converged: whether the last step gained less than the tolerance. EM can be slow, so this
            does not prove that the optimum is near.

    >>> import jaxfuse as jf
    >>> start = jf.DiscreteModel.from_covariances(0.5, 1.0, 1.0, 1.0)
    >>> jf.em(start, jf.Record([1.0, float("nan"), 4.0]), max_steps=2).history.shape
    (3,)
    """

    model: DiscreteModel
    log_likelihood: float
    history: Float[np.ndarray, " steps+1"]
    steps: int
    converged: bool


def em(
    model: Model,
    record: Record,
    *,
    hold: str | Collection[str] = (),
    diagonal: str | Collection[str] = (),
    max_steps: int = 200,
    tolerance: float = 1e-7,
) -> EMFit:
    """Fit a constant discrete model to a record with gaps, by expectation-maximisation.

    Every coefficient that the model has is fitted, and none is added. No step lowers the
    likelihood. The work is done in float64, whatever JAX's setting, and cannot be traced.

    Args:
        model: the start, a constant `DiscreteModel`. A stationary prior is replaced by its mean
            and covariance at the start. A prior with diffuse states is always held.
        record: of one path or many, with gaps channel by channel.
        hold: the names of what stays as it is, from A, Q, C, R, S, Bu, Du, state_offset,
            output_offset and prior. With an S that is not zero, Q, R and S go together.
        diagonal: which of Q and R are to be diagonal.
        max_steps: the most steps to take.
        tolerance: stop when a step gains less log-likelihood than this for each reading. With
            zero, all the steps are taken.

    Returns:
        An `EMFit`, with the `model` and the `history` of its log-likelihood.

    Raises:
        ValueError: if a noise shrinks to nothing, so that the likelihood has no maximum.

    Warns:
        UserWarning: if rounding stops the ascent, or spoils the model that is returned.

    >>> import jaxfuse as jf
    >>> start = jf.DiscreteModel.from_covariances(0.5, 1.0, 1.0, 1.0)
    >>> fitted = jf.em(start, jf.Record([1.0, float("nan"), 4.0]), hold=["C", "R"], max_steps=5)
    >>> fitted.model.R.tolist(), bool(fitted.history[-1] > fitted.history[0])
    ([[1.0]], True)
    """
    _require_constant(model, record)
    max_steps = checks.require_count("max_steps", max_steps)
    if not isinstance(tolerance, Real) or not 0 <= float(tolerance) < np.inf:
        raise ValueError(f"tolerance must be a number, zero or more, but is {tolerance!r}.")
    matrices = _matrices_of(model, record)
    free = _freedom(
        model, matrices, _named("hold", hold, NAMES), _named("diagonal", diagonal, "QR")
    )
    form = ModelForm(False, free.correlated, model.start.diffuse)
    runs = Runs.of(record)._replace(kind=None)
    if "R" in free.names and runs.error is None:
        _require_live(runs, matrices, channel_names(record))
    with jax.enable_x64(True):
        matrices, history, converged = _iterate(form, matrices, free, runs, max_steps, tolerance)
    kept = {"Q", "R", "S", *model.coefficients}
    parts = {name: x for name, x in matrices.coefficients(free.correlated).items() if name in kept}
    prior = Prior(matrices.mean, matrices.cov, form.diffuse)
    fitted, lost = DiscreteModel.from_covariances(**parts, prior=prior), 0.0
    if jax.dtypes.canonicalize_dtype(float) != np.float64:
        rounded = Matrices(*(np.asarray(x, np.float32).astype(float) for x in matrices))
        with jax.enable_x64(True):
            lost = history[-1] - float(log_likelihood(form.model(rounded), runs.record()).sum())
    if lost < 1:
        return EMFit(fitted, history[-1], np.array(history), len(history) - 1, converged)
    warnings.warn(
        f"Rounding the fitted model to float32 lowers its log-likelihood by {lost:.3g}. Subtract "
        "any large level from the readings, or enable jax_enable_x64.",
        stacklevel=2,
    )
    return EMFit(fitted, history[-1] - lost, np.array(history), len(history) - 1, False)


def _iterate(
    form: ModelForm, start: Matrices, free: Freedom, runs: Runs, max_steps: int, tolerance: float
) -> tuple[Matrices, list[float], bool]:
    """The last model that did not lower the likelihood, the history, and whether it converged."""
    record = runs.record(0) if len(runs.values) == 1 else runs.record()
    read = ~np.isnan(runs.values)
    complete = bool(read.all()) and runs.error is None and not free.correlated
    matrices, sums = start, _checked(form, start, record, complete, 0)
    history, converged, fell = [float(sums.log_likelihood)], False, False
    while len(history) <= max_steps and not (converged or fell):
        trial = maximise(matrices, sums, free)
        sums = _checked(form, trial, record, complete, len(history))
        gain = float(sums.log_likelihood) - history[-1]
        fell = gain < -ROUNDING
        converged = bool(tolerance and not fell and gain < tolerance * read.sum())
        if (converged or fell) and _has_collapsed(start, trial, runs):
            raise _breakdown(len(history))
        if gain >= 0 or not (converged or fell):
            matrices = trial
            history.append(float(sums.log_likelihood))
    if fell:
        warnings.warn(
            f"em stopped after {len(history) - 1} steps, since rounding made the next one lower "
            "the likelihood. Subtract any large level from the readings, or hold a tiny noise.",
            stacklevel=3,
        )
    return matrices, history, converged


def _require_live(runs: Runs, start: Matrices, names: list[str]) -> None:
    noises, columns = np.diag(start.coefficients()["R"]), runs.values.reshape(-1, len(names)).T
    for name, column, noise in zip(names, columns, noises, strict=True):
        if noise > 0 and np.isfinite(column).sum() >= FEWEST and is_still(column):
            raise ValueError(
                f"channel {name} is dead: it is constant, so its noise would shrink to nothing, "
                "and the likelihood has no maximum. Leave it out, or hold R."
            )


def _has_collapsed(start: Matrices, end: Matrices, runs: Runs) -> bool:
    """Whether R has all but lost a direction, beside both its start and the readings' spread."""
    before, after = (np.asarray(matrices.coefficients()["R"]) for matrices in (start, end))
    floor = np.minimum(np.diag(before), np.ma.masked_invalid(runs.values).var((0, 1)).filled(0))
    return rank_of(after, floor / 10) < rank_of(before, floor / 10)


def _require_constant(model: Model, record: Record) -> None:
    require_concrete(record, "em")
    if isinstance(model, Model) and (model.continuous or stacks_of(model) or is_traced(model)):
        raise ValueError(
            "model must be a DiscreteModel with constant, concrete coefficients. For any other, "
            "use fit, or identify."
        )
    layout_of(model, record)
    if record.values.shape[-2] < 2 or not np.asarray(record.observed).any():
        raise ValueError("record has too few rows: em needs two at least, and a reading.")


def _named(argument: str, given: str | Collection[str], allowed: Collection[str]) -> set[str]:
    names = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
    for name in names:
        checks.require_word(argument, name, tuple(allowed))
    return set(map(str, names))


def _freedom(model: Model, start: Matrices, hold: set[str], diagonal: set[str]) -> Freedom:
    parts = start.coefficients()
    correlated = bool(np.any(parts["S"]))
    if correlated and (diagonal or len(hold & {"Q", "R", "S"}) in (1, 2)):
        raise ValueError(
            "model has an S that is not zero, so Q, R and S are fitted as one matrix. Hold all "
            "three or none, and leave diagonal out; or start from S = 0."
        )
    for name in diagonal:
        if np.any(parts[name] != np.diag(np.diag(parts[name]))):
            raise ValueError(f"diagonal names {name}, so the model's {name} must start diagonal.")
    names = {"Q", "R", "S", *model.coefficients} | (
        set() if any(model.start.diffuse or ()) else {"prior"}
    )
    return Freedom(names - hold, diagonal, correlated)


def _matrices_of(model: Model, record: Record) -> Matrices:
    n, m, k = model.states, model.channels, input_count(model)

    def part(given: object, *shape: int) -> np.ndarray:
        return np.zeros(shape) if given is None else np.asarray(given, float).reshape(shape)

    A, offset = part(model.A, n, n), part(model.state_offset, n, 1)
    gains = np.block(
        [
            [A, offset, part(model.Bu, n, k)],
            [part(model.C, m, n), part(model.output_offset, m, 1), part(model.Du, m, k)],
        ]
    )
    if "B" in model.noise:
        factor = np.r_[part(model.B, n, -1), part(model.D, m, -1)]
        noise = factor @ factor.T
    else:
        S = part(model.noise.get("S"), n, m)
        noise = np.block([[part(model.Q, n, n), S], [S.T, part(model.R, m, m)]])
    prior = model.start
    mean, cov = part(prior.mean, n).copy(), part(prior.cov, n, n).copy()
    settles = ~np.array(prior.diffuse or [False] * n)
    if prior.cov is None and settles.any():
        block = np.ix_(settles, settles)
        if np.abs(np.linalg.eigvals(A[block])).max() >= 1 or A[np.ix_(settles, ~settles)].any():
            log_likelihood(model, record)  # This says why there is no stationary prior.
        cov[block] = linalg.solve_discrete_lyapunov(A[block], noise[:n, :n][block])
        if prior.mean is None:
            mean[settles] = np.linalg.solve(np.eye(settles.sum()) - A[block], offset[settles, 0])
    return Matrices(gains, noise, mean, cov)


def _checked(
    form: ModelForm, matrices: Matrices, record: Record, complete: bool, step: int
) -> Expectations:
    """The E-step, or the reason why it failed."""
    sums = on_the_host(expect)(form, matrices, record, complete)
    if all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(sums)):
        return sums
    if step == 0:
        smooth(form.model(matrices), record)  # This names whatever is wrong with the start.
    raise _breakdown(step)


def _breakdown(step: int) -> ValueError:
    return ValueError(
        f"em broke down at step {step}: a noise shrank to nothing, so the likelihood has no "
        "maximum. That happens when a channel is an exact function of others or of the inputs, or "
        "with too few rows. Leave that channel out, or hold R."
    )
