"""The smoothed noises, and the covariance of the state between neighbouring rows.

No pass is added for them. If a row's noises ε = (w, v) have covariance Σ and its equations multiply
the state by Θ = (F; H), Fisher's identity gives their smoothed moments from the slopes of the
log-likelihood L in that row's own equations:

    E ε = Σ ∂L/∂(offsets),    E ε x' = Σ ∂L/∂Θ,    E ε ε' = Σ + 2 Σ (∂L/∂Σ) Σ.

Covariances do not depend on the readings. So the last two are taken with all the readings and
offsets at zero, where the means vanish and nothing has to be subtracted.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxfuse._base import linalg as la
from jaxfuse._base.faults import NONE, nan_where_failed
from jaxfuse._engine.kalman.update import Belief
from jaxfuse._engine.passes.problem import Problem, Setting, make_problem, run_tiles
from jaxfuse._engine.passes.routes import Options
from jaxfuse._engine.passes.smoother import run_likelihood, run_smoother
from jaxfuse._engine.rows.data import Data
from jaxfuse._engine.rows.rows import Look, preceding, with_transitions
from jaxfuse._estimate.arguments import gather_data, options_of
from jaxfuse._estimate.call import run_checked
from jaxfuse._model.model import Model
from jaxfuse._record.record import Record


class SmoothedNoises(eqx.Module):
    """The noises of each step and each row, given all the readings.

    Step k leads from row k to row k + 1, as x(k+1) = F x(k) + known terms + w(k). In discrete time
    F is A, and w(k) is the model's B w(k). In continuous time w(k) is all that the noise adds over
    the step.

    Attributes:
        cross_cov: `(..., N - 1, n, n)`: the covariance of x(k+1), down the rows, with x(k).
        state_noise, state_noise_cov: `(..., N - 1, n)` and `(..., N - 1, n, n)`, of w(k).
        output_noise, output_noise_cov: `(..., N, m)` and `(..., N, m, m)`, of the model's noise on
            each sample, whether it was read or not. The record's `error` is no part of it. They are
            zero for totals and increments, whose noise builds up between the rows.
        ok: as in `Estimate`.

    >>> import jaxfuse as jf
    >>> walk = jf.DiscreteModel.from_covariances(1.0, 1.0, 1.0, 0.0, prior="diffuse")
    >>> noises = jf.smooth_noises(walk, jf.Record([0.0, float("nan"), 4.0]))
    >>> noises.state_noise_cov[:, 0, 0].round(4).tolist()
    [0.5, 0.5]
    """

    cross_cov: Float[Array, "..."]
    state_noise: Float[Array, "..."]
    state_noise_cov: Float[Array, "..."]
    output_noise: Float[Array, "..."]
    output_noise_cov: Float[Array, "..."]
    ok: Bool[Array, "..."]


def smooth_noises(model: Model, record: Record) -> SmoothedNoises:
    """Smooth the noises, and find the covariance of the state between neighbouring rows.

    A smoothed noise that is large beside its own spread points to an outlier, or to a break.

    Args:
        model: a `ContinuousModel` or a `DiscreteModel`.
        record: a `Record`, of one path or many.

    Returns:
        The `SmoothedNoises`.

    >>> import jaxfuse as jf
    >>> walk = jf.DiscreteModel.from_covariances(1.0, 1.0, 1.0, 0.0, prior="diffuse")
    >>> noises = jf.smooth_noises(walk, jf.Record([0.0, float("nan"), 4.0]))
    >>> noises.state_noise[:, 0].round(4).tolist()
    [2.0, 2.0]
    """
    options = options_of(model, record, parallel=False)
    options = options._replace(pattern=options.pattern._replace(collapse=False))
    return SmoothedNoises(*run_checked(_noises, options, model, record, has_lean=True))


class _Nudge(NamedTuple):
    """Changes to each row's readings and to the step into it, shaped `(rows, a, b, lanes)`."""

    F: Array | None = None
    c: Array | None = None
    W: Array | None = None
    H: Array | None = None
    d: Array | None = None
    V: Array | None = None
    S: Array | None = None


def _nudged(problem: Problem, nudge: _Nudge) -> Problem:
    def plus(matrix: Array, change: Array | None) -> Array:
        """An offset is added to the first column, which multiplies the constant one."""
        if change is None:
            return matrix
        return matrix + jnp.pad(
            change, [(0, 0), (0, 0), (0, matrix.shape[2] - change.shape[2]), (0, 0)]
        )

    def seen(look: Look, by: _Nudge) -> Look:
        H, V, feed, S = look.sensor
        changed = {"H": plus(H, by.H), "V": plus(V, by.V), "feed": plus(feed, by.d)}
        sensor = look.sensor._replace(**changed, S=None if S is None else plus(S, by.S))
        return look._replace(sensor=sensor)

    rows, step = problem.rows, problem.rows.transition
    assert step is not None
    step = step._replace(F=plus(step.F, nudge.F), W=plus(step.W, nudge.W), G=plus(step.G, nudge.c))
    before = rows.before and seen(rows.before, preceding(nudge))
    return problem._replace(
        rows=rows._replace(transition=step, look=seen(rows.look, nudge), before=before)
    )


def _centred(problem: Problem) -> Problem:
    """The problem with every reading, input and offset at zero."""

    def silent(look: Look) -> Look:
        return look._replace(value=0 * look.value, inputs=0 * look.inputs)

    rows, (mean, cov) = problem.rows, problem.start
    rows = rows._replace(
        look=silent(rows.look),
        before=rows.before and silent(rows.before),
        inputs=0 * rows.inputs,
        change=None if rows.change is None else 0 * rows.change,
        meters=rows.meters and rows.meters._replace(rise=0 * rows.meters.rise),
    )
    return problem._replace(rows=rows, start=Belief(mean.at[:, 0].set(0), cov))


def _slopes(problem: Problem, **shapes: tuple[int, int]) -> _Nudge:
    """The log-likelihood's slopes in the parts that are named, for each row and path."""
    rows, mean = len(problem.rows.moves), problem.start.mean
    zeros = {
        name: jnp.zeros((rows, *ab, mean.shape[-1]), mean.dtype) for name, ab in shapes.items()
    }
    return jax.grad(lambda by: run_likelihood(_nudged(problem, by))[0].sum())(_Nudge(**zeros))


def _times(a: Array, b: Array) -> Array:
    return la.total(a[:, :, :, None] * b[:, None], 2)


def _noises_of_tile(setting: Setting, data: Data) -> tuple[Array, ...]:
    problem, layout = make_problem(setting, data), setting.layout
    n, size, m = layout.states, layout.size, len(layout.kinds)
    _, cov, _, code = run_smoother(problem, "covariances")
    mean, first_cov = problem.start
    rows = with_transitions(problem.rows, problem.table, layout.linear)
    start = Belief(mean, jnp.broadcast_to(first_cov, (size, size, mean.shape[-1])))
    problem = problem._replace(rows=rows, table=None, start=start)
    assert rows.transition is not None and cov is not None

    of_means = _slopes(problem, c=(size, 1), d=(m, 1))
    shapes = {"F": (size, size), "W": (size, size), "H": (m, size), "V": (m, m), "S": (size, m)}
    slopes = _slopes(_centred(problem), **shapes)

    def onward(array: Array | None) -> Array:
        """File each step under the row that it leaves. The last row's step says nothing."""
        assert array is not None
        return array if len(array) == 1 < len(rows.moves) else jnp.roll(array, -1, 0)

    def joined(*blocks: list[Array | None]) -> Array:
        parts = [[_spread_like(x, slopes.F) for x in line] for line in blocks]
        return jnp.concatenate([jnp.concatenate(line, 2) for line in parts], 1)

    S = jnp.zeros((1, size, m, 1), cov.dtype)
    S = S if rows.before is None else onward(rows.before.sensor.S)
    noise = joined([onward(rows.transition.W), S], [S.swapaxes(1, 2), rows.look.sensor.V])
    # The slope in S stands for both of its places in Σ, and adding the transpose doubles the rest.
    curvature = joined([onward(slopes.W), slopes.S], [0 * S.swapaxes(1, 2), slopes.V])
    spread = noise + _times(_times(noise, curvature + curvature.swapaxes(1, 2)), noise)
    means = _times(noise, joined([onward(of_means.c)], [of_means.d]))[:, :, 0]
    with_state = _times(noise[:, :n], joined([onward(slopes.F)], [slopes.H])[:, :, :n])
    cross = _times(onward(rows.transition.F)[:, :n, :n], cov[:, :n, :n]) + with_state
    parts = (
        cross[:-1],
        means[:-1, :n],
        spread[:-1, :n, :n],
        means[:, size:],
        spread[:, size:, size:],
    )
    return (*(nan_where_failed(part, code) for part in parts), code)


def _spread_like(array: Array | None, like: Array | None) -> Array:
    """Broadcast over the rows and the paths."""
    assert array is not None and like is not None
    return jnp.broadcast_to(array, (len(like), *array.shape[1:3], like.shape[-1]))


def _noises(options: Options, model: Model, record: Record) -> tuple[tuple[Array, ...], Array]:
    *parts, code = run_tiles(_noises_of_tile, model, gather_data(model, record), options)
    return (*parts, code == NONE), code
