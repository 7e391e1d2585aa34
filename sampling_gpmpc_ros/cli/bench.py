"""`gpmpc bench`: the timing table."""

import argparse
import itertools
import math
import os
import platform
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from sampling_gpmpc_ros.cli import common
from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.settings.loading import load_settings, lookup, parse_overrides, updated
from sampling_gpmpc_ros.settings.schema import Settings

_SHORT = {"samples": (20, 200), "sqp_iterations": (1,), "solver": ("condensed",)}
_FULL = {
    "samples": (5, 10, 20, 40, 80, 200, 1000),
    "sqp_iterations": (1, 2, 3, 4, 5),
    "solver": lookup("solver").choices,
}
_FULL_SECONDS = 6.0
_PHASES = ("prepare_ms", "feedback_ms", "step_ms")
_COLUMNS = (
    *("Method", "N", "L", "Threads"),
    *("Prepare [ms]", "Feedback [ms]", "Step [ms]", "Steps", "Peak [MB]"),
)
_WIDTHS = (5, 2, 7, 16, 14, 16, 5, 9, 16, 18)
_LATENCY_STEPS = 100


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """SCENARIO, --set, --out, and what to measure."""
    common.add_scenario(parser, default="overtake")
    common.add_out(parser, "bench")
    parser.add_argument(
        "--full",
        action="store_true",
        help="the paper's Table I and larger N, with both solvers and "
        f"{_FULL_SECONDS:g} s for each loop. "
        "--set fixes samples, sqp_iterations, sampler or solver to one value",
    )
    parser.add_argument("--samples", type=int, nargs="+", metavar="N", help="the values of N")
    parser.add_argument("--threads", type=int, nargs="+", metavar="T", help="thread counts")
    parser.add_argument(
        "--seconds",
        type=common.count_between(1, 100_000),
        help="cut each loop off after this long",
    )
    parser.add_argument("--no-latency", action="store_true", help="leave out the ROS measurement")
    parser.add_argument(
        "--reference",
        metavar="SCRIPT",
        help="a Python script that prints a time in ms; steps are also given as ratios to it",
    )


def run(args: argparse.Namespace) -> int:
    """Print the table row by row, and write summary.json, bench.md and bench.png."""
    fixed = parse_overrides(args.set)
    settings = load_settings(args.scenario, fixed)
    grid: dict[str, Any] = {
        "sampler": lookup("sampler").choices,
        **(_FULL if args.full else _SHORT),
    }
    if settings.backend == "torch":
        grid["sampler"] = ("forward",)
    grid.update({key: (fixed[key],) for key in grid if key in fixed})
    keys = ("solver", "sampler", "threads", "samples")
    grid["threads"] = sorted(args.threads or [settings.threads])
    grid["samples"] = sorted(args.samples or grid["samples"])
    cases = [
        updated(settings, dict(zip(keys, values, strict=True)))
        for values in itertools.product(*(grid[key] for key in keys))
    ]
    from sampling_gpmpc_ros.analysis.benchmark import measure, plot_cells
    from sampling_gpmpc_ros.scenarios import make_scenario

    period_ms = 1e3 * make_scenario(settings).dt
    folder = common.make_out(args)
    reference = _reference_ms(args.reference) if args.reference else None
    summary: dict[str, Any] = {
        "scenario": settings.scenario,
        "machine": f"{platform.machine()}, {os.cpu_count()} cores",
        "reference_ms": reference,
        "cells": [],
        "skipped": [],
        "nominal": None,
    }
    print("Times are the median / the 99th percentile.")
    print(_line(_COLUMNS + ("Of the reference",) * bool(reference)))
    seconds = args.seconds or (_FULL_SECONDS if args.full else math.inf)
    for case in cases:
        try:
            cells = measure(case, grid["sqp_iterations"], seconds)
        except InputError as error:
            summary["skipped"].append(f"{case.sampler}, {case.solver}, N={case.samples}: {error}")
            print("skipped", summary["skipped"][-1])
            continue
        summary["cells"] += cells
        for cell in cells:
            print(_line(_row(cell, reference)), flush=True)
        common.write_summary(folder, summary)
    if not summary["cells"]:
        raise InputError(summary["skipped"][0])
    if settings.scenario == "overtake":
        summary["nominal"] = _nominal(settings, reference)
    plot_cells(summary["cells"], summary["nominal"], period_ms, folder / "bench.png")
    _write_table(summary, folder / "bench.md")
    if not args.no_latency:
        summary["latency_ms"] = _latency(settings)
    common.write_summary(folder, summary)
    print(f"See {folder / 'bench.png'}")
    return int(any(cell["violations"] for cell in summary["cells"]))


def _row(cell: dict[str, Any], reference: float | None = None) -> list[str]:
    method = "{sampler}, {solver}".format(**cell) if "sampler" in cell else "nominal, acados"
    return [
        method,
        *(str(cell.get(key, 1)) for key in ("samples", "sqp_iterations", "threads")),
        *("{median:.2f} / {p99:.2f}".format(**cell[key]) for key in _PHASES),
        str(cell["steps"]),
        f"{cell['peak_memory_mb']:.0f}",
        *([f"1/{reference / cell['step_ms']['median']:.1f}"] if reference else []),
        *(["broke a constraint"] if cell["violations"] else []),
    ]


def _line(entries: Sequence[str]) -> str:
    pairs = zip(entries[1:], _WIDTHS, strict=False)
    return f"{entries[0]:19}" + "".join(f" {entry:>{width}}" for entry, width in pairs)


def _write_table(summary: dict[str, Any], path: Path) -> None:
    """The printed table in Markdown."""
    cells = [*summary["cells"], *filter(None, [summary["nominal"]])]
    rows = [_COLUMNS, ["---"] * len(_COLUMNS), *(_row(cell)[: len(_COLUMNS)] for cell in cells)]
    path.write_text("".join(f"| {' | '.join(row)} |\n" for row in rows))


def _nominal(settings: Settings, reference: float | None) -> dict[str, Any] | None:
    from sampling_gpmpc_ros.analysis.benchmark import measure_nominal

    try:
        cell = measure_nominal(settings)
    except InputError as error:
        print(f"skipped the nominal RTI, which needs acados: {error}")
        return None
    print(_line(_row(cell, reference)))
    return cell


def _reference_ms(script: str) -> float:
    result = subprocess.run([sys.executable, script], capture_output=True, text=True, check=False)
    try:
        milliseconds = float(result.stdout.split()[-1])
    except (IndexError, ValueError):
        cause = (result.stderr.splitlines() or ["it printed no number"])[-1]
        raise InputError(f"--reference {script}: {cause}") from None
    print(f"reference: {milliseconds:.1f} ms")
    return milliseconds


def _latency(settings: Settings) -> dict[str, float] | None:
    from sampling_gpmpc_ros.analysis.simulation import percentiles

    try:
        from sampling_gpmpc_ros.ros.latency import measure_latency
    except ImportError as error:
        print(f"skipped the latency, which needs ROS 2: {error}")
        return None
    figures = percentiles(measure_latency(settings, _LATENCY_STEPS))
    print("state to command across two processes: {median:.2f} / {p99:.2f} ms".format(**figures))
    return figures
