"""A sheet that has been smoothed, and its answers with the table's own readings put back."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfuse._base.pickles import storable
from jaxfuse._learn.model.lesson import Lesson
from jaxfuse._learn.output.draws import drawn_paths
from jaxfuse._learn.output.infer import Answer, Inferred, answers, sums_between
from jaxfuse._learn.output.restarts import Gap, gaps_with_resets, restarted, restarted_path
from jaxfuse._learn.table.screening import WORDS, Reason, Screening
from jaxfuse._learn.table.sheet import Sheet

Edges = Float[np.ndarray, " edges"]  # The offsets of the output, after one more in front.


@storable
class Worked(NamedTuple):
    """A sheet as it was read, in the lesson's order, and its columns as screened and smoothed."""

    lesson: Lesson
    sheet: Sheet
    columns: list[Inferred]
    suspect: Bool[np.ndarray, "rows columns"]
    found: Int[np.ndarray, "rows columns"] | None = None  # An old pickle has none.
    drops: bool = False
    longest: float = math.inf  # The offset beyond which a gap is left empty.

    @property
    def reasons(self) -> Int[np.ndarray, "rows columns"]:
        return self.suspect * Reason.SPIKE if self.found is None else self.found

    @property
    def shown(self) -> Sheet:
        """The sheet with the readings that the output has."""
        return self.sheet.without(self.suspect & (self.reasons < Reason.JUMP) & self.drops)

    def answers(self, edges: Edges, level: float) -> list[Answer]:
        """Each column at the offsets `edges[1:]`. An increment runs from the edge before."""
        shown, final = self.shown, []
        found = answers(self.lesson, self.columns, self._within(edges), level)
        mesh = self.columns[0].mesh.offsets
        finest, rows = None, np.searchsorted(mesh, self._within(edges)[1:])
        for place, answer in enumerate(found):
            restarts, amounts = self._restarts(place), None
            if restarts or self._amends_amounts(place):
                finest = finest or answers(self.lesson, self.columns, np.r_[mesh[0], mesh], level)
                if restarts:
                    answer = Answer(*(x[rows] for x in restarted(restarts, finest[place], level)))
                else:
                    amounts = finest[place].filled
            parts, read = self._amended(place, shown, edges, np.array(answer[:3]), amounts)
            dropped = np.isin(edges[1:], shown.offsets[self.suspect[:, place]]) & self.drops
            own = self._wrapped(place, answer.mean) if shown.kinds[place] == "sample" else parts[0]
            rest = np.where(np.isnan(parts[0]), np.nan, [own, *answer[5:]])
            observed = (answer.observed & ~dropped | read) & ~np.isnan(parts[0])
            final.append(Answer._make((*parts, observed, *rest)))
        return final

    def everywhere(self, level: float) -> tuple[Float[np.ndarray, " rows"], list[Answer]]:
        """All the offsets of the mesh, and each column there."""
        at = self.columns[0].mesh.offsets
        return at, self.answers(np.append(at[0], at), level)

    def paths(self, edges: Edges, count: int, seed: int) -> Float[np.ndarray, "paths rows columns"]:
        """Whole paths at the offsets `edges[1:]`."""
        mesh, shown = self.columns[0].mesh.offsets, self.shown
        rows, generator = np.searchsorted(mesh, self._within(edges)), np.random.default_rng(seed)
        restarts = [self._restarts(place) for place in range(len(self.columns))]
        drawn = drawn_paths(self.lesson, self.columns, np.append(mesh[0], mesh), seed)
        paths = np.empty((count, len(edges) - 1, len(self.columns)))
        for path, finest in zip(paths, itertools.islice(drawn, count), strict=True):
            for place, own in enumerate(finest.T):
                if shown.kinds[place] == "increment":
                    at = sums_between(own, rows)
                else:
                    at = restarted_path(restarts[place], own, generator)[rows[1:]]
                amounts = own if self._amends_amounts(place) else None
                path[:, place] = self._amended(place, shown, edges, at[None], amounts)[0][0]
        return paths

    def _within(self, edges: Edges) -> Edges:
        """The mesh leaves out the rows with far stamps."""
        return edges.clip(*self.columns[0].mesh.offsets[[0, -1]])

    def _memory(self, place: int) -> Screening:
        return self.lesson.habits[place].screening or Screening()

    def _restarts(self, place: int) -> list[Gap]:
        return gaps_with_resets(self.columns[place], self.sheet, self.lesson.zone)

    def _amends_amounts(self, place: int) -> bool:
        return self.sheet.kinds[place] == "increment" and bool(self.reasons[:, place].any())

    def _wrapped(self, place: int, x: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"]:
        """An angle from zero or, if that is how it was read, from minus half a turn."""
        if not (turn := self._memory(place).turn):
            return x
        start = -turn / 2 * (self.sheet.values[~self.suspect[:, place], place] < 0).any()
        return start + (x - start) % turn

    def _amended(
        self,
        place: int,
        shown: Sheet,
        edges: Edges,
        parts: Float[np.ndarray, "parts rows"],
        amounts: Float[np.ndarray, " mesh"] | None,
    ) -> tuple[Float[np.ndarray, "parts rows"], Bool[np.ndarray, " rows"]]:
        """A fill and any edges of its band as the user gets them, and where a reading stands.

        `amounts` are an increment's in each step of the mesh.
        """
        offsets, values, at = shown.offsets, shown.values[:, place], edges[1:]
        if turn := self._memory(place).turn:
            widths = (parts - parts[0]).clip(-0.4999 * turn, 0.4999 * turn)
            parts = self._wrapped(place, parts[0]) + widths
        rows = np.searchsorted(offsets, at).clip(max=len(offsets) - 1)
        read = (offsets[rows] == at) & ~np.isnan(values[rows])
        if shown.kinds[place] == "increment":
            read &= (offsets[rows - 1] == edges[:-1]) & (rows > 0)
        if amounts is not None:
            cells = np.searchsorted(edges, offsets)
            shifts = np.bincount(cells, self._shifts(place, values, amounts), len(edges) + 1)[1:-1]
            parts = np.maximum(parts + shifts, np.minimum(parts.min(0), parts[0] + shifts))
        empty = self._within(at) != at
        if self.longest < math.inf:
            empty |= _in_long_gap(shown, place, edges, self.longest)
        return np.where(read, values[rows], np.where(empty, np.nan, parts)), read

    def _shifts(
        self, place: int, values: Float[np.ndarray, " rows"], amounts: Float[np.ndarray, " mesh"]
    ) -> Float[np.ndarray, " rows"]:
        """What turns an increment's estimates into the suspects that are kept.

        Where a stuck stretch is dropped with its catch-up, the estimates share out their sum.
        """
        rows = np.searchsorted(self.columns[place].mesh.offsets, self._within(self.sheet.offsets))
        estimates, reasons = sums_between(amounts, np.append(rows[0], rows)), self.reasons[:, place]
        shifts = np.where((reasons > 0) & ~np.isnan(values), values - estimates, 0)
        for last in np.flatnonzero((reasons == Reason.CATCH_UP) & self.drops):
            unknown = (reasons[:last] == Reason.STUCK) | np.isnan(self.sheet.values[:last, place])
            first = last - np.argmin(np.append(unknown[::-1], False))
            run = np.append(first + np.flatnonzero(reasons[first:last]), last)
            weights = np.maximum(estimates[run], 1e-300)
            shifts[run] = self.sheet.values[last, place] * weights / weights.sum() - estimates[run]
        return shifts

    def notes(self) -> list[str]:
        """What the user should know of each column: its suspects, its resets, that it wraps."""
        lines, sheet = [], self.sheet
        for place, name in enumerate(sheet.names):
            memory, reasons = self._memory(place), self.reasons[:, place]
            if memory.turn:
                lines.append(
                    f"{name!r} is taken to be an angle that wraps at {memory.turn:g}, and its band "
                    f"may pass the ends. If it is none, give angles={{{name!r}: None}}"
                )
            if gaps := len(self._restarts(place)):
                when = f"every {memory.cycle}" if memory.cycle else "at times that are not known"
                lines.append(
                    f"{name!r} has a reset in {gaps:,} of its gaps; it starts again {when}"
                )
            for reason in np.unique(reasons[reasons > 0]):
                rows = np.flatnonzero(reasons == reason)
                done = _DONE.get(reason) or ("filled over" if self.drops else "kept as read")
                if reason < Reason.JUMP and not self.drops and self.lesson.habits[place].screening:
                    done += ", and not used"
                lines.append(
                    f"{name!r} has {len(rows):,} suspect as {WORDS[reason]!r}, the first at "
                    f"{sheet.index_of(sheet.offsets[rows[:1]])[0]}: {done}"
                )
        return lines


def _in_long_gap(
    sheet: Sheet, place: int, edges: Edges, longest: float
) -> Bool[np.ndarray, " rows"]:
    """Whether each time, or any of an increment's step, lies where over `longest` is missing."""
    (starts, ends), summed = sheet.gaps(place), sheet.kinds[place] == "increment"
    read = sheet.offsets[~np.isnan(sheet.values[:, place])]
    # From one reading to the next is a step more than is missing.
    between = np.isin(starts, read) & np.isin(ends, read) & (not summed)
    long = ends - starts - between * sheet.usual_step > longest * (1 + 1e-9)
    starts, ends = starts[long], ends[long]
    if summed:
        return np.searchsorted(starts, edges[1:]) > np.searchsorted(ends, edges[:-1], "right")
    return np.searchsorted(starts, edges[1:], "right") > np.searchsorted(ends, edges[1:])


_DONE: dict[int, str] = {
    Reason.JUMP: "taken as a new baseline",
    Reason.RESET: "taken as a new baseline; resets=True expects these",
    Reason.FAR_STAMP: "kept as read, and not used",
}
