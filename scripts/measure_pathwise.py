"""Prints how far the pathwise sampler is from the exact posterior."""

import numpy as np
from scipy import stats

from sampling_gpmpc_ros.examples.overtake.problem import car_gp
from sampling_gpmpc_ros.gp.kernel import Hyperparameters
from sampling_gpmpc_ros.gp.posterior import GaussianProcess
from sampling_gpmpc_ros.sampling.pathwise import PathwiseSampler

SAMPLES, POINTS = 10_000, 45
random = np.random.default_rng(0)


def scattered(size: int) -> tuple[GaussianProcess, np.ndarray]:
    """A GP of 200 points in a box of 1.5 length scales, and other points in that box."""
    inputs = random.uniform(-3, 3, (200 + POINTS, size))
    given = Hyperparameters(np.full((1, size), 4.0), np.array([0.01]), np.array([4e-6]))
    return GaussianProcess(inputs[:200], np.zeros((200, 1)), given), inputs[200:]


def deviations(gp: GaussianProcess, points: np.ndarray) -> np.ndarray:
    """Of the samples from the exact mean, in exact standard deviations: (N, P ng)."""
    values = PathwiseSampler(gp, SAMPLES, 0).draw(np.tile(points, (SAMPLES, 1, 1)))[0]
    return ((values - gp.mean(points)) / gp.std(points)).reshape(SAMPLES, -1)


car = car_gp()
middle, half = np.mean(car.domain, axis=0), np.ptp(car.domain, axis=0) / 2
inside = random.uniform(-1, 1, (POINTS, 3))
outwards = inside / np.abs(inside).max(axis=1, keepdims=True)
cases = {
    "The paper's car, at its data": (car, car.inputs),
    "Anywhere in its domain": (car, middle + half * inside),
    "Ten times as far out as its edge": (car, middle + 10 * half * outwards),
    "200 data, 6 inputs": scattered(6),
    "200 data, 12 inputs": scattered(12),
}
print("| Points | Mean's error [σ] | Deviation [σ] | Distance | Truncated [σ] | Largest [σ] |")
print("|---|---|---|---|---|---|")
for name, (gp, points) in cases.items():
    free, truncated = deviations(gp.with_sqrt_beta(1e3), points), deviations(gp, points)
    std, distance = free.std(axis=0), stats.kstest(free, "norm").statistic.max()
    print(
        f"| {name} | {np.abs(free.mean(axis=0)).max():.2f} | {std.min():.2f} to {std.max():.2f} "
        f"| {distance:.3f} | {truncated.std():.2f} | {np.abs(truncated).max():.2f} |"
    )
