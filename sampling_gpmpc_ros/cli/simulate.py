"""`gpmpc simulate`: the closed loop in one process."""

from __future__ import annotations

import argparse
import csv
import sys
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

from sampling_gpmpc_ros.cli import common
from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.threads import limit_threads

if TYPE_CHECKING:
    from sampling_gpmpc_ros.analysis.simulation import Run
    from sampling_gpmpc_ros.loop.scenario import Scenario


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """SCENARIO, --set and --out."""
    common.add_scenario(parser)
    common.add_out(parser, "simulate")


def run(args: argparse.Namespace) -> int:
    """Simulate, and report."""
    settings = common.read_settings(args)
    limit_threads(settings.threads)
    from sampling_gpmpc_ros.analysis.simulation import simulate
    from sampling_gpmpc_ros.scenarios import make_scenario

    scenario = make_scenario(settings)
    plant = scenario.make_plant()
    folder = common.make_out(args)
    with (
        closing(scenario.make_driver()) as driver,
        common.deferred_interrupt() as interrupted,
        common.create_progress_bar(total=scenario.steps, unit="step") as progress,
    ):

        def on_step() -> None:
            progress.update()
            if interrupted.is_set():
                raise StopIteration

        result = simulate(scenario, driver, plant, on_step)
    if interrupted.is_set():
        print("gpmpc: interrupted; the results so far are kept", file=sys.stderr)
    status = report(scenario, result, folder)
    if driver.save_error:
        raise InputError(driver.save_error)
    return status


def report(scenario: Scenario, result: Run, folder: Path) -> int:
    """Write summary.json, trajectory.csv and the pictures; return the exit status."""
    from sampling_gpmpc_ros.analysis.plots import plot_learned, plot_run
    from sampling_gpmpc_ros.analysis.simulation import VIOLATION_TOLERANCE, summarise

    summary = summarise(scenario, result)
    common.write_summary(folder, summary)
    _write_trajectory(scenario, result, folder / "trajectory.csv")
    plot_run(scenario, result, folder / "trajectory.png")
    if result.learned:
        plot_learned(result, folder / "learned.png")
    else:
        (folder / "learned.png").unlink(missing_ok=True)  # an earlier run's

    parts = [f"{'finished' if result.finished else 'did not finish'} in {len(result.times)} steps"]
    if not result.finished and result.reason:
        parts[0] += f" ({result.reason})"
    broken = [name for name, value in result.margins.items() if value < -VIOLATION_TOLERANCE]
    parts.append(f"broke: {', '.join(broken)}" if result.violations else "no violation")
    if "step_ms" in summary:
        parts.append(f"median step {summary['step_ms']['median']:.1f} ms")
    print(f"{scenario.settings.scenario}: {'; '.join(parts)}. See {folder / 'trajectory.png'}")
    return 0 if result.succeeded else 1


def _write_trajectory(scenario: Scenario, result: Run, path: Path) -> None:
    names = (*scenario.measured_names, *scenario.input_names)
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(("t", *names, "prepare_ms", "feedback_ms", "status"))
        for step, outcome in enumerate(result.outcomes):
            numbers = (
                result.times[step],
                *result.measured[step],
                *result.inputs[step],
                result.prepare_ms[step],
                result.feedback_ms[step],
            )
            writer.writerow((*map(float, numbers), outcome))
