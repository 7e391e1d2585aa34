"""A table's time column: seconds, finer units, or dates."""

import contextlib
import re
import warnings
from datetime import datetime, timezone

import numpy as np
from dateutil import parser

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.files.cells import MISSING, plain
from sampling_gpmpc_ros.files.table import Table
from sampling_gpmpc_ros.files.units import TIME

_STAMP = re.compile(
    r"(?P<date>.*?)[T_ ,]*(?:(?P<hours>\d{1,2}):)?(?P<minutes>\d\d?):(?P<seconds>\d\d(?:[.,]\d+)?)"
    r"\s*(?P<half>[AP]M)?\s*(?P<zone>.*)",
    re.IGNORECASE,
)


def read_times(table: Table, column: int, unit: float | None) -> Array:
    """The column in seconds, (rows,).

    With no `unit` [s], the one is taken in which rows follow each other within a second. Were
    that wrong, positions and speeds would disagree, which `check_log` refuses.
    """
    cells = table.cells(column)
    if any(":" in cell for cell in cells[:100]):
        return _read_dates(table, column, cells)
    times = table.numbers(column)
    fraction = table.find(("nanosec", "nsec", "nsecs", "header_stamp_nanosec"), {})
    if fraction not in (None, column) and np.array_equal(times, np.round(times), equal_nan=True):
        assert fraction is not None
        if not ((nanoseconds := table.numbers(fraction)) >= 1e9).any():
            return times + 1e-9 * nanoseconds
    known = np.unique(times[np.isfinite(times)])
    if unit is None and len(known) > 1:
        period = np.median(np.diff(known))
        repeated = 2 * len(known) < len(times)
        fitting = (size for size in (1.0, 1e-3, 1e-6) if period * size < 1 + repeated)
        unit = next(fitting, TIME["ns"])
    return (times - (known[0] if len(known) else 0.0)) * (unit or 1.0)


def _read_dates(table: Table, column: int, cells: list[str]) -> Array:
    seconds, day = np.full(len(cells), np.nan), np.zeros(len(cells), dtype=int)
    days: dict[tuple[str, str], int] = {}
    for row, cell in enumerate(map(plain, cells)):
        if cell.lower() in MISSING:
            continue
        if len(cell) > 80 or not (match := _STAMP.fullmatch(cell)):
            raise table.error(row, column, f"{cell[:40]!r} is not a time of day or a date with one")
        hours = int(match["hours"] or 0)
        if match["half"]:
            hours = hours % 12 + 12 * (match["half"].upper() == "PM")
        seconds[row] = 3600 * hours + 60 * int(match["minutes"])
        seconds[row] += float(match["seconds"].replace(",", "."))
        day[row] = days.setdefault((match["date"], match["zone"]), len(days))
    if len(days) < 2:
        known = np.isfinite(seconds)
        seconds[known] = np.unwrap(seconds[known], period=86400)  # past midnight
        return seconds
    # Only differences count, so of day-first and month-first take the one that keeps rows close.
    readings = []
    for day_first in (False, True):
        with contextlib.suppress(ValueError, OverflowError):
            readings.append(np.array([_midnight(*each, day_first) for each in days]))
    if not readings:
        raise InputError(f"{table.path}: {table.label(column)}: write the dates as 2024-05-31")
    midnights = min(readings, key=np.ptp)
    return seconds + (midnights - midnights.min())[day]


def _midnight(date: str, zone: str, day_first: bool) -> float:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", parser.UnknownTimezoneWarning)
        moment = parser.parse(
            f"{date} 00:00:00 {zone}", dayfirst=day_first, default=datetime(2000, 1, 1)
        )
    return moment.replace(tzinfo=moment.tzinfo or timezone.utc).timestamp()
