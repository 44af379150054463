"""The state of a record about each row, which its band follows.

Real errors are larger where a record is restless or high, and where the fill itself moves fast. So
the model's standard deviation is multiplied by powers of these *clues*.
"""

import numpy as np

from jaxfuse._learn.model.profile import Profile
from jaxfuse._learn.model.residuals import Mesh, Track
from jaxfuse._learn.model.response import around
from jaxfuse._learn.output.restore import read_residuals

_NEAR, _FAR = 8, 64  # The readings on each side of a gap that tell how restless the record is.


def usual_roughness(track: Track, mesh: Mesh) -> float:
    changes = np.diff(read_residuals(track, mesh)[1])
    return float(np.mean(changes**2)) if changes.any() else 1.0


def clues_for(
    track: Track, mesh: Mesh, course: np.ndarray, roughness: float, floor: float, profile: Profile
) -> np.ndarray:
    """`(rows, 4)`: the logarithms of the restlessness near and far, the height, and the surprise.

    The height is that of the course above `floor`, over the usual one. The surprise is how far the
    course strays from its own mean nearby, beyond what the time of day explains.
    """
    rows, residuals = read_residuals(track, mesh)
    running = np.append(0, np.cumsum(np.diff(residuals) ** 2 / roughness))
    place, clues = np.searchsorted(rows, np.arange(len(course))) - 1, []
    for reach in (_NEAR, _FAR):
        start, stop = ((place + k).clip(0, len(running) - 1) for k in (-reach, reach + 1))
        # A table with few readings is taken to be as restless as usual.
        lacking = np.maximum(_NEAR - (stop - start), 0)
        mean = (running[stop] - running[start] + lacking) / (stop - start + lacking)
        clues.append(np.log(np.maximum(mean, 0) + 0.01) / 2)
    rate = course if track.kind == "sample" else course / mesh.lengths
    waves = profile.offset(mesh.clock if track.kind == "sample" else mesh.midway)
    strays = (profile.warped(rate) - waves) / np.where(track.scale > 0, track.scale, np.inf)
    surprise = np.log(around((strays - around(strays, 3 * _NEAR)) ** 2, _NEAR) + 0.1) / 2
    height, usual = np.ones(len(course)), float(profile.unwarped(np.array(profile.level)))
    if usual > floor > -np.inf:
        if track.kind == "total":
            span = track.spans.of_steps(len(rate)) + 1
            means = np.bincount(span, rate) / np.maximum(np.bincount(span), 1)
            rate = np.where(span > 0, means[span], usual)
        height = np.maximum(rate - floor, 0) / (usual - floor) + 0.02
    return np.stack([*clues, np.log(height), surprise], 1)
