"""The smoothed noises ε = (w, v) of each row, from what the two passes hold at it and at the next.

Take out of ε what the row's own readings reveal: ε = gain'(value - H s) + rest. The rest meets the
later rows only through the step's noise, with which it has the covariance B. So it has the mean B'r
and the covariance rest - B'N B, for Bryson and Frazier's r and N of the next row.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxfuse._base import linalg as la
from jaxfuse._base.faults import first_cause
from jaxfuse._base.linalg import Matrix, Vector
from jaxfuse._engine.problem import Layout
from jaxfuse._engine.scan.kalman.backward import Information, fuse_sides, pull_back
from jaxfuse._engine.scan.kalman.diffuse import substitute
from jaxfuse._engine.scan.kalman.update import Belief, in_first_column
from jaxfuse._engine.scan.passes import Forward, Kept, keep_for_backward, run_backward, run_forward
from jaxfuse._engine.scan.paths import Fields
from jaxfuse._engine.scan.rows import Rows, with_transitions
from jaxfuse._engine.scan.step import ScalarReadings, masked, move_of, standing_still
from jaxfuse._engine.scan.tile import Setting, make_tile


class _Held(NamedTuple):
    """What the backward pass reports of a row. `later` and `readings` are about s - `centre`."""

    filtered: Belief
    centre: Vector
    later: Information
    readings: ScalarReadings

    def centred(self, belief: Belief) -> Belief:
        return belief._replace(mean=belief.mean - in_first_column(self.centre, belief.mean))

    def smoothed(self) -> Belief:
        mean, cov = fuse_sides(self.centred(self.filtered), self.later)[0]
        return Belief(mean + in_first_column(self.centre, mean), cov)

    def adjoint(self, predicted: Belief) -> tuple[Matrix, Matrix]:
        """r and N: what this row and the later ones say about the predicted mean."""
        mean, cov = self.centred(predicted)
        blur = standing_still(cov)._replace(W=cov)
        N, g, _ = pull_back(self.later, blur, self.readings, 0 * self.later.E)
        return in_first_column(g, mean) - la.matmul(N, mean), N


def smooth_noises(setting: Setting) -> Fields:
    tile, layout = make_tile(setting), setting.job.layout
    n, size, count = layout.states, layout.size, len(tile.rows.moves)
    forward = run_forward(tile, lambda taken: (keep_for_backward(taken), taken.predicted))
    kept, predicted = forward.kept
    filtered = cast("Forward[Kept]", forward)._replace(kept=kept)
    held, code = run_backward(tile, filtered, lambda *row: _Held(*row[:-1]))
    adjoints = jax.vmap(_Held.adjoint)(held, forward.folded.grid.unfold(predicted))
    rows = with_transitions(tile.rows, tile.table, layout)
    rows = jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape[1:])), rows)

    def of_row(held: _Held, row: Rows, ahead: Rows, adjoint: tuple[Matrix, Matrix]) -> Fields:
        r, N = (jnp.where(ahead.moves[None, None], x, 0) for x in adjoint)  # None follows the last.
        joint = _with_noises(held, row, ahead, r, N, layout)
        mean, cov = joint if forward.unknowns is None else substitute(joint, forward.unknowns)
        x, w, v = slice(n), slice(size, size + n), slice(2 * size, None)
        F = move_of(ahead._replace(before=None)).F
        found = {"cross_cov": la.matmul(F[x, x], cov[x, x]) + cov[w, x]}
        found |= {"state_noise": mean[w], "state_noise_cov": cov[w, w]}
        return found | {"output_noise": mean[v], "output_noise_cov": cov[v, v]}

    following = jax.tree.map(lambda x: jnp.roll(x, -1, 0), (rows, adjoints))
    found = jax.vmap(of_row)(held, rows, *following)
    found = {name: x if name.startswith("output") else x[:-1] for name, x in found.items()}
    return found | {"fault": first_cause(forward.fault, code)}


def _with_noises(
    held: _Held, row: Rows, ahead: Rows, r: Matrix, N: Matrix, layout: Layout
) -> Belief:
    """The smoothed (s, w, v) of a row. v includes the error of each reading that was taken."""
    size, used, (state, cov) = layout.size, row.look.used, held.smoothed()
    H, value, V, _ = masked(row.look)
    S = jnp.zeros_like(la.transpose(H)) if ahead.before is None else ahead.before.sensor.S
    assert S is not None
    of_v = jnp.where(used[:, None] & used[None], V, row.look.sensor.V)
    noise = _blocks(move_of(ahead._replace(before=None)).W, S, of_v)
    shared = jnp.where(used[:, None], noise[size:], 0)
    variance, (H, value, shared) = la.eliminate(V, H, value[:, None], shared)
    gain = la.transpose(la.divide(shared, variance[:, None], variance[:, None] > 0))
    rest, J = noise - la.matmul(gain, shared), la.matmul(gain, H)
    if row.meters is not None:
        # A total's new baseline is no reading of s: it sets the accumulator to minus its error.
        places = np.zeros((len(noise), size))
        places[size + np.array(layout.summed), np.arange(layout.states, size)] = 1
        restart = jnp.pad(row.meters.restart, [(layout.states, 0), (0, 0)])
        J = J + jnp.where(restart[None], la.lift(places, J), 0)
    B = rest[:, :size]
    mean = la.matmul(B, r) + in_first_column(la.matvec(gain, value[:, 0]), r) - la.matmul(J, state)
    moved = la.matmul(N, la.matmul(move_of(ahead).F, held.filtered.cov))
    apart = _blocks(cov, -la.transpose(la.matmul(B, moved)), rest - la.sandwich(B, N))
    T = la.eye_like(apart) - jnp.pad(J, [(size, 0), (0, len(J)), (0, 0)])
    return Belief(la.join([state, mean], 0), la.symmetrise(la.sandwich(T, apart)))


def _blocks(first: Matrix, cross: Matrix, second: Matrix) -> Matrix:
    return la.join([la.join([first, cross], 1), la.join([la.transpose(cross), second], 1)], 0)
