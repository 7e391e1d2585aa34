"""`device`: a GPU that works, and one that is missing, full or lost.

Without a GPU, the CPU kernel and torch's CPU stand in for one, so that the failover still runs.
"""

import gc
import sys
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from kernels import requires_gpu
from swinging import Truths, controller

from sampling_gpmpc_ros import api
from sampling_gpmpc_ros.mpc import device_selection
from sampling_gpmpc_ros.numerics.cpu_kernel import CpuKernel
from sampling_gpmpc_ros.sampling import device, factory
from sampling_gpmpc_ros.sampling.forward_torch import TorchForwardSampler
from sampling_gpmpc_ros.settings.schema import PRESETS


def run_steps(planner, step_count):
    state, commands = planner.plan.states[0, 1] if planner.plan else np.zeros(2), []
    for _ in range(step_count):
        planner.prepare()
        commands.append(planner.feedback(state))
        state = planner.model.step(state, commands[-1].input)
    return commands


def raise_device_lost(*_):
    raise RuntimeError("CUDA error: unspecified launch failure\nmore detail")


@pytest.fixture
def stand_in_kernel(monkeypatch):
    class StandInKernel(CpuKernel):
        pass

    module = SimpleNamespace(CudaKernel=StandInKernel)
    monkeypatch.setitem(sys.modules, "sampling_gpmpc_ros.numerics.cuda_kernel", module)
    monkeypatch.setattr(device, "has_cuda_driver", lambda: True)
    monkeypatch.setattr(factory, "GPU", "cpu:0")
    return StandInKernel


@pytest.mark.parametrize("sampler", ["forward", "pathwise"])
def test_a_missing_gpu_is_named_and_the_cpu_keeps_a_risk_that_it_reaches(sampler, monkeypatch):
    monkeypatch.setattr(device, "has_cuda_driver", lambda: False)
    with pytest.warns(UserWarning, match=r"on the CPU, since the GPU failed \(no CUDA driver"):
        planner = controller(risk=0.05, device="cuda", sampler=sampler, margin=0.02)
    assert {each.outcome for each in run_steps(planner, 3)} == {api.Outcome.OK}


def test_without_its_gpu_a_small_risk_is_raised_and_reported(monkeypatch):
    monkeypatch.setattr(device, "has_cuda_driver", lambda: False)
    with pytest.warns(UserWarning) as caught:
        planner = controller(risk=1e-7, device="cuda", margin=0.02)
    command, checked = run_steps(planner, 2)[-1], planner.guard.engine.get_checked_risk(1e-7)
    assert command.outcome is api.Outcome.RISKY and command.reason == str(caught[-1].message)
    assert f"so the CPU checks a risk of {checked:.2g}, not 1e-07" in command.reason
    assert checked > 1e-6 and planner.guard.report.audit.samples == pytest.approx(3 / checked, 0.01)


@pytest.mark.parametrize("phase", ["pool", "audit"])
def test_control_continues_when_the_gpu_is_lost(stand_in_kernel, phase):
    planner = controller(risk=1e-4, device="cuda", margin=0.02, sqp_iterations=3)
    assert run_steps(planner, 2)[-1].outcome is api.Outcome.OK
    planner.guard.engine.cpu_risk_limit = 0.01  # whatever this machine reaches
    if phase == "pool":
        planner.audit()
    stand_in_kernel.run = raise_device_lost
    with pytest.warns(UserWarning, match=r"GPU failed \(CUDA error: unspecified launch failure\)"):
        commands = run_steps(planner, 3)
    assert {each.outcome for each in commands} == {api.Outcome.RISKY}
    assert "checks a risk of 0.01, not 0.0001" in commands[0].reason
    assert Truths(20_000).risk(planner.plan) < 0.01


def test_pathwise_samples_replace_the_forward_sampler_of_a_lost_gpu(stand_in_kernel, monkeypatch):
    planner = controller(device="cuda", sampler="forward", margin=0.02, learn=True)
    run_steps(planner, 2)
    assert "forward sampling on the GPU" in planner.device_note
    monkeypatch.setattr(TorchForwardSampler, "_grow", raise_device_lost)
    with pytest.warns(UserWarning, match="the GPU failed"):
        commands = run_steps(planner, 3)
    assert {each.outcome for each in commands} == {api.Outcome.OK}
    assert "pathwise sampling on the CPU, since the GPU failed (CUDA error" in planner.device_note


@pytest.mark.parametrize(
    ("seconds", "expected"),
    [
        ((3, 2, 1), "forward sampling on the GPU; rollouts on the GPU"),
        ((3, 1, 2), "forward sampling on the CPU; rollouts on the GPU"),
        ((1, 2, 3), "forward sampling on the CPU; rollouts on the CPU"),
    ],
)
def test_auto_keeps_the_quickest_placement(stand_in_kernel, monkeypatch, seconds, expected):
    time_step, results = device_selection._time_step, iter(seconds)
    monkeypatch.setattr(device_selection, "has_cuda_driver", lambda: True)
    monkeypatch.setattr(
        device_selection, "_time_step", lambda *given: 0 * time_step(*given) + next(results)
    )
    planner = controller(risk=0.05, sampler="forward", margin=0.02)
    assert planner.device_note.startswith(f"{expected}: a step takes {seconds[0]}000.0 ms on the")
    assert bool(planner.guard.engine._gpu_launchers) == expected.endswith("GPU")
    assert {each.outcome for each in run_steps(planner, 3)} == {api.Outcome.OK}


@requires_gpu
def test_auto_moves_the_rollouts_of_a_small_risk_to_the_gpu():
    assert "rollouts on the GPU" in controller(risk=1e-5).device_note


@requires_gpu
@pytest.mark.parametrize("sampler", ["forward", "pathwise"])
@pytest.mark.parametrize("name", list(PRESETS))
def test_every_scenario_runs_on_the_gpu(name, sampler):
    values = {"device": "cuda", "sampler": sampler, "risk": 0.001, "steps": 10}
    scenario = api.make_scenario(api.load_settings(name, values))
    run = api.simulate(scenario, driver := scenario.make_driver())
    assert not run.violations and "failed" not in driver.controller.device_note
    assert driver.controller.guard.engine.device.uses_gpu
    assert driver.controller.guard.report.audit.samples > 2900


@requires_gpu
def test_the_forward_sampler_synchronises_with_the_gpu_once_a_step():
    planner = controller(device="cuda", sampler="forward", learn=True, memory=2)
    run_steps(planner, 4)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        torch.cuda.set_sync_debug_mode("warn")
        try:
            run_steps(planner, 5)
        finally:
            torch.cuda.set_sync_debug_mode("default")
    assert sum("called a synchronizing" in str(each.message) for each in caught) == 5


@requires_gpu
def test_a_full_gpu_is_named_and_control_continues():
    import cupy

    controller(risk=0.01, device="cuda")  # loads the libraries
    gc.collect()
    ballast = cupy.cuda.Memory(cupy.cuda.runtime.memGetInfo()[0] - 2**24)
    with pytest.warns(UserWarning, match="(?i)GPU failed .*memory"):
        planner = controller(risk=1e-5, device="cuda", margin=0.02)
        commands = run_steps(planner, 3)
    del ballast
    assert {each.outcome for each in commands} <= {api.Outcome.OK, api.Outcome.RISKY}
    assert not planner.guard.engine.device.uses_gpu


@requires_gpu
def test_the_gpus_memory_is_freed_on_a_move_to_the_cpu():
    def run_and_move_to_cpu(**changes):
        planner = controller(device="cuda", sampler="forward", **changes)
        run_steps(planner, 2)
        in_use = torch.cuda.mem_get_info()[0]
        planner.guard.engine.device.move_to_cpu()
        planner._sqp.sampler.device.move_to_cpu()
        return planner, in_use, torch.cuda.mem_get_info()[0]

    run_and_move_to_cpu(risk=1e-5, samples=2000)  # loads the libraries' own kernels
    gc.collect()
    torch.cuda.empty_cache()
    before = torch.cuda.mem_get_info()[0]
    _, in_use, after = run_and_move_to_cpu(risk=1e-5, samples=2000)
    assert before - in_use > 2**26 and before - after < 2**23
