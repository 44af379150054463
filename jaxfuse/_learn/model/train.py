"""Learn the profiles and the model of a sheet, by stochastic expectation-maximisation.

The readings are laid on an even lattice. Each round fits the profiles and the blocks' weights to
the record as last completed, and then draws the gaps anew from the posterior.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxfuse._fit.progress import report_stage
from jaxfuse._learn.model import profile as shapes
from jaxfuse._learn.model.blocks import Cluster, Factor, Process, blocks_for
from jaxfuse._learn.model.circulant import Holes, mean_and_draw
from jaxfuse._learn.model.profile import DAY, FEWEST_REPEATS, WEEK, YEAR, Lattice, Profile, bridged
from jaxfuse._learn.model.regression import fit_drivers
from jaxfuse._learn.model.response import effect_at
from jaxfuse._learn.model.whittle import NOISE_FLOOR, Mixture
from jaxfuse._learn.table.sheet import Sheet, densest_run
from jaxfuse._record.rises import rises_on_grid, samples_on_grid

MOST_COLUMNS = 8  # In one cluster. The smoother's work grows with the cube of this.
LEARNED_CELLS = 2**17  # The weights are fitted to at most this many steps times columns.
_STATES_A_COLUMN, _MORE_STATES, _MOST_STATES = 12, 24, 96
_SPARSE = 4  # A column is sparse beside one with this many times its readings.
_LEAST_GAIN = 0.5  # In log-likelihood, that each number of a factor must earn.
_LEVEL_VARIANCE = 0.25  # Of a block that all but stands still, and frees a later table's level.


class Trained(NamedTuple):
    profiles: list[Profile]
    clusters: list[Cluster]
    lattices: list[Lattice]
    periods: list[list[float]]  # For each column.
    optimism: list[float]  # For each column, how far its inputs' weights flatter the errors.


def lattice_step(sheet: Sheet) -> float:
    """The usual step, as an offset. Where steps vary, as months do, it is the mean of the usual."""
    steps, usual = np.diff(sheet.offsets), sheet.usual_step
    if not usual > 0:
        return sheet.length("h")
    if np.mean(np.abs(steps - usual) < 1e-6 * usual) < 0.7:
        usual = float(steps[np.abs(steps - usual) <= usual / 4].mean())
    # Readings in short bursts must not make the lattice much longer than the table.
    most = np.clip(20 * len(steps), 20_000, max(2**21, 2 * len(steps)))
    return usual * float(np.ceil(np.ptp(sheet.offsets) / usual / most))


def train(sheet: Sheet, step: float, periods: Sequence[float]) -> Trained:
    """`step` is an offset, and `periods` are the user's own, by the clock."""
    seconds, profiles, lattices, own = step * (sheet.tick or 1.0), [], [], []
    optimism, alone = [1.0] * len(sheet.kinds), len(sheet.kinds) == 1
    for place, kind in enumerate(sheet.kinds):
        warp = shapes.choose_warp(sheet.values[:, place], alone) if kind == "sample" else None
        profile = Profile(0.0, (), 0.0, None, warp)
        lattice = _lay_out(sheet, place, step, profile)
        own.append(_supported(lattice, seconds, periods, sheet.tick is not None))
        # Amounts that differ by no more than the rounding of the readings are constant.
        largest = np.nanmax(np.abs(profile.warped(sheet.values[:, place])))
        if np.ptp(lattice.guess) > (0 if kind == "sample" else 1e-14 * largest):
            profile = _refit(profile._replace(size=1.0), lattice, seconds, own[-1])
            if sheet.inputs.names:
                profile, optimism[place] = fit_drivers(sheet, place, step, lattice, profile)
            if profile.drivers:
                lattice = _lay_out(sheet, place, step, profile)
                profile = _refit(profile, lattice, seconds, own[-1])
            lattice = lattice._replace(guess=about_profile(lattice, profile))
        else:
            profile = profile._replace(level=float(np.median(lattice.guess)))
        profiles.append(profile)
        lattices.append(lattice)
    trained = Trained(profiles, [], lattices, own, optimism)
    _start_sparse_columns(trained, seconds)
    for places in _cluster(trained):
        summed = [sheet.kinds[place] != "sample" for place in places]
        trained.clusters.append(_train_cluster(trained, places, summed, seconds, periods))
    return trained


def _lay_out(sheet: Sheet, place: int, step: float, profile: Profile) -> Lattice:
    """The column in its warped units, less the effect of its inputs."""
    position = (sheet.offsets - sheet.offsets[0]) / step
    count, is_sample = round(position[-1]) + 1, sheet.kinds[place] == "sample"
    at = sheet.offsets[0] + step * np.arange(count)
    clock = sheet.clock(at - (0 if is_sample else step / 2))
    effect = effect_at(sheet, step, profile.drivers, at, clock)
    if is_sample:
        values = profile.warped(samples_on_grid(position, sheet.values[:, place], count)) - effect
        return Lattice(clock, values, np.full(count, -1), bridged(values))
    even, span = rises_on_grid(position, sheet.spans(place), count)
    return Lattice(clock, np.where(span < 0, even - effect, np.nan), span, bridged(even - effect))


def about_profile(lattice: Lattice, profile: Profile) -> np.ndarray:
    """The lattice with the profile's shape in its gaps, and the known sums kept."""
    offset = profile.offset(lattice.clock)
    guess, span = offset + bridged(lattice.values - offset), lattice.span + 1
    misfit = np.bincount(span, lattice.guess - guess) / np.maximum(np.bincount(span), 1)
    return guess + np.where(span > 0, misfit[span], 0)


def _supported(lattice: Lattice, step: float, given: Sequence[float], timed: bool) -> list[float]:
    """The periods that this column's readings resolve, and repeat often enough."""
    read = np.count_nonzero(~np.isnan(lattice.values)) + len(np.unique(lattice.span)) - 1
    length = len(lattice.values) * step
    repeats = {DAY: 2.9, WEEK: 2.9, YEAR: FEWEST_REPEATS} if timed else {}
    repeats |= dict.fromkeys(given, FEWEST_REPEATS)
    return sorted(
        period
        for period, fewest in repeats.items()
        if period >= 1.99 * step and length >= fewest * period and read >= 8
    )


def _refit(profile: Profile, lattice: Lattice, step: float, periods: Sequence[float]) -> Profile:
    known = max(np.mean(~np.isnan(lattice.values)), 0.05)
    level, waves = shapes.fit_waves(lattice.guess, lattice.clock, step, periods, float(known))
    profile = profile._replace(level=level, waves=waves)
    offset = profile.offset(lattice.clock)
    rhythm = None
    if periods:
        rhythm = shapes.fit_rhythm(lattice.values - offset, lattice.clock, step, periods[0])
    if rhythm and lattice.guess.min() > -0.2 * level and profile.warp is None:
        rhythm = shapes.with_week(rhythm, profile)
    size = max((lattice.guess - offset).std(), 1e-6 * lattice.guess.std())
    return profile._replace(size=float(size), rhythm=rhythm)


def _start_sparse_columns(trained: Trained, step: float) -> None:
    """Fill the gaps of a seldom read sample from a full column, which the rounds are slow to do."""
    lattices, profiles = trained.lattices, trained.profiles
    shares = np.array([np.mean(~np.isnan(lattice.values)) for lattice in lattices])
    for p, lattice in enumerate(lattices):
        rows = np.flatnonzero(~np.isnan(lattice.values))
        fuller = [lattices[k].guess for k in np.flatnonzero(shares > _SPARSE * shares[p])]
        fuller = [x - x[rows].mean() for x in fuller if len(rows) >= 8 and np.ptp(x[rows])]
        if not fuller or not profiles[p].size or (lattice.span >= 0).any():
            continue
        y = lattice.values[rows] - lattice.values[rows].mean()
        x = max(fuller, key=lambda x: abs(x[rows] @ y) / np.linalg.norm(x[rows]))
        line = x * (x[rows] @ y) / (x[rows] @ x[rows])
        if line[rows] @ y > (0.25 + 4 / len(rows)) * (y @ y):
            lattices[p] = lattice._replace(guess=line + bridged(lattice.values - line))
            profiles[p] = _refit(profiles[p], lattices[p], step, trained.periods[p])


def _cluster(trained: Trained) -> list[tuple[int, ...]]:
    """The columns that vary, in clusters whose changes are as closely correlated as may be."""
    places = [place for place, profile in enumerate(trained.profiles) if profile.size]
    if len(places) <= MOST_COLUMNS:
        return [tuple(places)] if places else []
    strays = [
        trained.lattices[p].guess - trained.profiles[p].offset(trained.lattices[p].clock)
        for p in places
    ]
    changes = np.array([x[3:] - x[:-3] if len(x) > 3 else x for x in strays])
    changes /= np.maximum(np.linalg.norm(changes, axis=1, keepdims=True), 1e-300)
    alike, groups = (changes @ changes.T) ** 2, [[k] for k in range(len(places))]
    while True:  # Average linkage, with a limit on the size.
        sizes = np.array([len(group) for group in groups])
        allowed = np.triu(sizes[:, None] + sizes <= MOST_COLUMNS, 1)
        if not allowed.any():
            return [tuple(places[k] for k in sorted(group)) for group in groups]
        closeness = np.where(allowed, alike / np.outer(sizes, sizes), -1)
        a, b = np.unravel_index(np.argmax(closeness), closeness.shape)
        alike[a] += alike[b]
        alike[:, a] += alike[:, b]
        alike = np.delete(np.delete(alike, b, 0), b, 1)
        groups[a] += groups.pop(b)


def _train_cluster(
    trained: Trained, places: Sequence[int], summed: list[bool], step: float, given: Sequence[float]
) -> Cluster:
    """Fit the weights of some columns. Their profiles and guesses in `trained` are updated."""
    from scipy.fft import next_fast_len

    profiles, lattices, periods = trained.profiles, trained.lattices, trained.periods
    read = sum(
        (~np.isnan(lattices[p].values) | (lattices[p].span >= 0)).astype(int) for p in places
    )
    window = densest_run(np.asarray(read), LEARNED_CELLS // max(len(places), 2))
    rows, m = window.stop - window.start, len(places)
    # Unknown rows close the circle, so that the record's end need not meet its start.
    circle = int(next_fast_len(rows + max(rows // 12, 8), real=True) or rows)

    def stacked(columns: Sequence[np.ndarray], beyond: float) -> np.ndarray:
        inside = np.stack([column[window] for column in columns], 1)
        return np.pad(inside, [(0, circle - rows), (0, 0)], constant_values=beyond)

    unknown = np.isnan(stacked([lattices[p].values for p in places], np.nan))
    holes = Holes(unknown, stacked([lattices[p].span for p in places], -1))
    every = sorted({period for p in places for period in periods[p] if period <= rows * step / 1.5})
    cycles = [period / step for k, period in enumerate(every) if k == 0 or period in given]
    mixture = Mixture(blocks_for(rows, cycles), summed, circle)
    missing = float(unknown[:rows].mean())
    # The less was read, the slower it settles, and the more so with covariances between columns.
    rounds, drawn = max(round((3 if m == 1 else 6) + 30 * missing**2), 4), None
    both = np.zeros((2, circle, m))
    for turn in range(rounds):
        report_stage(f"learning {m} of the columns, round {turn + 1} of {rounds}")
        for p in places if turn < 3 or turn % 3 == 2 else ():
            profiles[p] = _refit(profiles[p], lattices[p], step, periods[p])
        offset = stacked([profiles[p].offset(lattices[p].clock) for p in places], 0)
        scale = stacked([profiles[p].scale(lattices[p].clock) for p in places], 1)
        guess = stacked([lattices[p].guess for p in places], 0)[:rows]
        both[:, :rows] = (
            np.stack([guess, guess if drawn is None else drawn]) - offset[:rows]
        ) / scale[:rows]
        if drawn is None:
            both[:, rows:] = np.linspace(both[0, rows - 1], both[0, 0], circle - rows)
            if missing > 0.3:  # Straight lines would make the start far too smooth.
                shares = 1 - unknown[:rows].mean(0)
                if (
                    shares.max() > _SPARSE * shares.min()
                ):  # Keep what `_start_sparse_columns` found.
                    alike = both[0].T @ both[0] / circle + 0.02 * np.eye(m)
                    mixture.roots = np.linalg.cholesky(alike) @ mixture.roots
                    mixture.noise /= 20
                both = mean_and_draw(holes, mixture.spectrum(), both, scale, rounds)
        mixture.observe(both[1], 0.5 if turn >= rounds - 2 else 0.0)
        mixture.improve(15 if turn else 30)
        if turn == rounds - 2:
            most = min(_MORE_STATES + _STATES_A_COLUMN * m, _MOST_STATES) - m
            mixture.prune(most, _LEAST_GAIN * (m + 1))
        if turn < rounds - 1:
            both = mean_and_draw(holes, mixture.spectrum(), both, scale, turn)
            guess, drawn = (offset + scale * both)[:, :rows]
            for column, p in enumerate(places):
                lattices[p].guess[window] = guess[:, column]

    variances = Cluster(tuple(places), tuple(mixture.factors()), mixture.noise).variances
    still = Process("decay", 16.0 * max(rows, 100))
    levels = [Factor(still, row) for row in np.diag(np.sqrt(_LEVEL_VARIANCE * variances))]
    noise = np.maximum(mixture.noise, NOISE_FLOOR * (1 + _LEVEL_VARIANCE) * variances)
    return Cluster(tuple(places), (*mixture.factors(), *levels), noise)
