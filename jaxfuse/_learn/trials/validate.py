"""Hide stretches like a record's real gaps, fill them, and learn from the errors."""

import numpy as np

from jaxfuse._fit.progress import report_stage
from jaxfuse._learn.model.calibration import LEVELS, Calibration
from jaxfuse._learn.model.lesson import Habit, Lesson
from jaxfuse._learn.model.profile import fit_waves
from jaxfuse._learn.model.regression import FEWEST_READINGS
from jaxfuse._learn.model.residuals import make_mesh, make_track
from jaxfuse._learn.model.train import Trained, about_profile
from jaxfuse._learn.output import restore
from jaxfuse._learn.output.clues import usual_roughness
from jaxfuse._learn.output.infer import (
    Inferred,
    completed,
    infer_on,
    models_of,
    step_in,
    with_network,
)
from jaxfuse._learn.output.network import fit_network
from jaxfuse._learn.table.sheet import Sheet, densest_run
from jaxfuse._learn.trials.judge import Hindsight, judged

_TRIALS = 6  # Each hides one part in so many. More would make the real gaps' work too hard.
_MOST_ROWS, _FEWEST_TO_TEST = 2**15, 12
_USUAL_GAPS = np.array([1, 2, 3, 6, 12, 24, 48])  # In steps, for a record that has few of its own.
# Akaike's argument gives 1 for single readings. A long gap leans on the slow factors, for which a
# record holds far less evidence.
_FLATTERY = 3.0
_WHITE = 1.7  # The changes of white noise have twice its variance.


def validate(lesson: Lesson, sheet: Sheet, trained: Trained, longest: float = np.inf) -> Lesson:
    """The lesson with each column's calibration and score, for gaps up to the offset `longest`."""
    window = densest_run((~np.isnan(sheet.values)).sum(1), _MOST_ROWS)
    start, step = sheet.offsets[0], step_in(lesson, sheet)
    whole, sheet = sheet, sheet.part(window.start, window.stop)
    mesh, habits = make_mesh(sheet, step, lesson.zone, sheet.offsets), []
    for place, habit in enumerate(lesson.habits):
        track = make_track(sheet, place, mesh, habit.profile)
        roughness, residuals = usual_roughness(track, mesh), restore.read_residuals(track, mesh)[1]
        # Where the residuals are all but white, no day is more alike than another.
        white = len(residuals) < 2 or roughness > _WHITE * residuals.var()
        tried = Calibration((0.0, 0.0, float(not white)), roughness)
        habits.append(habit._replace(calibration=tried))
    found: list[list[Hindsight]] = [[] for _ in habits]
    networks: list[np.ndarray] = []
    cells, models = np.round((sheet.offsets - start) / step).astype(int), models_of(lesson)
    for trial, hidden in enumerate(_hidden_sets(sheet, step, longest) if models else ()):
        report_stage(f"filling hidden stretches, trial {trial + 1} of {_TRIALS}")
        if not hidden.any():
            continue
        blind = [
            _forgetting(habit, trained, place, cells[hidden[:, place]], lesson.step)
            for place, habit in enumerate(habits)
        ]
        columns = infer_on(
            mesh, lesson._replace(habits=tuple(blind)), sheet.without(hidden), models
        )
        if len(lesson.clusters) > 1:
            networks.append(fit_network(mesh, *completed(columns)))
            columns = with_network(columns, networks[-1].tolist())
        for place, column in enumerate(columns):
            if hidden[:, place].any() and column.habit.profile.size:
                found[place].append(_evidence(column, sheet, place, hidden[:, place]))
    optimism = _optimism(lesson, sheet) * trained.optimism
    habits = list(map(judged, habits, found, optimism))
    for place, habit in enumerate(habits):
        if any(habit.calibration.shares[3:]):
            network = tuple(np.mean([weights[place] for weights in networks], 0).tolist())
            habit = habit._replace(calibration=habit.calibration._replace(network=network))
        habits[place] = _unless_scant(habit, whole.offsets, ~np.isnan(whole.values[:, place]))
    return lesson._replace(habits=tuple(habits))


def _unless_scant(habit: Habit, offsets: np.ndarray, read: np.ndarray) -> Habit:
    """The habit, with no score if its readings are too few, or too close together, to test it."""
    from scipy.special import stdtrit

    if read.sum() < FEWEST_READINGS and np.ptp(offsets[read]) < np.ptp(offsets) / 4:
        # A short run shows little of how far a column roams, so its band is that of Student's t.
        wide = np.maximum(
            stdtrit(1 + read.sum() // 12, (1 + LEVELS) / 2), habit.calibration.quantiles
        )
        calibration = Calibration(habit.calibration.shares[:2], quantiles=tuple(wide.tolist()))
        return habit._replace(calibration=calibration, score=None)
    return habit._replace(score=None) if read.sum() < _FEWEST_TO_TEST else habit


def _optimism(lesson: Lesson, sheet: Sheet) -> np.ndarray:
    """For each column, the errors in real gaps over those in stretches that its model has seen."""
    ratios = np.ones(len(lesson.habits))
    for places, factors, _ in lesson.clusters:
        readings = np.count_nonzero(~np.isnan(sheet.values[:, places])) / len(places)
        ratios[list(places)] = 1 + _FLATTERY * len(factors) / max(readings, 10 * len(factors), 1)
    return ratios


def _outages(sheet: Sheet, step: float, longest: float) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each column, the lengths of its gaps, and which columns share each of them."""
    gaps = [sheet.gaps(place) for place in range(len(sheet.names))]
    most, outages = min(np.ptp(sheet.offsets) / 8, longest), []
    for place, (starts, ends) in enumerate(gaps):
        shared = np.zeros((len(starts), len(gaps)), bool)
        for other, (since, until) in enumerate(gaps):
            near = np.searchsorted(since, starts + step, "right") - 1
            shared[:, other] = np.append(until, -np.inf)[near] >= ends - step
        lengths = ends - starts - (0 if sheet.kinds[place] == "increment" else step)
        lengths, shared = (x[lengths <= longest] for x in (lengths, shared))
        if len(lengths) < len(_USUAL_GAPS):
            usual = _USUAL_GAPS[:: 2 if len(lengths) else 1] * step
            alone = np.tile(np.arange(len(gaps)) == place, (len(usual), 1))
            lengths, shared = np.append(lengths, usual), np.vstack([shared, alone])
        outages.append((np.maximum(np.minimum(lengths, most), step), shared))
    return outages


def _hidden_sets(sheet: Sheet, step: float, longest: float) -> list[np.ndarray]:
    """The readings that each trial hides. The ends of a column stay.

    Copies of the real gaps are laid end to end and dealt to the trials in turn, so that a reading
    is hidden about once. A gap that columns share is followed by room for the others' copies of it.
    """
    offsets, read, outages = sheet.offsets, ~np.isnan(sheet.values), _outages(sheet, step, longest)
    generator = np.random.default_rng(0)
    changes = np.zeros((_TRIALS, len(offsets) + 1, read.shape[1]), int)
    for lengths, shared in outages:
        rooms = lengths * shared.sum(1)
        picked = _shuffles(len(rooms), int(np.ptp(offsets) / rooms.sum()) + 2, generator)
        starts = offsets[0] + np.cumsum(rooms[picked]) - rooms[picked] - step / 2
        starts += generator.random(len(picked)) * (rooms - lengths)[picked]
        trial = _shuffles(_TRIALS, len(picked) // _TRIALS + 1, generator)[: len(picked)]
        for edges, sign in ((starts, 1), (starts + lengths[picked], -1)):
            np.add.at(changes, (trial, np.searchsorted(offsets, edges)), sign * shared[picked])
    rank = read.cumsum(0)
    sets = (changes.cumsum(1)[:, :-1] > 0) & read & (rank > 1) & (rank < rank[-1:]) & ~sheet.resets
    for place, (lengths, _) in enumerate(outages):
        rows, widest = np.flatnonzero(read[:, place]), lengths.max() + 1.01 * step
        for hidden in sets:
            hidden[rows, place] = _parted(offsets[rows], hidden[rows, place], widest)
    return list(sets)


def _shuffles(count: int, repeats: int, generator: np.random.Generator) -> np.ndarray:
    return generator.permuted(np.tile(np.arange(count), (repeats, 1)), axis=1).ravel()


def _parted(times: np.ndarray, hidden: np.ndarray, longest: float) -> np.ndarray:
    """Show a reading again wherever stretches have merged into a gap longer than `longest`."""
    shown = np.flatnonzero(~hidden)
    for k in np.flatnonzero((np.diff(times[shown]) > longest) & (np.diff(shown) > 1)):
        row, end = shown[k : k + 2]
        while row < end and times[end] - times[row] > longest:
            row = max(np.searchsorted(times, times[row] + longest, "right") - 1, row + 1)
            hidden[row] = False
    return hidden


def _forgetting(
    habit: Habit, trained: Trained, place: int, cells: np.ndarray, step: float
) -> Habit:
    """The habit with its profile fitted again without some cells, which would flatter it."""
    lattice, profile = trained.lattices[place], habit.profile
    if not profile.waves or len(lattice.guess) > 8 * _MOST_ROWS:
        return habit
    values = lattice.guess.copy()
    values[cells.clip(0, len(values) - 1)] = np.nan
    guess = about_profile(lattice._replace(values=values, span=np.full(len(values), -1)), profile)
    known = max(float(np.mean(~np.isnan(lattice.values + values))), 0.05)
    level, waves = fit_waves(guess, lattice.clock, step, trained.periods[place], known)
    return habit._replace(profile=profile._replace(level=level, waves=waves))


def _evidence(column: Inferred, sheet: Sheet, place: int, hidden: np.ndarray) -> Hindsight:
    mesh, track = column.mesh, column.track
    read, candidates = np.flatnonzero(~np.isnan(sheet.values[:, place])), column.candidates()
    at, truth, gone = mesh.places[read], sheet.values[read, place], hidden[read]
    filled = restore.as_read(candidates, track, column.rising)[:, at]
    spread = column.spread()[at]
    if track.kind == "increment":  # A reading may cover several steps of the mesh.
        before, running = mesh.places[read - 1], candidates.cumsum(1)
        filled, spread = running[:, at] - running[:, before], spread * (at - before)
    misses = filled - truth[None]
    misses = np.diff(misses)[:, gone[1:] | gone[:-1]] if track.kind == "total" else misses[:, gone]
    opens, clues = gone & ~np.roll(gone, 1), column.clues(candidates[0])[at].T
    resting = ~np.isnan(column.rests[at]) & (track.kind != "total")
    parts = (x[..., gone] for x in (read, opens, truth, filled, spread, clues, resting))
    return Hindsight(*[*parts, misses])
