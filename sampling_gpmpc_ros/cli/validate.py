"""`gpmpc validate`: a vehicle's model against other logs."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from sampling_gpmpc_ros.cli import common, logs
from sampling_gpmpc_ros.settings.car import ROBOT_PRESET
from sampling_gpmpc_ros.threads import limit_threads

if TYPE_CHECKING:
    from sampling_gpmpc_ros.vehicles.steps import Stretch
    from sampling_gpmpc_ros.vehicles.validation import Validation


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """MODEL, LOG..., --samples and --out."""
    parser.add_argument("model", metavar="MODEL", type=Path, help="from gpmpc fit or learned_model")
    logs.add_logs(parser)
    parser.add_argument(
        "--samples",
        type=logs.within(int, 1, 2000),
        default=20,
        metavar="N",
        help="as in the controller that the margin is for (default: %(default)s)",
    )
    common.add_out(parser, "validate")


def run(args: argparse.Namespace) -> int:
    """Score the model; write summary.json and validate.png."""
    limit_threads(1)
    from sampling_gpmpc_ros.analysis.validation_plot import plot_validation
    from sampling_gpmpc_ros.vehicles.roll_outs import HORIZON
    from sampling_gpmpc_ros.vehicles.validation import BAND, MARGIN_SHARE

    validation, stretches = _validation(args)
    folder = common.make_out(args)
    result = validation()
    summary = result.summary()
    logs.report_subsampling(stretches, summary["steps"] * result.dt)
    common.write_summary(folder, summary)
    plot_validation(result, folder / "validate.png")

    shares = ", ".join(f"{name} {share:.1%}" for name, share in summary["coverage"].items())
    print(
        f"position error after {HORIZON} steps: {summary['position_rmse_m']:.3f} m RMS "
        f"({result.nominal}: {summary['nominal_position_rmse_m']:.3f} m)\n"
        f"roll-outs that end between {args.samples} samples: {summary['sample_coverage']:.1%}, "
        f"at a median width of {summary['sample_width_m']:.3f} m\n"
        f"steps in the {BAND} sigma band: {shares}\n"
        f"steps within the model's data: {summary['within_data_range']:.1%}\n"
        f"roll-outs always within the samples: {summary['within_samples']:.1%}; "
        f"margin={summary['proposed_margin_m']:.3f} would cover {MARGIN_SHARE:.0%}\n"
        f"See {folder / 'validate.png'}"
    )
    for warning in summary["warnings"]:
        print("gpmpc: warning:", warning, file=sys.stderr)
    return 0


def _validation(args: argparse.Namespace) -> tuple[Callable[[], Validation], list[Stretch]]:
    """Read the model and the logs, and give the call that does the work, and its input."""
    from sampling_gpmpc_ros.gp.model_file import read_model
    from sampling_gpmpc_ros.vehicles.car.model.car_file import load_car
    from sampling_gpmpc_ros.vehicles.car.model.validation import validate
    from sampling_gpmpc_ros.vehicles.differential import fitting, robot_file

    if robot_file.SECTION in read_model(args.model)[1]:
        robot = robot_file.load_robot(args.model)
        steps = logs.read_stretches(args, ROBOT_PRESET["period"], fitting.SIZE, 1.0, robot=True)
        return lambda: fitting.validate_robot(robot, steps, args.samples), steps
    model = load_car(args.model)
    stretches = logs.read_stretches(args, model.dt, model.lf + model.lr, seconds=1.0)
    return lambda: validate(model, stretches, args.samples), stretches
