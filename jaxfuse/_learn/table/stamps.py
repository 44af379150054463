"""Rows whose times lie far from the rest, and long pauses, which would coarsen what is learned."""

import numpy as np
from jaxtyping import Bool

from jaxfuse._learn.table.sheet import Sheet

_FAR = 3.0  # Times the length of the rest of the record.
_STRAYS = 0.05  # More of the rows than this are a campaign of their own.


def far_stamps(sheet: Sheet) -> Bool[np.ndarray, " rows"]:
    """A few rows at either end that a clock has put far away, as an unset one puts them in 1970."""
    offsets, count = sheet.offsets, len(sheet.offsets)
    few, far = max(int(_STRAYS * count), 2), np.zeros(count, bool)
    if count >= 20:
        apart = np.flatnonzero(np.diff(offsets) > _FAR * (offsets[-1 - few] - offsets[few]))
        far[: apart[apart < few].max(initial=-1) + 1] = True
        far[apart[apart >= few].min(initial=count) + 1 :] = True
    read = ~np.isnan(sheet.values)
    return far & (read[~far].any(0) == read.any(0)).all()


def without_far(sheet: Sheet) -> Sheet:
    """The sheet itself, if it has no far stamps."""
    far = far_stamps(sheet)
    if not far.any():
        return sheet
    near, inputs = np.flatnonzero(~far), sheet.inputs
    rest = sheet._replace(
        offsets=sheet.offsets[near], values=sheet.values[near], resets=sheet.resets[near]
    )
    inside = np.isin(inputs.offsets, rest.offsets)
    rest = rest._replace(
        inputs=inputs._replace(offsets=inputs.offsets[inside], values=inputs.values[inside])
    )
    return rest.reaching(rest.offsets[0] - sheet.usual_step * ("increment" in sheet.kinds))


def busiest_stretch(sheet: Sheet) -> Sheet:
    """The part with most readings between pauses that outlast all the rest of the record."""
    read = ~np.isnan(sheet.values)
    rows = np.flatnonzero(read.any(1))
    steps = np.diff(sheet.offsets[rows])
    ordered = np.sort(steps)
    pauses = ordered[ordered > _FAR * np.maximum(ordered.cumsum() - ordered, 20 * sheet.usual_step)]
    if not len(pauses):
        return sheet
    busiest = max(np.split(rows, np.flatnonzero(steps >= pauses[0]) + 1), key=len)
    if len(busiest) < 20 or not read[busiest[1:]].any(0).all():
        return sheet
    return sheet.part(busiest[0], busiest[-1] + 1)
