"""`gpmpc verify`: the violation rate against unseen dynamics."""

import argparse
import shlex
import sys
import warnings
from collections.abc import Generator
from contextlib import closing
from typing import Any, TypeVar

from sampling_gpmpc_ros.cli import common
from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.plugins import PLUGIN, call_plugin
from sampling_gpmpc_ros.threads import limit_threads

T = TypeVar("T")

_ENOUGH_FINISHED = 0.95


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """SCENARIO, --set, --out, --runs, --jobs and --backend."""
    common.add_scenario(parser)
    common.add_out(parser, "verify")
    parser.add_argument(
        "--runs",
        type=common.count_between(1, 100_000),
        default=100,
        metavar="K",
        help="closed loops for each controller (default: %(default)s)",
    )
    parser.add_argument(
        "--jobs",
        type=common.count_between(1, 10_000),
        default=-1,
        help="runs at a time (default: one for each core)",
    )
    parser.add_argument(
        "--backend",
        default="loky",
        help="a joblib back end, or a package.module:function that connects to a cluster and "
        "returns the name of its back end (default: %(default)s)",
    )


def run(args: argparse.Namespace) -> int:
    """Exit status 1 on Ctrl-C, or if the sampling controller violates or finishes under 95 %."""
    settings = common.read_settings(args)
    if settings.true_system:
        raise InputError("true_system: verify draws one for each run; set seed to get others")
    limit_threads(settings.threads)
    import joblib

    from sampling_gpmpc_ros.analysis import verification
    from sampling_gpmpc_ros.scenarios import make_scenario

    name = (
        call_plugin("--backend", args.backend) if PLUGIN.fullmatch(args.backend) else args.backend
    )
    try:
        backend = joblib.parallel_config(backend=name)
    except (ValueError, ImportError) as error:
        raise InputError(f"--backend {name}: {error}") from None
    with backend:
        # Refuses bad input, and compiles once for all workers.
        make_scenario(settings).make_driver()
        folder = common.make_out(args)
        done = _until_interrupted(verification.trials(settings, args.runs, args.jobs), args.runs)
    if not done:
        raise KeyboardInterrupt
    if interrupted := len(done) < args.runs:
        print("gpmpc: interrupted; the results so far are kept", file=sys.stderr)

    results = {controller: [each[controller] for each in done] for controller in done[0]}
    summary: dict[str, Any] = {
        "scenario": settings.scenario,
        "samples": settings.samples,
        "risk": settings.risk,
        "interrupted": interrupted,
    }
    for controller, trials in results.items():
        summary[controller] = figures = verification.summarise(trials)
        worst = figures["worst_run"]
        worst["replay"] = _replay(args, worst.pop("overrides"))
        print(
            f"{controller}: {figures['violations']} of {len(done)} runs violate "
            f"(at most {figures['violation_rate_upper_95']:.2%} with 95 % confidence); "
            f"{figures['finished_rate']:.1%} finish\n"
            f"  worst margin {worst['margin']:.3g} ({worst['constraint']}): {worst['replay']}"
        )
    common.write_summary(folder, summary)
    verification.plot_trials(settings, results, folder / "verify.png")
    print(f"See {folder / 'verify.png'}")
    ours = summary["sampling"]
    return int(interrupted or ours["violations"] > 0 or ours["finished_rate"] < _ENOUGH_FINISHED)


def _until_interrupted(runs: Generator[T, None, None], count: int) -> list[T]:
    """All of `runs`, or those up to a Ctrl-C. They come in order, which favours none."""
    done = []
    with common.deferred_interrupt() as interrupted, warnings.catch_warnings(), closing(runs):
        warnings.filterwarnings("ignore", module="joblib.parallel")  # that work was cancelled
        try:
            for result in common.create_progress_bar(runs, total=count, unit="run"):
                done.append(result)
                if interrupted.is_set():
                    break
        except KeyboardInterrupt:  # a second one, which does not wait for the run in hand
            pass
    return done


def _replay(args: argparse.Namespace, overrides: dict[str, Any]) -> str:
    assignments = [*args.set, *(f"{key}={value}" for key, value in overrides.items())]
    flags = [word for assignment in assignments for word in ("--set", assignment)]
    return shlex.join(["gpmpc", "simulate", args.scenario, *flags])
