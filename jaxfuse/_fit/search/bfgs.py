"""BFGS with a backtracking line search, one evaluation at a time. `fit` and `identify` share it.

It starts from a *metric*: a matrix whose columns are steps along which the Hessian is about the
identity, so that units play no part. It is not SciPy's or optimistix's, because a step may lead to
an invalid model, where there is no loss, and must then be shortened.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfuse._base.types import HostOrDevice
from jaxfuse._fit.search.backend import Backend
from jaxfuse._fit.search.state import Flags, Iterate, Point, Scalar, Square, Vector

STRIDE = 3.0  # The longest step in a bounded parameter, whose free number is a logarithm.
BACKTRACKS = 25  # How often a step is shortened before it is given up.
POOR_METRIC = 5  # A step that was shortened this often shows that the metric needs renewing.
DECREASE, FLATTENING = 1e-4, 0.9  # The usual constants of the two Wolfe conditions.


class Limits(NamedTuple):
    noise: Scalar | float  # A change of the loss below this may be rounding.
    gain: Scalar | float  # The descent is over when a step expects to gain less than this,
    steps: Scalar | int  # or after this many.


class BFGS(NamedTuple):
    """Call `begin`, and then `advance` with the loss at each `trial`, until it is `over`."""

    on: Backend
    bounded: Flags

    def begin(self, point: Point, metric: Float[HostOrDevice, "size axes"]) -> Iterate:
        inverse, zero = np.eye(metric.shape[1], dtype=metric.dtype), np.zeros((), np.int32)
        move = self._capped(metric, -self.on.matmul(point.gradient, metric))
        return Iterate(point, metric, inverse, move, zero, zero, np.zeros((), bool))

    def trial(self, run: Iterate) -> Vector:
        return run.point.free + self.on.matmul(run.metric, run.move)

    def advance(self, run: Iterate, seen: Point, limits: Limits) -> Iterate:
        xp, dot, valid = self.on.xp, self.on.matmul, seen.valid
        old, new = dot(run.point.gradient, run.metric), dot(seen.gradient, run.metric)
        before, after = dot(old, run.move), dot(new, run.move)  # The slopes along the step.
        change = seen.value - run.point.value
        decreased = (change <= DECREASE * before) & (change < 0)
        # Where rounding hides the change in the loss, the slopes still show it.
        flattened = (change <= limits.noise) & (abs(after) <= -FLATTENING * before)

        def accept() -> Iterate:
            inverse = self._updated(run.inverse, run.move, new - old)
            steep = (after < FLATTENING * before) & (run.backtracks == 0)
            move = self._capped(run.metric, xp.where(steep, 4 * run.move, -dot(inverse, new)))
            goes_on = (steep | (after > before)) & (-dot(new, move) / 2 > limits.gain)
            goes_on &= (run.backtracks < POOR_METRIC) & (run.steps + 1 < limits.steps)
            return Iterate(
                seen, run.metric, inverse, move, run.steps + 1, 0 * run.backtracks, ~goes_on
            )

        def backtrack() -> Iterate:
            vertex = xp.clip(-before / (2 * (change - before)), 0.1, 0.5)  # Of the parabola.
            move = run.move * xp.where(valid & (vertex > 0), vertex, 0.3)
            over = (run.backtracks >= BACKTRACKS) | (valid & (-before <= limits.noise / 100))
            return run._replace(move=move, backtracks=run.backtracks + 1, over=over)

        return self.on.cond(valid & (decreased | flattened), accept, backtrack)

    def _capped(
        self, metric: Float[HostOrDevice, "size axes"], move: Float[HostOrDevice, " axes"]
    ) -> Float[HostOrDevice, " axes"]:
        longest = self.on.xp.where(self.bounded, abs(self.on.matmul(metric, move)), 0).max()
        return move * (STRIDE / self.on.xp.maximum(longest, STRIDE))

    def _updated(self, inverse: Square, s: Vector, y: Vector) -> Square:
        """The inverse Hessian after a step s that changed the gradient by y."""
        dot = self.on.matmul
        curvature, image = dot(y, s), dot(inverse, y)
        step = s / curvature
        half = self.on.xp.outer(step, step * (curvature + dot(y, image)) / 2 - image)
        return self.on.xp.where(curvature > 0, inverse + half + half.T, inverse)
