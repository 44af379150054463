"""Tell whether the first readings contradict the prior, which leads a fit far astray.

The innovations are linear in the prior's mean. So their regression on a shift of that mean gives
the likelihood-ratio test of it, which is chi-squared if the prior is right.
"""

import copy
import warnings
from collections.abc import Callable
from typing import NamedTuple, cast

import equinox as eqx
import numpy as np
import scipy.special
from jaxtyping import Bool, Float, PyTree

from jaxfuse._base import checks
from jaxfuse._estimate.filters import ForwardEstimate, forward_filter
from jaxfuse._estimate.smooth import smooth
from jaxfuse._fit.objective import Build
from jaxfuse._model.approximate import AnyModel
from jaxfuse._model.coefficients import AXES
from jaxfuse._model.generalised import GeneralisedModel
from jaxfuse._model.model import Model, dimensions_of, is_fitted_per_path, with_coefficients
from jaxfuse._model.prior import Prior
from jaxfuse._record.clock import make_clock
from jaxfuse._record.record import Record

ROWS = 200  # So many rows, from the first reading on, count as the first.
CHANCE = 1e-5  # Of a false alarm, for all the paths together.
JUMP = 8.0  # A first innovation this many times the usual one may have stretched the prior.
PLAIN = 50.0  # The statistic that counts at the end of a second fit, whose tail is longer.


class DiffuseStart(eqx.Module):
    """A `build` whose model assumes nothing of its first state."""

    build: Build

    def __call__(self, params: PyTree) -> Model:
        model = cast(Model, self.build(params))  # No other kind is fitted again.
        return _with_prior(model, Prior(diffuse=[True] * model.states))


class _Test(NamedTuple):
    statistic: Float[np.ndarray, "*paths"]
    rejected: Bool[np.ndarray, "*paths"]
    stretched: bool  # Whether the fit may have widened a stationary prior to take in the start.


def doubt_about_prior(model: AnyModel, record: Record, refit: Callable[[], AnyModel]) -> str:
    """What to tell the user, or "". `refit()` has the parameters of a fit from a `DiffuseStart`.

    A stationary prior depends on the parameters, so a fit can make it agree with any first reading,
    by a time constant that is far too long. Only a fit that is free of the prior shows that.
    """
    if all(model.start.diffuse or [False]):
        return ""
    try:
        statistic, rejected, stretched = _tested(model, record)
        if stretched and not rejected.any():
            statistic, rejected, _ = _tested(refit(), record)
            rejected = rejected & (statistic > PLAIN + 4 * np.log(statistic.size))
    except ValueError:  # A model may have a loss and no filter, or be unstable without its prior.
        return ""
    if not rejected.any():
        return ""
    where = f" of path {np.argwhere(rejected)[0].tolist()}" if rejected.ndim else ""
    where += f" and {rejected.sum() - 1} more" if rejected.sum() > 1 else ""
    size = np.sqrt(statistic[rejected].max())
    Bu = getattr(getattr(model, "linear", model), "Bu", None)
    driven = model.start.mean is None and model.start.cov is None and Bu is not None
    why = " The stationary prior takes the inputs before the record as zero." if driven else ""
    return (
        f"The first readings{where} contradict the prior, by {size:.0f} standard deviations, so "
        f"the estimates may be far off.{why} Give the model prior='diffuse', or a Prior(mean, cov) "
        "that suits the start. A ready-made model may lack a Constant() or a Level(), or the rows "
        "before the signal settles may have to go."
    )


@np.errstate(all="ignore")
def _tested(model: AnyModel, record: Record) -> _Test:
    if not isinstance(model, Model):
        return _tested_by_smoothing(model, record)
    begin = int(np.asarray(record.mask).any(-1).argmax(-1).max())
    model, record = first_rows(model, record, begin + ROWS)
    forward = forward_filter(model, record)
    *paths, _, _ = record.values.shape

    def in_a_line(array: object) -> Float[np.ndarray, "*paths readings"]:
        return np.asarray(array, float).reshape(*paths, -1)

    errors = in_a_line(forward.standardised_innovations)
    read, errors = np.isfinite(errors), np.nan_to_num(errors, posinf=0, neginf=0)
    # Innovations that are too large throughout are no fault of the prior.
    errors = errors / np.maximum(_usual_size(errors, read), 1)
    stretched = model.start.cov is None and _starts_with_a_jump(forward)
    # Most fits show nothing even in the running sums, which cost no further pass.
    count, none = np.maximum(read.cumsum(-1), 1), np.zeros(paths)
    excess = (abs(errors.cumsum(-1)), ((errors**2).cumsum(-1) - count) / 2)
    if (np.maximum(*excess) < 3 * np.sqrt(count)).all():
        return _Test(none, none > 0, stretched)
    shifted = [in_a_line(x) for x in _innovations_by_shift(model, record, forward)]
    responses = np.stack(shifted, -1) - in_a_line(forward.standardised_innovations)[..., None]
    basis, sizes, _ = np.linalg.svd(np.nan_to_num(responses, posinf=0, neginf=0), False)
    seen = sizes > np.finfo(forward.mean.dtype).eps ** 0.5 * sizes[..., :1]
    statistic = np.sum((errors[..., None] * basis).sum(-2) ** 2, -1, where=seen)
    chance = scipy.special.chdtrc(np.maximum(seen.sum(-1), 1), statistic)
    return _Test(np.asarray(statistic), np.asarray(chance < CHANCE / none.size), stretched)


def _tested_by_smoothing(model: AnyModel, record: Record) -> _Test:
    """How far the smoothed first state lies from the prior's mean, in the prior's own spread.

    That is at most the likelihood ratio, and needs no innovations that are linear in the mean.
    """
    mean, cov = model.start.mean, model.start.cov
    if cov is not None and not np.asarray(cov).any():
        return _Test(np.zeros(()), np.zeros((), bool), False)
    if isinstance(model, GeneralisedModel):
        linear, head = first_rows(model.linear, record, 1)
        blank = eqx.tree_at(lambda r: r.mask, head, checks.to_jax(np.zeros(head.mask.shape, bool)))
        start = forward_filter(linear, blank)
        mean, cov = np.asarray(start.mean)[..., 0, :], np.asarray(start.cov)[..., 0, :, :]
    with warnings.catch_warnings(action="ignore"):  # The fit has said whether it converged.
        first = np.asarray(smooth(model, record).mean, float)[..., 0, :]
    known = np.flatnonzero(~np.array(model.start.diffuse or [False] * model.states))
    cov = np.nan_to_num(np.asarray(cov, float)[..., known[:, None], known])
    std = np.sqrt(np.diagonal(cov, 0, -2, -1))
    std = np.where(std > 0, std, np.inf)
    miss = np.nan_to_num((first - np.asarray(mean))[..., known] / std)
    inverse = np.linalg.pinv(cov / std[..., None] / std[..., None, :], 1e-5, True)
    statistic = np.asarray(np.einsum("...i,...ij,...j", miss, inverse, miss))
    chance = scipy.special.chdtrc(len(known), statistic)
    return _Test(statistic, np.asarray(chance < CHANCE / statistic.size), False)


def _usual_size(
    errors: Float[np.ndarray, "*lines entries"], read: Bool[np.ndarray, "*lines entries"]
) -> Float[np.ndarray, "*lines 1"]:
    """The standard deviation of those that were read, by their median."""
    middle = read.sum(-1, keepdims=True) // 2
    ordered = np.sort(np.where(read, abs(errors), np.inf), -1)
    return np.take_along_axis(ordered, middle, -1) / scipy.special.ndtri(0.75)


def _starts_with_a_jump(forward: ForwardEstimate) -> bool:
    errors = np.asarray(forward.innovations, float).mT
    read = np.isfinite(errors) & np.isfinite(np.asarray(forward.standardised_innovations).mT)
    first = np.take_along_axis(np.where(read, errors, 0), read.argmax(-1)[..., None], -1)
    return bool((abs(first) > JUMP * _usual_size(errors, read)).any())


def _innovations_by_shift(model: Model, record: Record, forward: ForwardEstimate) -> list[object]:
    """The standardised innovations with the prior's mean moved along each state in turn."""
    batch = dimensions_of(model).batch if is_fitted_per_path(model) else ()
    mean, std, later = (
        np.nan_to_num(np.asarray(x), posinf=0).reshape(*batch, -1, *x.shape[-2:])
        for x in (forward.predicted.mean, forward.predicted.std, forward.mean)
    )
    first = mean[..., 0, 0, :]
    sizes = std[..., 0, 0, :] + abs(later).max((-3, -2))
    found = []
    for shift in np.eye(model.states, dtype=first.dtype):
        prior = copy.copy(model.start)
        object.__setattr__(prior, "mean", checks.to_jax(first + shift * sizes))
        found.append(forward_filter(_with_prior(model, prior), record).standardised_innovations)
    return found


def _with_prior(model: Model, prior: Prior) -> Model:
    model = copy.copy(model)
    vars(model).update(start=prior, _prior_word=None)
    return model


def first_rows(model: Model, record: Record, end: int) -> tuple[Model, Record]:
    """A concrete record up to a row, and the model with its stacks cut to match."""
    if end >= record.values.shape[-2]:
        return model, record
    head = copy.copy(record)
    for name in ("values", "mask", "low", "error", "reset", "inputs"):
        if (array := getattr(record, name)) is not None:
            vars(head)[name] = checks.to_jax(np.asarray(array)[..., :end, :])
    if record.times is not None:
        vars(head)["clock"] = make_clock(np.asarray(record.times)[..., :end])
    batch = len(dimensions_of(model).batch) if is_fitted_per_path(model) else 0
    stacks = {
        name: checks.to_jax(np.asarray(x)[(slice(None),) * batch + (slice(end),)])
        for name, x in model.coefficients.items()
        if eqx.is_array(x) and x.ndim > batch + len(AXES[name])
    }
    return with_coefficients(model, stacks), head
