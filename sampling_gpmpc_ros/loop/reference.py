"""A problem's parameters over time."""

import numpy as np
from numpy.typing import ArrayLike

from sampling_gpmpc_ros.arrays import Array, checked
from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.mpc.problem import Problem


class Reference:
    """`values` (T, np) at `times` (T,): joined by lines, and held before and after."""

    def __init__(self, problem: Problem, times: ArrayLike, values: ArrayLike) -> None:
        if not (size := len(problem.parameter_values)):
            raise InputError("reference: this problem has no parameters")
        self.times = checked("reference: times", times, (None,))
        if not len(self.times):
            raise InputError("reference: has no points")
        self.values = checked("reference: values", values, (len(self.times), size))
        if (np.diff(self.times) <= 0).any():
            raise InputError("reference: the times must increase")

    def at(self, times: Array) -> Array:
        """p (K, np) at `times` (K,)."""
        place = np.interp(times, self.times, np.arange(len(self.times)))
        before = place.astype(int)
        earlier, later = self.values[before], self.values.take(before + 1, axis=0, mode="clip")
        return earlier + (place - before)[:, None] * (later - earlier)
