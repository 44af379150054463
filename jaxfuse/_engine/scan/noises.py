"""The smoothed noises, and the covariance of the state between neighbouring rows.

No pass is added for them. If a row's noises ε = (w, v) have covariance Σ and its equations multiply
the state by Θ = (F; H), Fisher's identity gives their smoothed moments from the slopes of the
log-likelihood L in that row's own equations:

    E ε = Σ ∂L/∂(offsets),    E ε x' = Σ ∂L/∂Θ,    E ε ε' = Σ + 2 Σ (∂L/∂Σ) Σ.

Covariances do not depend on the readings. So the last two are taken with all the readings and
offsets at zero, where the means vanish and nothing has to be subtracted.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfuse._base import linalg as la
from jaxfuse._engine.scan.kalman.update import Belief
from jaxfuse._engine.scan.passes import run_both, run_forward
from jaxfuse._engine.scan.paths import Fields
from jaxfuse._engine.scan.rows import Look, preceding, with_transitions
from jaxfuse._engine.scan.tile import Setting, Tile, make_tile


class _Nudge(NamedTuple):
    """Changes to each row's readings and to the step into it, shaped `(rows, a, b, lanes)`."""

    F: Array | None = None
    c: Array | None = None
    W: Array | None = None
    H: Array | None = None
    d: Array | None = None
    V: Array | None = None
    S: Array | None = None


def _nudged(tile: Tile, nudge: _Nudge) -> Tile:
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

    rows, step = tile.rows, tile.rows.transition
    assert step is not None
    step = step._replace(F=plus(step.F, nudge.F), W=plus(step.W, nudge.W), G=plus(step.G, nudge.c))
    before = rows.before and seen(rows.before, preceding(nudge))
    return tile._replace(
        rows=rows._replace(transition=step, look=seen(rows.look, nudge), before=before)
    )


def _centred(tile: Tile) -> Tile:
    """The rows with every reading, input and offset at zero."""

    def silent(look: Look) -> Look:
        return look._replace(value=0 * look.value, inputs=0 * look.inputs)

    rows, (mean, cov) = tile.rows, tile.start
    rows = rows._replace(
        look=silent(rows.look),
        before=rows.before and silent(rows.before),
        inputs=0 * rows.inputs,
        change=None if rows.change is None else 0 * rows.change,
        meters=rows.meters and rows.meters._replace(rise=0 * rows.meters.rise),
    )
    return tile._replace(rows=rows, start=Belief(mean.at[:, 0].set(0), cov))


def _slopes(tile: Tile, **shapes: tuple[int, int]) -> _Nudge:
    """The log-likelihood's slopes in the parts that are named, for each row and path."""
    rows, mean = len(tile.rows.moves), tile.start.mean
    zeros = {
        name: jnp.zeros((rows, *ab, mean.shape[-1]), mean.dtype) for name, ab in shapes.items()
    }

    def log_likelihood(nudge: _Nudge) -> Array:
        return run_forward(_nudged(tile, nudge), lambda _: None).log_likelihood.sum()

    return jax.grad(log_likelihood)(_Nudge(**zeros))


def _times(a: Array, b: Array) -> Array:
    return la.total(a[:, :, :, None] * b[:, None], 2)


def smooth_noises(setting: Setting) -> Fields:
    tile, layout = make_tile(setting), setting.job.layout
    n, size, m = layout.states, layout.size, len(layout.kinds)
    cov, _, code = run_both(tile, lambda belief, _: belief.cov[:n, :n])
    mean, first_cov = tile.start
    rows = with_transitions(tile.rows, tile.table, layout)
    start = Belief(mean, jnp.broadcast_to(first_cov, (size, size, mean.shape[-1])))
    tile = tile._replace(rows=rows, table=None, start=start)
    assert rows.transition is not None

    of_means = _slopes(tile, c=(size, 1), d=(m, 1))
    shapes = {"F": (size, size), "W": (size, size), "H": (m, size), "V": (m, m), "S": (size, m)}
    slopes = _slopes(_centred(tile), **shapes)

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
    means = _times(noise, joined([onward(of_means.c)], [of_means.d]))
    with_state = _times(noise[:, :n], joined([onward(slopes.F)], [slopes.H])[:, :, :n])
    cross = _times(onward(rows.transition.F)[:, :n, :n], cov) + with_state
    return {
        "fault": code,
        "cross_cov": cross[:-1],
        "state_noise": means[:-1, :n],
        "state_noise_cov": spread[:-1, :n, :n],
        "output_noise": means[:, size:],
        "output_noise_cov": spread[:, size:, size:],
    }


def _spread_like(array: Array | None, like: Array | None) -> Array:
    """Broadcast over the rows and the paths."""
    assert array is not None and like is not None
    return jnp.broadcast_to(array, (len(like), *array.shape[1:3], like.shape[-1]))
