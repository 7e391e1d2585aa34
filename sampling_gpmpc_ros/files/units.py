"""Column headings: their names, and the units that they may state."""

import math
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

Units = dict[str, float]
"""The spellings of a quantity's units, in the form that `key` gives, and their sizes in SI."""


def _units(*sizes: tuple[float, str]) -> Units:
    return {spelling: size for size, spellings in sizes for spelling in spellings.split()}


LENGTH = _units(
    (1.0, "m meter meters metre metres"),
    (1e3, "km"),
    (1e-2, "cm"),
    (1e-3, "mm"),
    (0.3048, "ft feet"),
)
ANGLE = _units((1.0, "rad rads radian radians"), (math.pi / 180, "deg degs degree degrees"))
SPEED = _units(
    (1.0, "m_s mps ms m_s_1 ms_1 m_sec m_per_s"),
    (1 / 3.6, "km_h kmh kph kmph km_hr"),
    (0.44704, "mph mi_h"),
    (1e-2, "cm_s"),
    (1e-3, "mm_s"),
)
TURNING = _units((1.0, "rad_s rads_s rad_sec rad_per_s"), (math.pi / 180, "deg_s deg_sec dps"))
TIME = _units(
    (1.0, "s sec secs second seconds"),
    (1e-3, "ms msec millis milliseconds"),
    (1e-6, "us usec micros microseconds"),
    (1e-9, "ns nsec nanos nanosec nanoseconds"),
    (60.0, "min minutes"),
)

_ALL = (LENGTH, ANGLE, SPEED, TURNING, TIME)
_ATOMS = "|".join([*(each for units in _ALL for each in units), "g", "n", "kg", "hz", "per", "p"])
_COMPOUND = re.compile(rf"(?:(?:{_ATOMS}|\d)_?){{0,5}}")
_WITH_UNIT = re.compile(r"(.*?\S)\s*(?:\[(.*)\]|\((.*)\)|\sin\s(.+))")


class Heading(NamedTuple):
    """A column's heading: as written, and the `key` of its name and of its unit, or ""."""

    text: str
    name: str
    unit: str


def key(text: str) -> str:
    """`text` in lower case, with one underscore for each run of other signs."""
    text = unicodedata.normalize("NFKC", text.replace("º", "°")).lower()
    return re.sub(r"[\W_]+", "_", text.replace("°", " deg").replace("μ", "u")).strip("_")


def parse_heading(text: str, unit: str = "") -> Heading:
    """Split "Speed [km/h]", "speed (km/h)" or "speed in km/h". `unit` is from a row of units."""
    text = text.strip()
    if match := _WITH_UNIT.fullmatch(text):
        return Heading(text, key(match[1]), key(match[2] or match[3] or match[4] or ""))
    return Heading(text, key(text), key(unit))


def are_units(cells: Sequence[str]) -> bool:
    """Whether most of a row's `cells` spell units: known ones, or such as 1/m and m/s²."""
    known = sum(any(key(cell) in units for units in _ALL) for cell in cells)
    spelt = sum(bool(_COMPOUND.fullmatch(key(cell))) for cell in cells)
    return 2 * known > len(cells) or (known > 1 and 4 * spelt > 3 * len(cells))
