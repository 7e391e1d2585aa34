"""`device: auto`: moves each part of a step to the GPU if that makes the whole step quicker."""

import contextlib
import math
import time

import numpy as np

from sampling_gpmpc_ros.mpc.command import Plan
from sampling_gpmpc_ros.mpc.fallback import Backup
from sampling_gpmpc_ros.mpc.risk.guard import Guard
from sampling_gpmpc_ros.mpc.rows import Tuning
from sampling_gpmpc_ros.mpc.sqp import FAILURES, Sqp
from sampling_gpmpc_ros.sampling.device import Device, has_cuda_driver
from sampling_gpmpc_ros.sampling.factory import PortableForwardSampler
from sampling_gpmpc_ros.settings.mpc import MpcSettings

_MAX_TIMED_STEPS = 6
_MAX_TIMING_SECONDS = 1.0


def select_devices(sqp: Sqp, guard: Guard, tuning: Tuning, settings: MpcSettings) -> str:
    """Place the rollouts and the sampler, and return the reason. Call it before `Sqp.warm_up`."""
    if settings.device != "auto":
        return f"device is {settings.device}"
    devices: list[Device] = [guard.engine.device] if guard.pool else []
    if isinstance(sqp.sampler, PortableForwardSampler):
        devices.append(sqp.sampler.device)
    if not devices:
        return "no part of a step can use a GPU"
    if not has_cuda_driver():
        return "no CUDA driver is installed"
    best = _time_step(sqp, guard, tuning, settings)
    timings = [f"a step takes {1e3 * best:.1f} ms on the CPU"]
    for device in devices:
        device.move_to_gpu()
        seconds = _time_step(sqp, guard, tuning, settings) if device.uses_gpu else math.inf
        if not device.uses_gpu:
            continue
        timings.append(f"{1e3 * seconds:.1f} ms after moving the {device.name} to the GPU")
        if seconds < best:
            best = seconds
        else:
            device.move_to_cpu()
    return ", and ".join(timings)


def _time_step(sqp: Sqp, guard: Guard, tuning: Tuning, settings: MpcSettings) -> float:
    """Return the quickest of a few steps with their audits [s]. The first only compiles."""
    state_size, durations = sqp.lineariser.gains.shape[2], [0.0]
    if guard.pool:
        guard.pool.forget()
    while len(durations) <= _MAX_TIMED_STEPS and sum(durations[2:]) < _MAX_TIMING_SECONDS:
        sqp.guess[:] = np.linspace(0.25, 0.75, settings.horizon + 1)[:, None]
        plan = Plan(sqp.guess[..., :state_size].copy(), sqp.guess[:, :-1, state_size:].copy())
        started = time.perf_counter()
        with np.errstate(all="ignore"):
            with contextlib.suppress(*FAILURES):
                sqp.sampler.forget(settings.memory)
                sqp.iterate(plan.states[0, 0], 1, tuning)
            if guard.pool:
                guard.run_audit(Backup(plan, 0, sqp.situation, False))
        durations.append(time.perf_counter() - started)
    return min(durations[2:])
