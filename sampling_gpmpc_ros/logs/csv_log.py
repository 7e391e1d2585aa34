"""Logs in CSV files."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.files.table import Table, read_table
from sampling_gpmpc_ros.files.units import ANGLE, LENGTH, SPEED, TIME, TURNING, key, parse_heading
from sampling_gpmpc_ros.logs.clock import read_times
from sampling_gpmpc_ros.logs.log import CHANNELS, MAX_ROWS, STATE

MAX_BYTES = 200_000_000

_UNITS = dict(zip(CHANNELS, (TIME, LENGTH, LENGTH, ANGLE, SPEED, ANGLE), strict=True))
_UNITS |= {"speed": SPEED, "yaw_rate": TURNING}
_SYNONYMS = {
    "t": "t time timestamp time_stamp stamp datetime date_time header_stamp_sec sec secs seconds "
    "elapsed elapsed_time date",
    "x": "x pos_x position_x x_pos x_position px pose_x pose_pose_position_x east easting",
    "y": "y pos_y position_y y_pos y_position py pose_y pose_pose_position_y north northing",
    "yaw": "yaw psi heading theta yaw_angle heading_angle",
    "v": "v speed velocity vel vx v_x vel_x velocity_x linear_x twist_twist_linear_x",
    "steer": "steer steering steering_angle steer_angle delta df steering_tire_angle wheel_angle "
    "steer_cmd steering_cmd",
    "speed": "cmd_speed speed_cmd cmd_v v_cmd cmd_vx cmd_linear_x cmd_vel_linear_x speed",
    "yaw_rate": "cmd_yaw_rate yaw_rate_cmd cmd_w w_cmd cmd_omega omega_cmd cmd_wz cmd_angular_z "
    "cmd_vel_angular_z yaw_rate",
}


def read_csv_rows(
    path: Path, columns: Mapping[str, str], channels: Sequence[str] = CHANNELS
) -> Array:
    """The file's `channels` in SI, (rows, n). Without a header they are its first columns.

    Args:
        columns: for some channels, a heading or a number from 1, and perhaps a unit: "psi [deg]".
    """
    table = read_table(path, MAX_BYTES)
    table.drop_unfinished_row()
    if len(table) > MAX_ROWS:
        raise InputError(f"{path}: {len(table)} rows are above the limit of {MAX_ROWS}")
    located = [_locate(table, name, at, columns.get(name)) for at, name in enumerate(channels)]
    for channel, (column, _) in zip(channels, located, strict=True):
        if [each for each, _ in located].count(column) > 1:
            raise InputError(f"{path}: {table.label(column)} cannot be {channel} and another too")
    times = read_times(table, *located[0])
    rows = np.column_stack(
        [times, *(table.numbers(column) * (unit or 1.0) for column, unit in located[1:])]
    )
    moved = (np.abs(np.diff(rows[:, 1:3], axis=0)) > 0).any(axis=1)
    ticks = np.diff(np.unique(times[np.isfinite(times)]))
    if 2 * (moved & (np.diff(times) == 0)).sum() > moved.sum() and not (ticks < 0.025).any():
        raise InputError(
            f"{path}: {table.label(located[0][0])}: most rows repeat the time of the row before; "
            "save the time with all its digits"
        )
    clock, unit = located[0]
    if (sent := table.find(("command_t",), {})) is not None:
        ages = (table.numbers(sent) - table.numbers(clock)) * (unit or 1.0)
        return _commands_later(rows, times + ages)
    return rows


def _commands_later(rows: Array, command_times: Array) -> Array:
    """Two rows for each: the state at its own time, and the commands when they were sent."""
    commands = np.full_like(rows, np.nan)
    own = slice(len(STATE), None)
    commands[:, 0], commands[:, own] = command_times, rows[:, own]
    rows[:, own] = np.nan
    return np.stack([rows, commands], axis=1).reshape(-1, rows.shape[1])


def _locate(table: Table, channel: str, place: int, choice: str | None) -> tuple[int, float | None]:
    """The channel's column, and the size of its unit if one is stated."""
    units = _UNITS[channel]
    chosen = parse_heading(choice or "")
    if choice is None and table.headings:
        column = table.find(_SYNONYMS[channel].split(), units)
    elif choice is None:
        column = place
    elif chosen.name.isdecimal():
        column = int(chosen.name) - 1
    else:
        column = table.find((key(choice), chosen.name), units)
    if column is None or not 0 <= column < table.width:
        found = ", ".join(each.text for each in table.headings)[:300]
        raise InputError(
            f"{table.path}: no column {repr(choice) if choice else f'for {channel}'} among "
            f"{found or f'{table.width} with no header'}; name it with --column {channel}=NAME"
        )
    if not chosen.unit:
        return column, table.unit(column, units)
    if chosen.unit not in units:
        raise InputError(f"--column {channel}={choice}: not a unit of {channel} that is known")
    return column, units[chosen.unit]
