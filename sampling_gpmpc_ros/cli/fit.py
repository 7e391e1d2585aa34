"""`gpmpc fit`: a vehicle's model from its logs."""

import argparse
import sys
from pathlib import Path

from sampling_gpmpc_ros.cli import common, logs
from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.files.atomic import check_writable
from sampling_gpmpc_ros.settings.car import ACKERMANN, DIFFERENTIAL, CarSettings
from sampling_gpmpc_ros.threads import limit_threads

_LEAST_SECONDS = 5.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """LOG..., the geometry, and the model file."""
    for name, axle in (("--lf", "forward to the front"), ("--lr", "back to the rear")):
        parser.add_argument(
            name,
            type=logs.within(float, 0, 10),
            metavar="M",
            help=f"from the odometry's point {axle} axle [m]; a car needs both",
        )
    parser.add_argument(
        "--motion-model",
        choices=(ACKERMANN, DIFFERENTIAL),
        default=ACKERMANN,
        help="as the parameter (default: %(default)s)",
    )
    parser.add_argument("--out", type=Path, required=True, metavar="MODEL", help="file to write")
    parser.add_argument(
        "--points",
        type=logs.within(int, 8, 400),
        default=32,
        metavar="D",
        help="the GP's data points; more make sampling slower (default: %(default)s)",
    )
    parser.add_argument(
        "--period",
        type=logs.within(float, 0.01, 0.2),
        default=CarSettings.period,
        metavar="S",
        help="the controller's `period` [s] (default: %(default)s)",
    )
    logs.add_logs(parser)


def run(args: argparse.Namespace) -> int:
    """Fit, write the model, and say what was found."""
    if args.motion_model == DIFFERENTIAL:
        return _fit_robot(args)
    if args.lf is None or args.lr is None:
        raise InputError("--lf and --lr: a car needs both; a robot, --motion-model differential")
    if (wheelbase := args.lf + args.lr) < 0.05:
        raise InputError(f"--lf + --lr: expected at least 0.05 m, got {wheelbase:g}")
    _check_out(args.out, args.logs)
    limit_threads(1)
    stretches = logs.read_stretches(args, args.period, wheelbase, _LEAST_SECONDS)
    from sampling_gpmpc_ros.vehicles.car.model.car_file import save_car
    from sampling_gpmpc_ros.vehicles.car.model.car_fit import STAGES, fit_car
    from sampling_gpmpc_ros.vehicles.car.model.fit_report import findings, warnings

    limit_threads(1)
    with common.create_progress_bar(total=STAGES, desc="fitting", unit="stage") as progress:
        fit = fit_car(stretches, args.lf, args.lr, args.points, progress.update)
    save_car(fit.model, args.out)

    print(f"{args.out}: {len(fit.model.gp.inputs)} points from {fit.seconds:.0f} s of driving")
    print(*findings(fit), sep="\n")
    for warning in warnings(fit):
        print("gpmpc: warning:", warning, file=sys.stderr)
    return 0


def _fit_robot(args: argparse.Namespace) -> int:
    if args.lf is not None or args.lr is not None:
        raise InputError("--lf and --lr: a robot has no axles to measure; leave them out")
    _check_out(args.out, args.logs)
    limit_threads(1)
    from sampling_gpmpc_ros.vehicles.differential import fitting
    from sampling_gpmpc_ros.vehicles.differential.robot_file import save_robot

    stretches = logs.read_stretches(args, args.period, fitting.SIZE, _LEAST_SECONDS, robot=True)
    fit = fitting.fit_robot(stretches)
    save_robot(fit.model, args.out)
    logs.report_subsampling(stretches, fit.seconds)
    print(f"{args.out}: from {fit.seconds:.0f} s of driving")
    for name, (mean, deviation) in fit.estimates.items():
        print(f"{name}: {mean:.3f} ± {deviation:.3f}")
    if fit.mismatch_seconds:
        cause = "in which the robot did not follow its commands"
        print(f"gpmpc: warning: left out {fit.mismatch_seconds:.1f} s {cause}", file=sys.stderr)
    return 0


def _check_out(out: Path, paths: list[Path]) -> None:
    check_writable(out)
    if out.exists() and (
        out.suffix.lower() in (".csv", ".mcap", ".db3", ".yaml")
        or any(path.exists() and out.samefile(path) for path in paths)
    ):
        raise InputError(f"--out {out}: the model would replace this log or parameter file")
