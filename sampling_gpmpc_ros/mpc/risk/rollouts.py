"""Any number of samples of the model, through the nonlinear dynamics under one plan."""

import contextlib
from typing import NamedTuple

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.gp.posterior import GaussianProcess
from sampling_gpmpc_ros.mpc.linearisation import Situation
from sampling_gpmpc_ros.mpc.risk.arguments import (
    Arguments,
    pack_kernels,
    pack_model,
    pack_policy,
    pack_polynomial,
)
from sampling_gpmpc_ros.mpc.risk.launcher import (
    Launcher,
    RolloutResult,
    SampleSet,
    Seeds,
    Trace,
    draw_sample_set,
)
from sampling_gpmpc_ros.mpc.risk.layout import MEAN_SEED
from sampling_gpmpc_ros.mpc.risk.pilots import (
    PILOT_COUNT,
    PILOT_SCALE,
    Pilots,
)
from sampling_gpmpc_ros.mpc.risk.stepping import Stepping
from sampling_gpmpc_ros.numerics.builder import DataType
from sampling_gpmpc_ros.numerics.cpu_kernel import CpuKernel
from sampling_gpmpc_ros.sampling.device import Device, GpuError
from sampling_gpmpc_ros.sampling.tube import Tube, compute_levels, covers, tube_around
from sampling_gpmpc_ros.settings.mpc import MpcSettings

SINGLE, DOUBLE = DataType.FLOAT32, DataType.FLOAT64

_MAX_TUBE_ROUNDS = 3
_POLYNOMIAL_RADIUS = 1.5
"""In distances of the furthest pilot, which makes it about six deviations."""
_MIN_SINGLE_SAMPLES = 256
"""Fewer do not repay the check of single precision."""


class _Fit(NamedTuple):
    """A `tube` of `gp` and `ties`, packed as `kernels`, and the data of its last check."""

    gp: GaussianProcess
    ties: Array | None
    tube: Tube
    kernels: Arguments
    levels: Array
    points: Array


class RolloutEngine:
    """Call `set_plan`, and then ask about any samples.

    Attributes:
        widening: the factor of every sample's deviations from the mean.
        device: where `evaluate` runs. The few samples of a trace always use the CPU.
        cpu_risk_limit: the least risk that the CPU checks in time, once that is measured.
    """

    def __init__(self, settings: MpcSettings) -> None:
        self.widening = 1.0
        self.cpu_risk_limit = 0.0
        self._thread_count = settings.threads
        pilots = draw_sample_set(np.random.default_rng([settings.seed, 5]), PILOT_COUNT)
        self._pilot_seeds = pilots.list_seeds()
        self._pilot_seeds[0] = MEAN_SEED
        self._history: dict[int, _Fit] = {}  # by number of stages
        self._stepping: Stepping | None = None
        self._situation: Situation | None = None
        self._cpu_launchers: dict[DataType, Launcher] = {}
        self._gpu_launchers: dict[DataType, Launcher] = {}
        self._arguments: dict[DataType, Arguments] = {}
        self._precision: DataType | None = None
        self.device = Device("rollouts", self._compile_for_gpu, self._gpu_launchers.clear)

    def get_checked_risk(self, requested: float) -> float:
        """Return the `requested` risk, or the CPU's limit if the GPU that it needs has failed."""
        return max(requested, self.cpu_risk_limit) if self.device.fault else requested

    @property
    def tube(self) -> Tube:
        """The GP along the plan."""
        return self._fit.tube

    def set_plan(self, situation: Situation, reference: Array) -> Pilots:
        """Use u = ū + K (x − x̄) from the first state of `reference` (x̄, ū), (K, nx + nu)."""
        stepping, stage_count = situation.lineariser.stepping, len(reference)
        if stepping is not self._stepping:
            self._compile(stepping)
        is_new = situation is not self._situation
        if is_new:
            self._situation, self._model = situation, pack_model(situation)
            self._precision = None
        plan = self._model.merge(pack_policy(situation, reference))
        planned_points = stepping.compute_gp_inputs(reference, situation.parameters)
        gp, ties = situation.gp, situation.doubt.weights if situation.doubt else None
        last, cloud = self._history.get(stage_count), planned_points[None]
        # An audit follows its pool's plan closely, and so does the next pool if nothing is learned.
        if last and last.gp is gp and last.ties is ties:
            levels = compute_levels(gp, planned_points) if is_new else last.levels
            if self._try_fit(last._replace(levels=levels), plan, planned_points):
                return self._pilots
            cloud = self._pilots.points
        elif last:
            cloud = planned_points + (last.points - last.points[0])
        self._precision = None
        for _ in range(_MAX_TUBE_ROUNDS):
            tube = tube_around(gp, cloud, ties, last.tube if last else None)
            fit = _Fit(gp, ties, tube, pack_kernels(tube), tube.levels, cloud)
            if self._try_fit(fit, plan, planned_points):
                break
            cloud = self._pilots.points
        return self._pilots

    def evaluate(
        self, samples: SampleSet, limits: Array, baselines: Array | None = None
    ) -> RolloutResult:
        """See `Launcher.evaluate`. After a GpuError, repeat it for `get_checked_risk`."""
        real = DOUBLE if samples.size < _MIN_SINGLE_SAMPLES else self.select_precision()
        arguments = self.get_arguments(real)
        if not self.device.uses_gpu:
            return self._cpu_launchers[real].evaluate(arguments, samples, limits, baselines)
        with self.device.catch_faults():
            return self._gpu_launchers[real].evaluate(arguments, samples, limits, baselines)

    def trace(self, seeds: Seeds, scale: float = 1.0) -> Trace:
        """Return all quantities of a few samples, whose deviations have the factor `scale`."""
        return self._cpu_launchers[DOUBLE].trace(self.get_arguments(DOUBLE, scale), seeds)

    def select_precision(self) -> DataType:
        """Return SINGLE if that reproduces the pilots' constraints under this plan, else DOUBLE."""
        if self._precision is None:
            self._precision = SINGLE if self._is_single_accurate() else DOUBLE
        return self._precision

    def get_arguments(self, real: DataType, scale: float = 1.0) -> Arguments:
        """Return the plan for a `Launcher` of this precision."""
        if real not in self._arguments:
            arguments, pilots = self._arguments[DOUBLE], self._pilots
            radii = _POLYNOMIAL_RADIUS * pilots.radii
            if polynomial := pack_polynomial(self.tube, pilots.points[0], radii):
                arguments = arguments.merge(polynomial)
            self._arguments[SINGLE] = arguments.round_to_single()
        arrays, counts = self._arguments[real]
        return Arguments(arrays | {"scale": np.array([scale * self.widening], real.value)}, counts)

    def _try_fit(self, fit: _Fit, plan: Arguments, planned_points: Array) -> bool:
        """Roll out the pilots with `fit`, and return whether it is accurate where they go."""
        self._arguments = {DOUBLE: plan.merge(fit.kernels)}
        trace = self.trace(self._pilot_seeds, PILOT_SCALE)
        self._pilots = Pilots(trace.points, trace.rows, planned_points)
        self._fit = self._history[trace.rows.shape[1]] = fit._replace(points=self._pilots.points)
        return covers(fit.tube, self._pilots.points, fit.levels)

    def _is_single_accurate(self) -> bool:
        assert self._situation
        lineariser, tuning = self._situation.lineariser, self._situation.tuning
        arguments = self.get_arguments(SINGLE, PILOT_SCALE)
        values = self._cpu_launchers[SINGLE].trace(arguments, self._pilot_seeds).rows
        return self._pilots.matches_rows(
            values, lineariser.rows, tuning, lineariser.stepping.counted
        )

    def _compile(self, stepping: Stepping) -> None:
        self._stepping = stepping
        for real in (SINGLE, DOUBLE):
            self._cpu_launchers[real] = Launcher(stepping, real, CpuKernel, self._thread_count)
        if self.device.uses_gpu:
            with contextlib.suppress(GpuError), self.device.catch_faults():
                self._compile_for_gpu()

    def _compile_for_gpu(self) -> None:
        from sampling_gpmpc_ros.numerics.cuda_kernel import CudaKernel

        for real in (SINGLE, DOUBLE) if self._stepping else ():
            assert self._stepping
            self._gpu_launchers[real] = Launcher(self._stepping, real, CudaKernel)
