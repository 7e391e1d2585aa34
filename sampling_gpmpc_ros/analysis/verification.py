"""Many closed loops, each against a true system that the controller has not seen."""

import math
import signal
import threading
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import joblib
import numpy as np

from sampling_gpmpc_ros.analysis.simulation import simulate
from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.mpc.risk.audit import upper_bound
from sampling_gpmpc_ros.scenarios import make_scenario
from sampling_gpmpc_ros.settings.loading import updated
from sampling_gpmpc_ros.settings.schema import Settings
from sampling_gpmpc_ros.threads import limit_threads

CONTROLLERS: dict[str, dict[str, Any]] = {"sampling": {}, "mean_only": {"mean_only": True}}
_MOST_POINTS_KEPT = 500


@dataclass(frozen=True, eq=False)
class Trial:
    """One closed loop: the `overrides` that repeat it, and how it went."""

    overrides: dict[str, Any]
    violated: bool
    finished: bool
    margin: float
    constraint: str
    states: Array


def trials(settings: Settings, runs: int, jobs: int) -> Generator[dict[str, Trial], None, None]:
    """For k in order, each controller's run with seed `seed` + k, and true system one more."""
    seeds = range(settings.seed, settings.seed + runs)
    tasks = (joblib.delayed(_trials_of)(settings, seed) for seed in seeds)
    if getattr(joblib.parallel.get_active_backend()[0], "supports_return_generator", False):
        with _workers_ignore_ctrl_c():
            results = joblib.Parallel(n_jobs=jobs, return_as="generator")(tasks)
        yield from results
    else:
        yield from joblib.Parallel(n_jobs=jobs)(tasks)


def summarise(results: Sequence[Trial]) -> dict[str, Any]:
    """The violation rate with its bound, and the run that came closest or went furthest out."""
    violations = sum(trial.violated for trial in results)
    worst = min(results, key=lambda trial: trial.margin)
    return {
        "runs": len(results),
        "violations": violations,
        "violation_rate": violations / len(results),
        "violation_rate_upper_95": upper_bound(violations, len(results)),
        "finished_rate": sum(trial.finished for trial in results) / len(results),
        "worst_run": {
            "margin": worst.margin,
            "constraint": worst.constraint,
            "overrides": worst.overrides,
        },
    }


def plot_trials(settings: Settings, results: dict[str, list[Trial]], path: Path) -> None:
    """Every run in the plane of the first two states, and the distribution of the margins."""
    from matplotlib.figure import Figure

    from sampling_gpmpc_ros.analysis.plots import draw_scene

    scenario = make_scenario(settings)
    names, scene = scenario.state_names[:2], scenario.scene(0.0)
    figure = Figure(figsize=(12, 8), layout="constrained")
    *panels, margins = figure.subplots(len(results) + 1)
    for axes, (controller, runs) in zip(panels, results.items(), strict=True):
        if scene:
            draw_scene(axes, scene)
        for trial in sorted(runs, key=lambda trial: trial.violated):
            colour = "tab:red" if trial.violated else "tab:blue"
            axes.plot(*trial.states.T, color=colour, linewidth=0.5, alpha=0.6)
        title = f"{controller}: {sum(trial.violated for trial in runs)} of {len(runs)} violate"
        axes.set(title=title, xlabel=names[0] if len(names) > 1 else "step", ylabel=names[-1])
        ordered = np.sort([trial.margin for trial in runs])
        margins.step(ordered, np.arange(1, len(runs) + 1) / len(runs), label=controller)
    margins.axvline(0.0, color="black", linewidth=1)
    margins.set(xlabel="smallest margin of a run (below 0: a violation)", ylabel="share of runs")
    margins.legend()
    figure.savefig(path, dpi=100)


@contextmanager
def _workers_ignore_ctrl_c() -> Iterator[None]:
    """A terminal signals every process. Those started meanwhile inherit that it is ignored."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)


def _trials_of(settings: Settings, seed: int) -> dict[str, Trial]:
    limit_threads(settings.threads)
    case = {"seed": seed, "true_system": seed + 1}
    return {name: _trial(settings, {**own, **case}) for name, own in CONTROLLERS.items()}


def _trial(settings: Settings, overrides: dict[str, Any]) -> Trial:
    run = simulate(make_scenario(updated(settings, overrides)))
    constraint = min(run.margins, key=run.margins.__getitem__, default="")
    states = run.states[:: math.ceil(len(run.states) / _MOST_POINTS_KEPT), :2]
    margin = run.margins.get(constraint, math.inf)
    return Trial(overrides, run.violations > 0, run.finished, margin, constraint, states)
