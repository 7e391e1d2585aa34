"""The time and memory of a control step."""

import gc
import multiprocessing
import resource
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from sampling_gpmpc_ros.analysis.simulation import (
    VIOLATION_TOLERANCE,
    percentiles,
    simulate,
    step_times,
)
from sampling_gpmpc_ros.scenarios import make_scenario
from sampling_gpmpc_ros.settings.loading import updated
from sampling_gpmpc_ros.settings.schema import Settings
from sampling_gpmpc_ros.threads import limit_threads

Cell = dict[str, Any]
T = TypeVar("T")

_LEAST_STEPS = 3


def measure(settings: Settings, iterations: Sequence[int], seconds: float) -> list[Cell]:
    """One closed loop for each L, in a new process so that its peak memory is its own.

    A loop is cut short `seconds` after its first step.
    """
    return _in_new_process(_measure, settings, sorted(iterations), seconds)


def measure_nominal(settings: Settings) -> Cell:
    """Likewise for `overtake` under acados' RTI with no GP. InputError if acados is not there."""
    return _in_new_process(_measure_nominal, settings)


def plot_cells(cells: Sequence[Cell], nominal: Cell | None, period_ms: float, path: Path) -> None:
    """The median step and its 99th percentile against N, with a line for each method and L."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 5.5), layout="constrained")
    axes = figure.subplots()
    least = min(cell["sqp_iterations"] for cell in cells)
    lines: dict[str, dict[int, list[Cell]]] = {}
    for cell in cells:
        threads = f", {cell['threads']} threads" * (cell["threads"] > 1)
        method = lines.setdefault(f"{cell['sampler']}, {cell['solver']}{threads}", {})
        method.setdefault(cell["sqp_iterations"], []).append(cell)
    for index, (name, by_iterations) in enumerate(lines.items()):
        for iterations, line in by_iterations.items():
            samples = [cell["samples"] for cell in line]
            median, p99 = ([cell["step_ms"][key] for cell in line] for key in ("median", "p99"))
            if iterations == least:
                axes.loglog(samples, median, "o-", color=f"C{index}", label=f"{name}, L = {least}")
                axes.fill_between(samples, median, p99, color=f"C{index}", alpha=0.2, linewidth=0)
            else:
                axes.loglog(samples, median, color=f"C{index}", linewidth=0.6, alpha=0.6)
    axes.axhline(period_ms, color="black", linestyle="--", linewidth=1, label="control period")
    if nominal:
        median = nominal["step_ms"]["median"]
        axes.axhline(median, color="grey", linestyle=":", label="nominal RTI in acados, no GP")
    axes.set(xlabel="samples N", ylabel="step [ms]")
    more = any(cell["sqp_iterations"] > least for cell in cells)
    axes.set_title("Median, shaded up to the 99th percentile" + "; thin lines are larger L" * more)
    axes.grid(alpha=0.3, which="both")
    axes.legend()
    figure.savefig(path, dpi=100)


def _in_new_process(work: Callable[..., T], *arguments: object) -> T:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def _measure(settings: Settings, iterations: Sequence[int], seconds: float) -> list[Cell]:
    limit_threads(settings.threads)
    cells = []
    for count in iterations:
        gc.collect()  # the last loop's controller
        scenario = make_scenario(updated(settings, {"sqp_iterations": count, "sqp_tolerance": 0}))
        run = simulate(scenario, on_step=_time_limit(seconds))
        cells.append(
            {
                "sampler": settings.sampler,
                "solver": settings.solver,
                "samples": settings.samples,
                "sqp_iterations": count,
                "threads": settings.threads,
                "steps": len(run.times),
                **step_times(run),
                "peak_memory_mb": _peak_memory_mb(),
                "violations": run.violations,
            }
        )
    return cells


def _measure_nominal(settings: Settings) -> Cell:
    from sampling_gpmpc_ros.examples.overtake.nominal import NominalRti

    limit_threads(1)
    scenario = make_scenario(settings)
    plant, times, violations = scenario.make_plant(), np.empty((scenario.steps, 3)), 0
    controller = NominalRti(settings, plant.state)
    for step, clock in enumerate(times):
        measured, clock[0] = plant.measure(), time.perf_counter()
        controller.prepare()
        clock[1] = time.perf_counter()
        command = controller.feedback(measured)
        clock[2] = time.perf_counter()
        plant.step(command)
        margins = scenario.margins(plant.state, command, (step + 1) * scenario.dt)
        violations += not min(margins.values()) >= -VIOLATION_TOLERANCE
    prepare, feedback = 1e3 * np.diff(times).T
    return {
        "steps": scenario.steps,
        "prepare_ms": percentiles(prepare),
        "feedback_ms": percentiles(feedback),
        "step_ms": percentiles(prepare + feedback),
        "peak_memory_mb": _peak_memory_mb(),
        "violations": violations,
        "final_state": plant.state.tolist(),
    }


def _time_limit(seconds: float) -> Callable[[], None]:
    times: list[float] = []

    def on_step() -> None:
        times.append(time.perf_counter())
        if len(times) >= _LEAST_STEPS and times[-1] - times[0] > seconds:
            raise StopIteration

    return on_step


def _peak_memory_mb() -> float:
    """Linux's ru_maxrss starts from the parent's, so its own high-water mark is read instead."""
    status = Path("/proc/self/status")
    if not status.exists():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
