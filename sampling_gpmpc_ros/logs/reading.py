"""From files to checked logs."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.logs.csv_log import read_csv_rows
from sampling_gpmpc_ros.logs.log import (
    CHANNELS,
    MAX_ROWS,
    ROBOT_CHANNELS,
    ROBOT_LEAST_SPEED,
    Log,
    from_rows,
)
from sampling_gpmpc_ros.logs.plausibility import check_log

_BAG_FILE = re.compile(r"\.(mcap|db3|zstd?|xz|bz2|lz4|(mcap|db3)\.gz)$", re.IGNORECASE)
"""A bag's file, or a compressed one whose reader says what to do with it."""


@dataclass(frozen=True, kw_only=True)
class Choices:
    """What to take from each file; see `read_csv_rows`, `read_bag_rows` and `from_rows`."""

    columns: Mapping[str, str] = field(default_factory=dict)
    odom_topic: str = ""
    steer_topic: str = ""
    robot: bool = False
    part: tuple[float, float] = (0.0, 1.0)


def least_speed(wheelbase: float, robot: bool = False) -> float:
    """Slower driving is neither learned nor scored: 1 m/s, and less for a small car or a robot."""
    return ROBOT_LEAST_SPEED if robot else min(1.0, wheelbase / 2)


def read_logs(paths: Sequence[Path], wheelbase: float, choices: Choices | None = None) -> list[Log]:
    """The drives in CSV files and ROS 2 bags."""
    choices = choices or Choices()
    logs, total = [], 0
    for path in paths:
        rows = _read_rows(path, choices)
        if (total := total + len(rows)) > MAX_ROWS:
            raise InputError(f"{path}: the logs together are above the limit of {MAX_ROWS} rows")
        for log in from_rows(str(path), rows, choices.part):
            check_log(log, wheelbase, least_speed(wheelbase, log.is_robot))
            logs.append(log)
    return logs


def _read_rows(path: Path, choices: Choices) -> Array:
    if not path.exists():
        raise InputError(f"{path}: no such file")
    if path.name == "metadata.yaml":
        path = path.parent
    if path.is_dir() or _BAG_FILE.search(path.name):
        from sampling_gpmpc_ros.logs.bag_log import read_bag_rows

        return read_bag_rows(path, choices.odom_topic, choices.steer_topic, choices.robot)
    if path.suffix == ".bag":
        raise InputError(f"{path}: a ROS 1 bag; convert it with rosbags-convert")
    return read_csv_rows(path, choices.columns, ROBOT_CHANNELS if choices.robot else CHANNELS)
