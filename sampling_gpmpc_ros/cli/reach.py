"""`gpmpc reach`: reachable sets by each method."""

import argparse
import sys

from sampling_gpmpc_ros.cli import common
from sampling_gpmpc_ros.settings.loading import load_settings, parse_overrides
from sampling_gpmpc_ros.threads import limit_threads

_AS_IN_THE_PAPER = {"sampler": "forward", "sqp_iterations": 30}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """SCENARIO, --set, --out, --dynamics and --states."""
    common.add_scenario(parser)
    common.add_out(parser, "reach")
    parser.add_argument(
        "--dynamics",
        type=common.count_between(100, 1_000_000),
        default=200_000,
        metavar="COUNT",
        help="sampled dynamics that make the true set (default: %(default)s)",
    )
    parser.add_argument(
        "--states",
        nargs=2,
        default=(),
        metavar="NAME",
        help="the two states to compare in (default: the first two)",
    )


def run(args: argparse.Namespace) -> int:
    """Write summary.json and reach.png, and print the last stage's figures."""
    settings = load_settings(args.scenario, {**_AS_IN_THE_PAPER, **parse_overrides(args.set)})
    limit_threads(settings.threads)
    from sampling_gpmpc_ros.analysis.reach.plot import plot_study
    from sampling_gpmpc_ros.analysis.reach.study import run_study, summarise
    from sampling_gpmpc_ros.mpc.qp import SolverError
    from sampling_gpmpc_ros.scenarios import make_scenario

    scenario = make_scenario(settings)
    folder = common.make_out(args)
    try:
        with common.create_progress_bar(total=args.dynamics, unit=" dynamics") as progress:
            study = run_study(scenario, args.states, args.dynamics, progress.update)
    except (SolverError, FloatingPointError) as error:
        print(f"gpmpc: found no input sequence: {error}", file=sys.stderr)
        return 1
    summary = {"scenario": settings.scenario, "samples": settings.samples, **summarise(study)}
    common.write_summary(folder, summary)
    plot_study(study, summary, folder / "reach.png")

    print(f"{'at stage ' + str(settings.horizon):15}{'area':>10}{'inside':>9}  real system inside")
    for method, figures in summary["methods"].items():
        real = figures["real_inside"]
        stages = f"at {sum(real)} of {len(real)} stages" if real else "unknown"
        print(f"{method:15}{figures['area'][-1]:10.3g}{figures['share_inside'][-1]:9.1%}  {stages}")
    shares = (f"{count}: {each[-1]:.1%}" for count, each in summary["share_by_samples"].items())
    print("inside the hull of N samples:", ", ".join(shares))
    print(f"See {folder / 'reach.png'}")
    return 0
