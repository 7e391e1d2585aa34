"""Compares each method's sets with the true reachable set."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sampling_gpmpc_ros.analysis.reach import ellipsoids
from sampling_gpmpc_ros.analysis.reach.policy import PlannedSystem
from sampling_gpmpc_ros.analysis.reach.regions import Ellipse, Hull, Region
from sampling_gpmpc_ros.analysis.reach.rollouts import sampled_trajectories, trajectory
from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.loop.scenario import Scenario
from sampling_gpmpc_ros.mpc.command import Plan

_SAMPLE_COUNTS = (5, 10, 20, 50, 100, 200, 500, 1000)
_REPEATS, _JUDGES = 20, 5000


@dataclass(frozen=True, eq=False)
class Study:
    """Stages 1 to H, in the plane of the two states `names`.

    Attributes:
        plan: gives the input sequence.
        truth: the sampled dynamics' states, (H, P, 2).
        real: the real system's, (H, 2), if the scenario has a true residual.
        regions: each method's set at each stage.
    """

    names: tuple[str, ...]
    plan: Plan
    truth: Array
    real: Array | None
    regions: dict[str, list[Region]]


def run_study(
    scenario: Scenario, names: Sequence[str], count: int, on_chunk: Callable[[int], object]
) -> Study:
    """Plan from the initial state, then simulate `count` sampled dynamics under that plan."""
    names = tuple(names or scenario.state_names[:2])
    if len(set(names)) != 2 or not set(names) <= set(scenario.state_names):
        raise InputError(f"--states: expected two of {', '.join(scenario.state_names)}")
    plane = [scenario.state_names.index(name) for name in names]
    if scenario.problem.gp is None:
        raise InputError(f"{scenario.settings.scenario}: reach varies the GP, and it has none")
    driver = scenario.make_driver()
    scenario.give_task(driver)
    driver.reset(scenario.initial_state)
    if scenario.problem.measurement is not None:  # a y of the same length is not the state
        driver.controller.reset(scenario.initial_state, is_state=True)
    controller = driver.controller
    plan = controller.solve()
    system = PlannedSystem(*controller.as_planned())

    truth, done = np.empty((system.horizon, count, 2)), 0
    random = np.random.default_rng(np.random.SeedSequence(scenario.settings.seed, spawn_key=(2,)))
    for chunk in sampled_trajectories(system, count, random):
        truth[:, done : done + len(chunk)] = chunk[:, 1:, plane].transpose(1, 0, 2)
        done += len(chunk)
        on_chunk(len(chunk))

    def ellipses(centres: Array, shapes: Array) -> list[Region]:
        pairs = zip(centres[1:], shapes[1:], strict=True)
        return [Ellipse(centre[plane], shape[np.ix_(plane, plane)]) for centre, shape in pairs]

    regions: dict[str, list[Region]] = {
        "linearisation": ellipses(*ellipsoids.linearised(system)),
        "robust_tube": ellipses(*ellipsoids.robust_tube(system)),
        "samples": [Hull(states) for states in plan.states[:, 1:, plane].transpose(1, 0, 2)],
    }
    residual = scenario.drawn_residual() or scenario.system.true_residual
    real = trajectory(system, residual)[1:, plane] if residual else None
    return Study(names, plan, truth, real, regions)


def summarise(study: Study) -> dict[str, Any]:
    """Each list has an entry for each stage from 1 to H."""
    methods = {}
    true_sets: list[Region] = [Hull(points) for points in study.truth]
    for method, regions in {"true_set": true_sets, **study.regions}.items():
        methods[method] = {
            "area": [region.area for region in regions],
            "share_inside": [
                region.contains(points).mean()
                for region, points in zip(regions, study.truth, strict=True)
            ],
            "real_inside": None
            if study.real is None
            else [
                region.contains(point[None])[0]
                for region, point in zip(regions, study.real, strict=True)
            ],
        }
    return {
        "states": study.names,
        "sampled_dynamics": study.truth.shape[1],
        "last_sqp_step": study.plan.step,
        "inputs": study.plan.inputs.mean(axis=0),
        "final_std": study.truth[-1].std(axis=0),
        "methods": methods,
        "share_by_samples": _share_by_samples(study.truth),
    }


def _share_by_samples(truth: Array) -> dict[int, list[float]]:
    """The mean share inside the hulls of N trajectories, judged on other trajectories."""
    judges = min(_JUDGES, truth.shape[1] // 2)
    shares = {}
    for samples in _SAMPLE_COUNTS:
        starts = range(judges, truth.shape[1] - samples + 1, samples)[:_REPEATS]
        if starts:
            shares[samples] = [
                float(
                    np.mean([Hull(each[k : k + samples]).contains(each[:judges]) for k in starts])
                )
                for each in truth
            ]
    return shares
