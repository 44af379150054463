"""Angles, which the model sees unwrapped, so that 359 lies next to 1."""

import numpy as np

from jaxfuse._learn.screen.habits import Values


def unwrapped(x: Values, turn: float, near: float | None) -> Values:
    """Each angle within half a turn of its neighbours' mean, which one wild reading cannot wind.

    The whole lies `near` a level. Without one it reaches below zero, so that the model gives it
    neither a floor nor a logarithm.
    """
    pointers = np.convolve(np.exp(2j * np.pi * x / turn), [1, 2, 3, 2, 1])[2:-2]
    course = np.unwrap(np.angle(pointers)) * turn / (2 * np.pi)
    x = x + turn * np.round((course - x) / turn)
    return x - turn * (x.min() // turn + 1 if near is None else np.round((x.mean() - near) / turn))


def looks_like_degrees(x: Values) -> bool:
    """Whether readings keep within one turn, but for codes, and often cross its ends."""
    for start in (0, -180):
        inside = (start <= x) & (x <= start + 360)
        angles = x[inside]
        if len(angles) < max(20, 0.75 * len(x)) or len(np.unique(x[~inside])) > 2:
            continue
        steps = np.abs(np.diff(angles))
        across = np.flatnonzero(steps > 270)
        if len(across) < max(3, np.sum(np.abs(steps - 180) < 30)) or np.ptp(angles) < 345:
            continue
        # A switch also leaps from end to end, but it lands on the same few values.
        ends = np.sort([angles[across], angles[across + 1]], axis=0)
        if min(len(np.unique(end)) for end in ends) >= 3 and np.median(steps) < 60:
            return True
    return False
