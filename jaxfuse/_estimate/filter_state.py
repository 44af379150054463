"""Where a forward filter stopped, and the file that keeps it."""

import json
import os
import zipfile
from typing import BinaryIO

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from jaxfuse._base import checks
from jaxfuse._base.atomic import replacing
from jaxfuse._engine.problem import Layout
from jaxfuse._record.outline import Outline

FORMAT_VERSION = 1

# What NumPy, json and zipfile raise on a damaged file. RuntimeError is for a zip's odd flags.
_DAMAGE = (ValueError, KeyError, TypeError, EOFError, OSError, RuntimeError, zipfile.BadZipFile)


class FilterState(eqx.Module):
    """Where a forward filter stopped. Pass it as `forward_filter(..., start=state)`.

    Attributes:
        arrays: the last row and the belief there. `save` and `load` keep them between runs.

    >>> import jaxfuse as jf
    >>> level = jf.DiscreteModel.from_covariances(1.0, 0.0, 1.0, 1.0, prior="diffuse")
    >>> state = jf.forward_filter(level, jf.Record([1.0, 3.0])).state
    >>> jf.forward_filter(level, jf.Record([5.0]), start=state).mean.round(4).tolist()
    [[3.0]]
    """

    arrays: dict[str, Array]
    layout: Layout = eqx.field(static=True)
    outline: Outline | None = eqx.field(static=True, default=None)  # Of the last piece's labels.

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a NumPy archive, whole or not at all.

        Args:
            path: the file to write.
        """
        header = {"version": FORMAT_VERSION, "layout": self.layout, "arrays": sorted(self.arrays)}
        header["outline"] = self.outline
        with replacing(path) as file:
            np.savez(file, header=json.dumps(header), **jax.tree.map(np.asarray, self.arrays))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "FilterState":
        """Read what `save` wrote. This runs no code from the file.

        Args:
            path: the file to read.

        Returns:
            The state, ready to be a `start`.
        """
        with open(path, "rb") as file:
            try:
                arrays, layout, outline = _read_archive(file)
            except _DAMAGE as error:
                raise ValueError(
                    f"{path} is not a saved FilterState that this jaxfuse can read: {error}"
                ) from None
        if jax.dtypes.canonicalize_dtype(arrays["mean"].dtype) != arrays["mean"].dtype:
            raise ValueError(
                f"{path} holds float64, which JAX would round. Turn it on first: "
                "jax.config.update('jax_enable_x64', True)."
            )
        return cls(jax.tree.map(checks.to_jax, arrays), layout, outline)


def _read_archive(file: BinaryIO) -> tuple[dict[str, np.ndarray], Layout, Outline | None]:
    if not zipfile.is_zipfile(file):
        raise ValueError("it is no NumPy archive, or has been cut short.")
    file.seek(0)
    with np.load(file, allow_pickle=False) as archive:
        if damaged := archive.zip.testzip():  # NumPy stops reading before the checksum is due.
            raise ValueError(f"{damaged} is damaged.")
        arrays = {name: archive[name] for name in archive.files}
    header = json.loads(str(arrays.pop("header")))
    if header["version"] != FORMAT_VERSION:
        raise ValueError(f"it has format version {header['version']}. Upgrade jaxfuse.")
    needed = {"mean", "cov", "log_density", "values", "low", "observed", "error"}
    if missing := needed.union(header.get("arrays", ())) - set(arrays):
        raise ValueError(f"it lacks {', '.join(sorted(missing))}.")
    continuous, states, kinds, linear, summed = header["layout"]
    layout, labels = (
        Layout(continuous, states, tuple(kinds), linear, tuple(summed)),
        header.get("outline"),
    )
    return arrays, layout, None if labels is None else Outline(tuple(labels[0]), *labels[1:])
