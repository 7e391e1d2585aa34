"""Measures the GPU figures of docs/performance.md. It needs CuPy, torch and pytorch-mppi.

Run `scripts/measure_gpu.py [PART...]`; the default is every part. The exit status is 1 if a part
misses its target.
"""

import itertools
import sys
import time

import numpy as np
import torch

from sampling_gpmpc_ros import api
from sampling_gpmpc_ros.examples.overtake import problem as car
from sampling_gpmpc_ros.mpc.risk.audit import upper_bound
from sampling_gpmpc_ros.mpc.risk.launcher import Launcher, SampleSet
from sampling_gpmpc_ros.mpc.risk.rollouts import DOUBLE, SINGLE
from sampling_gpmpc_ros.numerics.cpu_kernel import CpuKernel
from sampling_gpmpc_ros.numerics.cuda_kernel import CudaKernel
from sampling_gpmpc_ros.threads import limit_threads

CLOSED_LOOPS = [
    ("overtake", {"risk": 1e-5}, 20),
    ("overtake", {"risk": 1e-5, "sampler": "pathwise"}, 20),
    ("track", {"risk": 1e-4, "steps": 400}, 20),
    ("overtake", {"samples": 2000, "threads": 8}, 32),
]
"""The scenario, its parameters, and the target for the median step [ms]."""
SCENARIOS = ("overtake", "track", "clutter", "quadrotor", "pendulum")


def run_closed_loop(name, **values):
    """Return the driver, and the step times [ms] after the cold start."""
    scenario = api.make_scenario(api.load_settings(name, {"device": "cuda", **values}))
    driver = scenario.make_driver()
    run = api.simulate(scenario, driver)
    assert not run.violations and "failed" not in driver.controller.device_note
    assert not driver.controller.guard.engine.device.fault
    return driver, (np.asarray(run.prepare_ms) + run.feedback_ms)[1:]


def measure_steps():
    print("| Scenario | Parameters | Median [ms] | 99th percentile [ms] |")
    is_met = True
    for name, values, target in CLOSED_LOOPS:
        median, slowest = np.percentile(run_closed_loop(name, **values)[1], [50, 99])
        print(f"| {name} | {values} | {median:.1f} | {slowest:.1f} |")
        is_met &= median <= target and slowest <= 2 * median
    return is_met


def measure_table():
    """The paper's Table I: the median step [ms] of the forward sampler, for N and L."""
    for samples in (5, 10, 20, 40, 80, 2000):
        values = {"samples": samples, "sqp_tolerance": 0, "steps": 30, "threads": 8}
        times = [run_closed_loop("overtake", sqp_iterations=n, **values)[1] for n in range(1, 6)]
        print(f"| {samples} |", " | ".join(f"{np.median(each):.1f}" for each in times), "|")
    return True


def count_exact_failures(plan, obstacles, draw_count, batch_size=250_000):
    """Roll out exact draws of `overtake`'s GP by sequential conditioning, in torch alone."""
    gp, failure_count = car.car_gp(), 0
    hyperparameters = gp.hyperparameters
    data, values, lengthscales, variances, noise, obstacles, inputs = (
        torch.tensor(np.asarray(each, float), device="cuda")
        for each in (
            *(gp.inputs, car.true_residual(gp.inputs), hyperparameters.lengthscales),
            *(hyperparameters.signal_variances, hyperparameters.noise_variances),
            *(obstacles, plan.inputs[0]),
        )
    )

    def compute_covariance(left, right):
        distances = (left - right)[None] / lengthscales[:, None, None]
        return variances[:, None, None] * torch.exp(-0.5 * distances.square().sum(-1))

    prior = compute_covariance(data[:, None], data[None])
    whitener = torch.linalg.inv(
        torch.linalg.cholesky(prior + noise[:, None, None] * torch.eye(45).cuda())
    )
    targets = whitener @ values.T[..., None]
    for _ in range(draw_count // batch_size):
        state = torch.tensor(plan.states[0, 0], device="cuda").repeat(batch_size, 1)
        has_failed, history = torch.zeros(batch_size, dtype=torch.bool, device="cuda"), []
        for steer, acceleration in inputs:
            z = torch.column_stack([state[:, 2:], steer.expand(batch_size)])
            features = whitener @ compute_covariance(data[:, None], z[None])
            residual = (targets * features).sum(1)
            variance, row = variances[:, None] * (1 + 1e-10) - features.square().sum(1), []
            for old_z, old_features, old_row, old_std, old_normals in history:
                entry = compute_covariance(old_z[None], z[None])[:, 0]
                entry -= (old_features * features).sum(1) + sum(map(torch.mul, row, old_row))
                row.append(entry / old_std)
                residual, variance = residual + row[-1] * old_normals, variance - row[-1] ** 2
            std, normals = variance.clamp(min=1e-11).sqrt(), torch.randn_like(variance)
            history.append((z, features, row, std, normals))
            state[:, :3] += (residual + std * normals).T
            state[:, 3] += car.DT * acceleration
            has_failed |= compute_violations(state, obstacles).amax(1) > 1e-4
        failure_count += int(has_failed.sum())
    return failure_count


def compute_violations(state, obstacles):
    """Return the constraints h ≤ 0 of `overtake`, for `obstacles` as `car.slots` gives them."""
    x, y, yaw = state[:, :1], state[:, 1:2], state[:, 2:3]
    dx, dy = x - obstacles[:, 0], y - obstacles[:, 1]
    along = obstacles[:, 2] * dx + obstacles[:, 3] * dy
    depth = 1 - torch.hypot(along, obstacles[:, 4] * dx + obstacles[:, 5] * dy)
    road = [car.START_X - x, x - car.END_X, -y, y - car.ROAD_WIDTH, yaw.abs() - car.MAX_YAW]
    return torch.cat([*road, depth], dim=1)


def load_obstacles():
    return car.slots(api.Obstacles.standing(api.load_settings("overtake").obstacles).ellipses)


def confirm_risk(risk=1e-5, margin=1e-4, draw_count=10**7):
    """Count the failures of the first three `ok` plans whose pool touches an obstacle."""
    values = {"risk": risk, "margin": margin, "sampler": "pathwise", "device": "cuda"}
    scenario = api.make_scenario(api.load_settings("overtake", values))
    driver, plant = scenario.make_driver(), scenario.make_plant()
    torch.manual_seed(0)
    counts = []
    for step in range(scenario.steps):
        command = driver.feedback(plant.measure())
        plant.step(command.input)
        plan = driver.plan
        touches = plan.constraint == "obstacle" and plan.margin < 2 * margin
        if touches and command.outcome is api.Outcome.OK and len(counts) < 3:
            counts.append(count_exact_failures(plan, load_obstacles(), draw_count))
            bound, audit = upper_bound(counts[-1], draw_count), driver.controller.audit()
            print(f"step {step}: {counts[-1]} failures; bound {bound:.2g}, audit {audit:.2g}")
    return bool(counts) and max(counts) <= risk * draw_count


def time_call(call, repeat_count=7):
    """Return the median time [s], after a first call that compiles."""
    times = []
    for _ in range(repeat_count + 1):
        started = time.perf_counter()
        call()
        torch.cuda.synchronize()
        times.append(time.perf_counter() - started)
    return np.median(times[1:])


def measure_mppi():
    """Return pytorch-mppi's best rollouts a second for `overtake`'s true dynamics, with no GP."""
    from pytorch_mppi import MPPI

    obstacles = torch.tensor(load_obstacles()[: car.OBSTACLE_SLOTS], device="cuda").float()

    def step(state, command):
        x, y, yaw, speed = state.unbind(1)
        slip = torch.atan(car.REAR / (car.FRONT + car.REAR) * torch.tan(command[:, 0]))
        rates = torch.cos(yaw + slip), torch.sin(yaw + slip), torch.sin(slip) / car.REAR
        pose = [each + car.DT * speed * rate for each, rate in zip((x, y, yaw), rates, strict=True)]
        return torch.stack([*pose, speed + car.DT * command[:, 1]], dim=1)

    def compute_cost(state, _):
        return compute_violations(state, obstacles).clamp(min=0).sum(1)

    rates, start = {}, torch.tensor([0.0, car.LANE, 0.0, 5.0], device="cuda")
    for count, is_compiled in itertools.product((2**18, 2**20, 2**22), (False, True)):
        noise = torch.diag(torch.tensor([0.01, 0.25], device="cuda"))
        mppi = MPPI(step, compute_cost, 4, noise, num_samples=count, horizon=16, device="cuda")
        if is_compiled:
            torch.compiler.reset()
            mppi.compile(dynamic=False)
        rates[count, is_compiled] = count / time_call(lambda mppi=mppi: mppi.command(start))
    best = max(rates, key=rates.get)
    print(
        f"pytorch-mppi: {rates[best] / 1e6:.0f} million rollouts a second at (K, compiled) = {best}"
    )
    return rates[best]


def measure_rollouts():
    """Rollouts a second of a pool, and the samples whose verdict depends on the precision."""
    print("| Scenario | One CPU thread | GPU, single | GPU, double | Failures, double | single |")
    rates = {}
    for name in SCENARIOS:
        controller = run_closed_loop(name, steps=25, sampler="pathwise")[0].controller
        engine, latest = controller.guard.engine, controller._latest
        pilots = engine.set_plan(latest.situation, latest.reference)
        mean, std = pilots.mean_rows, pilots.row_std
        assert engine.select_precision() is SINGLE
        rows = latest.situation.lineariser.rows
        counts = rows.enforced[:, rows.judged] & (std > 1e-4 * np.abs(mean) + 1e-6)
        baselines, failures = np.where(counts, mean, np.inf), []
        for kernel, real, count in (
            (CpuKernel, SINGLE, 2**16),
            (CudaKernel, SINGLE, 2**22),
            (CudaKernel, DOUBLE, 2**22),
        ):
            launcher = Launcher(latest.situation.lineariser.stepping, real, kernel)
            given = (
                engine.get_arguments(real),
                SampleSet(1, count),
                baselines + 3.5 * std,
                baselines,
            )
            seconds = time_call(lambda launcher=launcher, given=given: launcher.evaluate(*given))
            rates.setdefault(name, []).append(count / seconds)
            failures.append(launcher.evaluate(*given).failure_count)
        millions = " | ".join(f"{rate / 1e6:.3g}" for rate in rates[name])
        print(f"| {name} | {millions} | {failures[2]} | {failures[1]} |")
    is_quick = all(rates[name][1] >= 100 * rates[name][0] for name in ("overtake", "track"))
    return rates["overtake"][1] >= 2 * measure_mppi() and is_quick


def run_tests():
    import pytest

    return pytest.main(["-q", "-k", "gpu", "test/numerics", "test/mpc", "test/sampling"]) == 0


PARTS = {
    "steps": measure_steps,
    "rollouts": measure_rollouts,
    "risk": confirm_risk,
    "table": measure_table,
    "tests": run_tests,
}

if __name__ == "__main__":
    limit_threads(1)
    print(torch.cuda.get_device_name())
    missed = [name for name in sys.argv[1:] or PARTS if not PARTS[name]()]
    sys.exit(f"missed: {', '.join(missed)}" if missed else 0)
