"""Standardise a sheet's readings, and run the smoother on them."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxfuse._base.pickles import storable
from jaxfuse._base.types import Kind
from jaxfuse._estimate.impute import impute
from jaxfuse._estimate.simulate import simulate
from jaxfuse._learn.model.blocks import Cluster, model_of
from jaxfuse._learn.model.profile import Profile
from jaxfuse._learn.model.response import effect_at
from jaxfuse._learn.model.whittle import NOISE_FLOOR
from jaxfuse._learn.table.sheet import LONG_STEP, Sheet, Spans
from jaxfuse._model.model import ContinuousModel
from jaxfuse._record.record import Record

_STEP_BITS = 5  # Steps are rounded to about 3%, so that uneven times have few distinct ones.


@storable
class Mesh(NamedTuple):
    """The rows that the filler works on: the sheet's, those asked for, and more in long steps."""

    step: float  # The filler's, as an offset.
    offsets: np.ndarray
    places: np.ndarray  # Of the sheet's rows.
    lengths: np.ndarray  # Of the step to each row, in the filler's steps.
    times: np.ndarray  # As the smoother gets them.
    clock: np.ndarray
    midway: np.ndarray  # The clock in the middle of each step.


@storable
class Track(NamedTuple):
    """One column on a mesh."""

    kind: Kind
    values: np.ndarray
    resets: np.ndarray
    spans: Spans  # Empty for a sample.
    offset: np.ndarray
    scale: np.ndarray
    residuals: np.ndarray  # As readings of the model's channel.

    def read_steps(self) -> np.ndarray:
        """The rows whose own value, or the amount of whose own step, was read."""
        if self.kind == "sample":
            return ~np.isnan(self.values)
        read, (first, last, _) = np.zeros(len(self.values), bool), self.spans
        read[last[last - first == 1]] = True
        return read


@storable
class ChannelMoments(NamedTuple):
    """What the smoother says of one channel. `mean` and `std` are in the channel's own kind."""

    mean: np.ndarray
    std: np.ndarray
    rate: np.ndarray
    rate_std: np.ndarray
    noise: np.ndarray  # The variance of a reading about `mean`.


def make_mesh(sheet: Sheet, step: float, zone: str | None, at: np.ndarray) -> Mesh:
    given = np.union1d(sheet.offsets, at)
    steps = np.diff(given)
    parts = np.where(steps > LONG_STEP * step, np.round(steps / step), 1)
    room = max(3 * len(given), 20_000)
    if (parts - 1).sum() > room:
        parts = 1 + np.floor((parts - 1) * room / (parts - 1).sum())
    edges = np.append(0, np.cumsum(parts)).astype(int)
    offsets = np.interp(np.arange(edges[-1] + 1), edges, given)
    lengths = np.append(1.0, np.diff(offsets) / step)
    fraction, exponent = np.frexp(np.maximum(lengths[1:], 2.0**-20))
    rounded = np.ldexp(np.round(fraction * 2**_STEP_BITS), exponent - _STEP_BITS)
    rounded[np.abs(lengths[1:] - 1) < 0.03] = 1
    clock = sheet.clock(offsets, zone)
    midway = clock - lengths * (step * (sheet.tick or 1.0) / 2)
    places = edges[np.searchsorted(given, sheet.offsets)]
    return Mesh(step, offsets, places, lengths, np.append(0, np.cumsum(rounded)), clock, midway)


def make_track(sheet: Sheet, place: int, mesh: Mesh, profile: Profile) -> Track:
    kind, rows = sheet.kinds[place], len(mesh.offsets)
    values, resets = np.full(rows, np.nan), np.zeros(rows, bool)
    values[mesh.places], resets[mesh.places] = sheet.values[:, place], sheet.resets[:, place]
    clock = mesh.clock if kind == "sample" else mesh.midway
    offset, scale = profile.offset(clock), profile.scale(clock)
    if profile.drivers:
        offset = offset + effect_at(sheet, mesh.step, profile.drivers, mesh.offsets, clock)
    divisor = scale if profile.size else np.ones(rows)
    if kind == "sample":
        spans = Spans(np.zeros(0, int), np.zeros(0, int), np.zeros(0))
        residuals = (profile.warped(values) - offset) / divisor
        return Track(kind, values, resets, spans, offset, scale, residuals)
    first, last, amount = sheet.spans(place)
    spans = Spans(mesh.places[first], mesh.places[last], amount)
    # A span is standardised by its mean scale, which keeps the model's coefficients constant.
    span = spans.of_steps(rows) + 1
    usual, size = (
        np.bincount(span, x * mesh.lengths, len(amount) + 1)[1:] for x in (offset, divisor)
    )
    residuals = np.where(np.isnan(values), np.nan, 0.0)
    residuals[spans.last] = (
        (amount - usual) / size * (mesh.times[spans.last] - mesh.times[spans.first])
    )
    if kind == "total":
        residuals = np.where(np.isnan(values), np.nan, np.nancumsum(residuals))
    return Track(kind, values, resets, spans, offset, scale, residuals)


def record_rows(mesh: Mesh, tracks: Sequence[Track]) -> np.ndarray:
    """The rows of the mesh that cut no increment's reading in two."""
    whole = np.ones(len(mesh.times), bool)
    for track in tracks:
        if track.kind == "increment":
            whole &= (track.spans.of_steps(len(whole)) < 0) | ~np.isnan(track.values)
    return np.flatnonzero(whole)


def smooth_cluster(
    cluster: Cluster,
    mesh: Mesh,
    tracks: Sequence[Track],
    at: np.ndarray | None = None,
    readings: np.ndarray | None = None,
    model: ContinuousModel | None = None,
) -> list[ChannelMoments]:
    """Each channel at the rows `at` of the mesh, by default all.

    `readings` replace the tracks'. A caller that smooths often can build the `model` once.
    """
    rows = record_rows(mesh, tracks)
    at = np.arange(len(mesh.times)) if at is None else at
    readings = np.stack([track.residuals for track in tracks], -1) if readings is None else readings
    values = readings[..., rows, :]
    kinds: list[Kind] = [track.kind for track in tracks]
    times = mesh.times[rows]
    for channel, kind in enumerate(kinds):
        if kind == "total" and np.isnan(values[..., channel]).all():
            values[..., 0, channel] = 0  # One reading fixes its baseline, and says nothing else.
    floors = NOISE_FLOOR * cluster.variances
    errors = np.stack([_errors(*pair, mesh) for pair in zip(tracks, floors, strict=True)], -1)
    resets = np.stack([track.resets for track in tracks], -1)[rows]
    wanted = None if np.array_equal(at, rows) else mesh.times[at]
    with jax.enable_x64(True):
        error = None if set(kinds) == {"sample"} else errors[rows]
        record = Record(
            values, times, kind=kinds, error=error, reset=resets if resets.any() else None
        )
        found = impute(model or model_of([cluster], cluster.places), record, at=wanted)
        variances = (np.asarray(x) for x in found.stored_variances)
        std, rate_std = (np.sqrt(np.maximum(x, 0)).reshape(-1, *x.shape[-2:])[0] for x in variances)
        parts = [np.asarray(x) for x in (found.mean, std, found.rate, rate_std)]
    noises = errors[at] ** 2 + np.where(np.array(kinds) == "sample", cluster.noise, 0)[None]
    return [ChannelMoments(*(part[..., j] for part in (*parts, noises))) for j in range(len(kinds))]


def draw_errors(
    cluster: Cluster, mesh: Mesh, tracks: Sequence[Track], key: jax.Array, paths: int
) -> np.ndarray:
    """Draws of what the instruments would read less its posterior mean, `(paths, rows, m)`.

    This is Durbin and Koopman's simulation smoother: smooth a simulated record with the same gaps.
    """
    kinds: list[Kind] = ["sample" if track.kind == "sample" else "total" for track in tracks]
    model = model_of([cluster], cluster.places)
    with jax.enable_x64(True):
        truth = np.array(simulate(model, mesh.times, key, paths=paths, kind=kinds)[1].values)
    readings = np.where(
        np.stack([np.isnan(track.values) for track in tracks], -1)[None], np.nan, truth
    )
    for j, (kind, _, _, (first, last, _), *_) in enumerate(tracks):
        if kind == "increment":
            readings[:, last, j] = truth[:, last, j] - truth[:, first, j]
            truth[..., j] = np.diff(truth[..., j], prepend=0)
    found = smooth_cluster(cluster, mesh, tracks, readings=readings, model=model)
    return truth - np.stack([channel.mean for channel in found], -1)


def _errors(track: Track, variance: float, mesh: Mesh) -> np.ndarray:
    """A slight error for each reading of a short span, which reveals its leave-one-out residual."""
    errors, (first, last, _) = np.zeros(len(mesh.times)), track.spans
    lengths = mesh.times[last] - mesh.times[first]
    errors[last] = np.where(lengths <= LONG_STEP, np.sqrt(variance) * lengths, 0)
    return errors
