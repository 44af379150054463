"""The likelihood and its gradient straight from the kernel, so that no record is compiled for."""

import numpy as np

from jaxfuse._base.types import HostOrDevice
from jaxfuse._engine import native
from jaxfuse._engine.problem import Problem
from jaxfuse._estimate.arguments import options_of
from jaxfuse._estimate.query import query_of
from jaxfuse._fit import progress
from jaxfuse._fit.coefficients import Coefficients
from jaxfuse._fit.objective import Objective
from jaxfuse._fit.search.backend import HOST
from jaxfuse._fit.search.state import Point
from jaxfuse._fit.solve import Evaluator
from jaxfuse._record.record import Record


class KernelEvaluator(Evaluator):
    """Takes and gives NumPy arrays. It serves the default loss and the built-in search."""

    on = HOST

    def __init__(self, objective: Objective, coefficients: Coefficients, record: Record) -> None:
        super().__init__(objective, record)
        packing, paths = coefficients.packing, (1,) * (record.values.ndim - 2)
        model = packing.blank_model()
        query = query_of(np, options_of(model, record), model, record)
        self._coefficients, self._job = coefficients, query.job("likelihood")
        self._arrays, self._names = query.arrays, tuple(name for name, _ in packing.moving)
        self._fields = [
            (name, coefficients.places[name], paths + shape)
            for name, shape in packing.moving + packing.held
        ]
        self.report = None if objective.per_path else progress.report_step

    def __call__(self, free: HostOrDevice) -> Point:
        free = np.asarray(free)
        packed = self._coefficients(free)
        fields = {name: packed.vector[place].reshape(shape) for name, place, shape in self._fields}
        result, slopes = native.score(self._job, Problem(**self._arrays | fields), self._names)
        flat = np.concatenate([np.zeros(len(free)), *(slopes[name] for name in self._names)], None)
        value = np.asarray(result.log_likelihood).sum().astype(free.dtype)
        return Point(free, -value, -self._coefficients.pull_back(free, packed, flat))

    def values(self, free: HostOrDevice) -> HostOrDevice:
        return self._coefficients(np.asarray(free)).vector[: len(free)].astype(free.dtype)

    def jacobian(self, free: HostOrDevice) -> HostOrDevice:
        if not self.objective.per_path:
            progress.report_stage("standard errors")
        free, coefficients = np.asarray(free), self._coefficients
        packed, picks = coefficients(free), range(len(free))
        units = (np.eye(1, coefficients.moving, pick)[0] for pick in picks)
        return np.stack([coefficients.pull_back(free, packed, unit) for unit in units])
