"""A nav_msgs/Path, read from its serialised bytes.

rclpy makes six Python objects of each pose, at 30 ms for a thousand. This takes a fiftieth of that.
"""

import struct
from typing import NamedTuple

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.ros.geometry import SHORTEST_QUATERNION

_HEADER = 4
"""The bytes that name the encoding. Fields are aligned from their end."""
_STAMP, _POSE = 8, 56


class Poses(NamedTuple):
    """`rows` (P, 3) of x, y and yaw in `frame`; (P, 2) if the last orientation is left at zero."""

    frame: str
    rows: Array


class Unpacker:
    """Reads the fields of a message in plain CDR, one after another."""

    def __init__(self, serialised: bytes) -> None:
        if serialised[:2] not in (b"\0\0", b"\0\1"):
            raise InputError(f"its encoding 0x{serialised[:2].hex()} is not plain CDR")
        self._data, self._at = memoryview(serialised)[_HEADER:], 0
        self._order = "<" if serialised[1] else ">"
        self._count = struct.Struct(f"{self._order}I").unpack_from

    def bytes(self, count: int) -> bytes:
        """An array of so many."""
        self._at += count
        return self._data[self._at - count : self._at].tobytes()

    def text(self) -> str:
        """A string."""
        return self.bytes(self._length()).rstrip(b"\0").decode(errors="replace")

    def path(self) -> Poses:
        """A nav_msgs/Path. The frames of its poses do not count, as in Nav2."""
        self._length()
        self._length()
        frame, count = self.text().lstrip("/"), self._length()
        data, at, length, starts = self._data, self._at, self._count, []
        for _ in range(count):
            at = (at + _STAMP + 4 + length(data, at + _STAMP)[0] + 7) & ~7
            starts.append(at)
            at += _POSE
        self._at = at
        numbers = np.frombuffer(data, f"{self._order}f8", at // 8)
        px, py, _, x, y, z, w = numbers[np.add.outer(np.arange(7), np.array(starts, np.intp) // 8)]
        with np.errstate(all="ignore"):
            if count and x[-1] ** 2 + y[-1] ** 2 + z[-1] ** 2 + w[-1] ** 2 < SHORTEST_QUATERNION**2:
                return Poses(frame, np.column_stack([px, py]))
            yaw = np.arctan2(2 * (w * z + x * y), w * w + x * x - y * y - z * z)
        return Poses(frame, np.column_stack([px, py, yaw]))

    def _length(self) -> int:
        self._at = ((self._at + 3) & ~3) + 4
        return int(self._count(self._data, self._at - 4)[0])
