"""Track and line files: points x, y, with or without the width to each side and a speed."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.files.table import Table, read_table
from sampling_gpmpc_ros.files.units import LENGTH, SPEED

MAX_BYTES = 20_000_000

_X = ("x", "pos_x", "position_x", "east", "easting")
_Y = ("y", "pos_y", "position_y", "north", "northing")
_RIGHT, _LEFT = (
    (f"w_tr_{side}", f"w_{side}", f"width_{side}", f"{side}_width", side)
    for side in ("right", "left")
)
_SPEED = ("vx", "v", "speed", "velocity", "vel", "v_ref", "v_max", "max_speed", "speed_limit")
_RACE_LINE = ("s", "x", "y", "psi", "kappa", "vx", "ax")


class Track(NamedTuple):
    """What a file gives, in SI units.

    Attributes:
        points: (P, 2).
        widths: to the right and to the left, (P, 2).
        speeds: upper limits, (P,), all positive.
    """

    points: Array
    widths: Array | None = None
    speeds: Array | None = None

    def rows(self, index: NDArray[np.intp]) -> "Track":
        """The part at `index`."""
        widths, speeds = (None if each is None else each[index] for each in self[1:])
        return Track(np.asarray(self.points)[index], widths, speeds)


def read_track(path: Path) -> Track:
    """A track or a line file."""
    table = read_table(path, MAX_BYTES)
    if _is_bare_race_line(table):
        places, speed = [_RACE_LINE.index("x"), _RACE_LINE.index("y")], _RACE_LINE.index("vx")
        speeds = _speeds(table, speed)
    else:
        places, speeds = _columns(table), _speeds(table, _speed_column(table))
    values = []
    for place, column in enumerate(places):
        values.append(numbers := table.numbers(column, LENGTH))
        if not (finite := np.isfinite(numbers)).all():
            raise table.error(int(finite.argmin()), column, "is empty or not a finite number")
        if place >= 2 and (numbers < 0).any():
            raise table.error(int(numbers.argmin()), column, "a width must not be negative")
    columns = np.column_stack(values)
    return Track(columns[:, :2], columns[:, 2:] if len(values) == 4 else None, speeds)


def _is_bare_race_line(table: Table) -> bool:
    """Whether a file without a header is a race line, whose first column measures the next two."""
    if table.headings or table.width != len(_RACE_LINE):
        return False
    along, x, y = (np.diff(table.numbers(column)) for column in range(3))
    return bool(np.allclose(along, np.hypot(x, y), rtol=0.2))


def _speed_column(table: Table) -> int | None:
    """Beside vy, vx is only a part of the speed."""
    has_parts = table.find(["vy"], SPEED) is not None
    return table.find(_SPEED[1:] if has_parts else _SPEED, SPEED)


def _speeds(table: Table, column: int | None) -> Array | None:
    """A row without a positive speed takes its neighbours', so that it cannot strand the car."""
    if column is None:
        return None
    speeds = table.numbers(column, SPEED)
    if not (moving := np.flatnonzero((speeds > 0) & np.isfinite(speeds))).size:
        return None
    return np.interp(np.arange(len(speeds)), moving, speeds[moving])


def _columns(table: Table) -> list[int]:
    if not table.headings:
        if table.width not in (2, 4):
            raise InputError(
                f"{table.path}: has {table.width} columns and no header; expected x, y or "
                "x, y, width to the right, width to the left, or else a header that names them"
            )
        if table.width == 4 and _looks_split(table):
            raise InputError(
                f"{table.path}: has no header and only whole numbers, so its commas may mark "
                "decimals; add the header x_m,y_m,w_tr_right_m,w_tr_left_m or separate with ;"
            )
        return list(range(table.width))
    x, y, right, left = (table.find(names, LENGTH) for names in (_X, _Y, _RIGHT, _LEFT))
    names = ", ".join(heading.text for heading in table.headings)[:120]
    if x is None or y is None:
        raise InputError(f"{table.path}: expected columns x and y in metres, found {names}")
    if right is not None and left is not None:
        return [x, y, right, left]
    others = [each.name for i, each in enumerate(table.headings) if i not in (x, y)]
    if any(word in name for name in others for word in ("width", "w_tr", "left", "right")):
        raise InputError(
            f"{table.path}: widths need both columns w_tr_right_m and w_tr_left_m, found {names}"
        )
    return [x, y]


def _looks_split(table: Table) -> bool:
    """Whether four columns could be x and y with decimal commas: the last is then no width."""
    cells = [table.cells(column) for column in range(4)]
    if not all(cell.lstrip("-").isdigit() for column in cells for cell in column):
        return False
    return len(set(cells[3])) > 1 or cells[3][0].startswith("0")
