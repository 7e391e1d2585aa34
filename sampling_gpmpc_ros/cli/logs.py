"""The arguments with which `gpmpc fit` and `gpmpc validate` name their logs."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.logs.log import CHANNELS, ROBOT_CHANNELS, Log
from sampling_gpmpc_ros.logs.reading import Choices, least_speed, read_logs

if TYPE_CHECKING:
    from sampling_gpmpc_ros.vehicles.steps import Stretch

_KEYS = tuple(dict.fromkeys((*CHANNELS, *ROBOT_CHANNELS)))
_LEAST_REPORTED_SECONDS = 0.2
"""Resampling alone can lose up to one step of this length."""


def add_logs(parser: argparse.ArgumentParser) -> None:
    """Add LOG... and the options for reading them."""
    parser.add_argument("logs", metavar="LOG", type=Path, nargs="+", help="CSV file or ROS 2 bag")
    parser.add_argument(
        "--part",
        default="0:1",
        metavar="FROM:TO",
        help="use only this share of each log, such as 0:0.7 for the first 70 %%",
    )
    parser.add_argument(
        "--column",
        action="append",
        default=[],
        metavar="KEY=NAME",
        help=f"the CSV column of {', '.join(_KEYS)}: a heading or a number from 1, and perhaps "
        'a unit, as in "yaw=psi [deg]"; may repeat',
    )
    parser.add_argument(
        "--odom-topic", default="", metavar="TOPIC", help="a bag's odometry (default: its only one)"
    )
    parser.add_argument(
        "--steer-topic",
        "--command-topic",
        default="",
        metavar="TOPIC[:FIELD]",
        help="a bag's steering angle (default: its only Control or AckermannDrive topic), or a "
        "robot's commanded twist",
    )


def read_stretches(
    args: argparse.Namespace, dt: float, wheelbase: float, seconds: float, robot: bool = False
) -> list[Stretch]:
    """The logs as steps of `dt`, with at least `seconds` of motion among them."""
    choices = Choices(
        columns=dict(map(_column, args.column)),
        odom_topic=args.odom_topic,
        steer_topic=args.steer_topic,
        robot=robot,
        part=_part(args.part),
    )
    logs = read_logs(args.logs, wheelbase, choices)
    from sampling_gpmpc_ros.vehicles.steps import cut

    for source in dict.fromkeys(log.source for log in logs):
        _report_unused_time([log for log in logs if log.source == source], dt, wheelbase)
    stretches = cut(logs, dt, wheelbase, seconds)
    for source in {log.source for log in logs} - {each.log.source for each in stretches}:
        print(f"gpmpc: {source}: no motion, so not used", file=sys.stderr)
    return stretches


def report_subsampling(stretches: Sequence[Stretch], used_seconds: float) -> None:
    """Print a note if `used_seconds` is less than the driving in `stretches`."""
    from sampling_gpmpc_ros.vehicles.steps import driven_seconds

    if (total := driven_seconds(stretches)) - used_seconds >= _LEAST_REPORTED_SECONDS:
        print(
            f"gpmpc: used {used_seconds:.1f} s of the {total:.1f} s of driving: a long log is "
            "sampled evenly, and a roll-out needs a stretch without a gap",
            file=sys.stderr,
        )


def _report_unused_time(logs: Sequence[Log], dt: float, wheelbase: float) -> None:
    """Print how much of one file's `logs` is left out, by cause."""
    from sampling_gpmpc_ros.vehicles.steps import measure_unused_time

    threshold = least_speed(wheelbase, logs[0].is_robot)
    causes = ("of reversing", f"below {threshold:.2g} m/s", "of gaps and jumps")
    unused_times = [measure_unused_time(log, dt, wheelbase) for log in logs]
    reversing, slow, gaps = durations = [sum(each) for each in zip(*unused_times, strict=True)]
    total = sum(log.pose.times[-1] - log.pose.times[0] for log in logs)
    if not reversing and slow + gaps > total - dt / 2:
        return  # the caller reports a file without any motion
    parts = [
        f"{seconds:.1f} s {cause}"
        for seconds, cause in zip(durations, causes, strict=True)
        if seconds >= _LEAST_REPORTED_SECONDS
    ]
    if parts:
        message = f"{logs[0].source}: of {total:.1f} s, left out {', '.join(parts)}"
        print("gpmpc:", message, file=sys.stderr)


def within(kind: type, lower: float, upper: float) -> Callable[[str], float]:
    """An argparse type for a number of `kind` between the bounds."""

    def convert(text: str) -> float:
        try:
            if lower <= (value := kind(text)) <= upper:
                return value  # type: ignore[no-any-return]
        except ValueError:
            pass
        noun = "an integer" if kind is int else "a number"
        raise argparse.ArgumentTypeError(f"expected {noun} from {lower} to {upper}, got {text!r}")

    return convert


def _column(text: str) -> tuple[str, str]:
    channel, _, name = (each.strip() for each in text.partition("="))
    if channel.lower() not in _KEYS or not name:
        raise InputError(f"--column {text}: expected KEY=NAME, with KEY of {', '.join(_KEYS)}")
    return channel.lower(), name


def _part(text: str) -> tuple[float, float]:
    try:
        start, end = text.split(":")
        if 0 <= (first := float(start or 0)) < (last := float(end or 1)) <= 1:
            return first, last
    except ValueError:
        pass
    raise InputError(f"--part {text}: expected FROM:TO with 0 ≤ FROM < TO ≤ 1, such as 0:0.7")
