"""Batch records of different lengths."""

from collections.abc import Sequence

import numpy as np

from jaxfuse._base import checks
from jaxfuse._record.record import Record, require_record
from jaxfuse._record.rises import exact_values


def stack_records(records: Sequence[Record]) -> Record:
    """Join records of different lengths into one batch, with a path for each.

    Shorter ones get empty rows at their end, at their last time. That changes nothing in their own
    rows or their log-likelihood: path k of a result is `result.mean[k, :length]`. It works on
    concrete numbers, so call it outside `jit`.

    Args:
        records: a list of records of one path each, with the same channels, kinds and inputs.

    Returns:
        A record of shape `(paths, N, m)`, where N is the length of the longest. It has no labels.

    Examples:
        >>> import jaxfuse as jf
        >>> batch = jf.stack_records([jf.Record([1.0, 2.0, 3.0]), jf.Record([4.0])])
        >>> batch.observed[..., 0].tolist()
        [[True, True, True], [True, False, False]]
    """
    if not isinstance(records, list | tuple) or not records:
        raise ValueError("records must be a list with at least one Record.")
    for place, record in enumerate(records):
        require_record(record)
        if record.values.ndim != 2 or not checks.on_host(record.values, record.times):
            raise ValueError(
                f"records[{place}] must be a concrete record of one path. Stack them "
                "outside jit and vmap."
            )
        if _form(record) != _form(records[0]):
            raise ValueError(
                f"records[{place}] has {_form(record)}, but records[0] has {_form(records[0])}. "
                "Build them all alike."
            )
    outlines = {k: r.labels.outline() for k, r in enumerate(records) if r.labels is not None}
    for place, outline in outlines.items():
        if clash := outlines[min(outlines)].clash(outline):
            raise ValueError(f"records[{place}] has {clash}. Build them all alike.")
    rows = max(len(record.values) for record in records)

    def padded(array: np.ndarray, filler: float | None = None) -> np.ndarray:
        """With more rows, which hold `filler` or else repeat the last."""
        widths = [(0, rows - len(array))] + [(0, 0)] * (array.ndim - 1)
        if filler is None:
            return np.pad(array, widths, "edge")
        return np.pad(array, widths, constant_values=filler)

    def held(name: str) -> np.ndarray | None:
        if getattr(records[0], name) is None:
            return None
        return np.stack([padded(np.asarray(getattr(r, name))) for r in records])

    def per_entry(name: str, default: float) -> np.ndarray | None:
        given = [getattr(record, name) for record in records]
        if all(array is None for array in given):
            return None
        pairs = zip(given, records, strict=True)
        full = (np.broadcast_to(default if a is None else a, r.values.shape) for a, r in pairs)
        return np.stack([padded(array, default) for array in full])

    times = held("times")
    if times is not None and records[0].kind is None:  # They label the rows of a discrete record.
        for own, record in zip(times, records, strict=True):
            count = len(record.values)
            step = np.ptp(own) / (count - 1) if count > 1 else 1
            own[count:] += step * np.arange(1, rows - count + 1)

    return Record(
        np.stack([padded(exact_values(record), np.nan) for record in records]),
        times,
        kind=records[0].kind,
        error=per_entry("error", 0.0),
        inputs=held("inputs"),
        hold=records[0].hold,
        reset=per_entry("reset", False),
    )


def _form(record: Record) -> dict[str, object]:
    return {
        "channels": record.values.shape[-1],
        "kind": record.kind,
        "times": record.times is not None,
        "inputs": None if record.inputs is None else record.inputs.shape[-1],
        "hold": record.hold,
    }
