"""Fit plants of several orders by their likelihood, and weigh them by Schwarz's criterion."""

import numpy as np

from jaxfuse._identify.refusals import parameter_count
from jaxfuse._identify.scoring import climb
from jaxfuse._identify.starts import Starts
from jaxfuse._identify.surface import Candidate, Surface

LOOKAHEAD = 2  # The orders tried past the best. One is too few, since a resonance takes two states.
WIDER = 10.0  # The factor by which the spread of the first state is tried wider.
OVERCONFIDENT = 4.0  # A start's noises are scaled up if its squared innovations average this.
WORTHWHILE = 3.0  # The log-likelihood that a wider spread must gain.
FEWEST_RUNS = 4  # From which the first state's prior may be fitted.


class Orders:
    """The best plant found so far of each order."""

    def __init__(self, surface: Surface, starts: Starts) -> None:
        self.surface, self.starts = surface, starts
        self.best: dict[int, Candidate] = {}
        self._ranked: dict[int, list[Candidate]] = {}

    def bic(self, point: Candidate) -> float:
        plant, runs = point.plant, self.surface.runs
        count, n = parameter_count(runs, plant.order, plant.feedthrough), plant.order
        # A launch is learned from one first state a run, however long the runs are.
        launch = plant.launched * n * (n + 3) / 2 * max(np.log(len(runs.values)), 2)
        return float(count * np.log(self.surface.counts.max()) + launch - 2 * point.value)

    def ranked(self, order: int) -> list[Candidate]:
        """The subspace estimates of this order, the likeliest first."""
        if order not in self._ranked:
            points = map(self.surface.at, self.starts.plants(order))
            self._ranked[order] = sorted(
                map(self._with_enough_noise, points), key=lambda point: -point.value
            )
        return self._ranked[order]

    def _with_enough_noise(self, point: Candidate) -> Candidate:
        """A subspace estimate's noises leave out its own errors, which may be far larger."""
        plant, noises = point.plant, point.plant.free_noises()
        squares = 1 + (plant.matrix * point.slope)[noises].sum() / self.surface.counts.sum()
        if squares < OVERCONFIDENT:
            return point
        matrix = np.where(noises, np.sqrt(squares), 1) * plant.matrix
        return max(point, self.surface.at(plant._replace(matrix=matrix)), key=lambda at: at.value)

    def fit(self, order: int, tries: int = 1) -> Candidate:
        """Climb from the likeliest few estimates."""
        for start in self.ranked(order)[order in self.best : tries]:
            start = self.with_spread(start)
            top = self.settle_launch(climb(self.surface, start, start.plant.free()))
            if order not in self.best or self.bic(top) < self.bic(self.best[order]):
                self.best[order] = top
        return self.best[order]

    def with_spread(self, point: Candidate) -> Candidate:
        """Widen the first state's prior while that pays, as it does for runs that start far out.

        A stable plant with no inputs keeps its stationary prior unless that is clearly worse.
        """
        plant, at = point.plant, self.surface.at
        spread = plant.spread
        if plant.stable and not self.surface.runs.inputs.size:
            point = at(plant._replace(spread=0 * spread))
        while True:
            spread = WIDER * spread
            if not (wider := at(plant._replace(spread=spread))).value > point.value + WORTHWHILE:
                return point
            point = wider

    def settle_launch(self, top: Candidate) -> Candidate:
        """Fit the first state's prior too, if that scores better, as when all runs start at rest.

        Needless states could otherwise raise the likelihood, by making up for a wrong prior.
        """
        if len(self.surface.runs.values) < FEWEST_RUNS or not np.isfinite(top.value):
            return top
        plant = top.plant.with_launch()
        point = climb(self.surface, self.surface.at(plant), plant.free_launch())
        if point.value < top.value + WORTHWHILE + plant.order:
            return top
        return min(top, climb(self.surface, point, plant.free()), key=self.bic)

    def settle_feedthrough(self, top: Candidate, wanted: bool | None) -> Candidate:
        """Refit with Du = 0, unless it is `wanted`. With None, keep whichever scores better."""
        if wanted or not self.surface.runs.inputs.size:
            return top
        plant = top.plant.without_feedthrough()
        without = climb(self.surface, self.surface.at(plant), plant.free())
        return min(top, without, key=self.bic) if wanted is None else without

    def settle_noises(self, top: Candidate) -> Candidate:
        """Prefer sensors with independent noises, if they fit as well. That lowers the variance.

        With one channel that saves no parameter, but R must still be positive. That restriction is
        counted as one.
        """
        n, m = top.plant.order, len(top.plant.own)
        if top.plant.continuous:
            return top
        plant = top.plant.with_independent_noises()
        other = climb(self.surface, self.surface.at(plant), plant.free())
        rank = min(n, m)  # Of the Q that is needed.
        saved = max(n * (m - rank) + m * (m - 1) // 2 + rank * (rank - 1) // 2, 1)
        lost = top.value - other.value
        return other if 2 * lost < saved * np.log(self.surface.counts.max()) else top

    def choose(self, highest: int) -> int:
        """Walk down and up from the order whose subspace estimate scores best."""
        first = range(1, min(highest, self.surface.room) + 1)
        best = min(first, key=lambda order: self.bic(self.ranked(order)[0]))
        while True:
            near = sorted(range(1, highest + 1), key=lambda order: abs(order - best))
            left = [n for n in near if abs(n - best) <= LOOKAHEAD and n not in self.best]
            if not left:
                return best
            self.fit(left[0])
            best = min(self.best, key=lambda order: self.bic(self.best[order]))
