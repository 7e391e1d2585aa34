"""A closed loop with a laser, among walls and boxes that only the laser or a map shows."""

import numpy as np
from road_driving import Drive, shipped

from sampling_gpmpc_ros.api import Grid, Scan

BEAMS = np.linspace(-2.35, 2.35, 360)
REACH = 10.0


def box(x, y, length=0.3, width=0.3):
    """The four sides (4, 2) of a rectangle, as complex ends."""
    corners = complex(x, y) + np.array([1, 1, -1, -1]) * length / 2
    corners = corners + 1j * np.array([1, -1, -1, 1]) * width / 2
    return np.column_stack([corners, np.roll(corners, 1)])


def wall(*points):
    return np.column_stack([points[:-1], points[1:]]).astype(complex)


def cast(sides, origin, angles):
    """The distance to the nearest of `sides` along each ray."""
    turn = np.exp(-1j * angles)[:, None]
    start, end = (sides[:, 0] - origin) * turn, (sides[:, 1] - origin) * turn
    with np.errstate(all="ignore"):
        along = start.real - start.imag * (end - start).real / (end - start).imag
    hit = (start.imag * end.imag <= 0) & (along > 0) & (along < REACH)
    return np.where(hit, along, np.inf).min(axis=1, initial=np.inf)


def dotted(sides, spacing=0.01):
    """Points along `sides`."""
    lines = [np.linspace(a, b, int(abs(b - a) / spacing) + 2) for a, b in sides]
    return np.concatenate([np.zeros(0, complex), *lines])


def grid_of(sides, origin=(-2.0, -3.0, 0.0), shape=(120, 400), resolution=0.05):
    cells = np.zeros(shape, np.int8)
    at = (dotted(sides) - complex(*origin[:2])) * np.exp(-1j * origin[2]) / resolution
    at = at[(at.real >= 0) & (at.real < shape[1]) & (at.imag >= 0) & (at.imag < shape[0])]
    cells[at.imag.astype(int), at.real.astype(int)] = 100
    return Grid(cells, resolution, origin)


class SensingDrive(Drive):
    """The shipped 1:10 car. Before each step it gets a scan, which `spoil` may alter or withhold.

    Attributes:
        touch: the body's least distance from the things so far.
    """

    def __init__(self, *things, beams=BEAMS, mount=(0.0, 0.0, 0.0), laser=True, **values):
        defaults = {**shipped("one_tenth"), "max_speed": 2.0, "road_width": 2.0}
        super().__init__(**{**defaults, **values})
        self.beams, self.mount, self.laser, self.touch = beams, mount, laser, np.inf
        self.spoil = lambda ranges: ranges
        self.place(*things)

    def place(self, *things):
        self.sides = np.vstack([np.zeros((0, 2), complex), *things])
        self._dots = dotted(self.sides)

    def scan(self):
        x, y, yaw = self.state[:3]
        origin = complex(x, y) + complex(*self.mount[:2]) * np.exp(1j * yaw)
        ranges = self.spoil(cast(self.sides, origin, yaw + self.mount[2] + self.beams))
        step = self.beams[1] - self.beams[0]
        return Scan(ranges, self.beams[0], step, self.time, 0.02, REACH, self.mount)

    def run(self, seconds, until=lambda drive: False):
        period = self.settings.period
        for _ in range(round(seconds / period)):
            if self.laser:
                self.driver.set_scan(self.scan())
            super().run(period)
            self.touch = min(self.touch, self.distance())
            if until(self):
                break
        return self

    def run_past(self, x, seconds=15):
        return self.run(seconds, lambda drive: drive.state[0] > x)

    def distance(self):
        body = self.body
        local = (self._dots - complex(*self.state[:2])) * np.exp(-1j * self.state[2])
        along = np.maximum(np.abs(local.real - body.levers[1]) - body.length / 2, 0)
        across = np.maximum(np.abs(local.imag) - body.half_width, 0)
        return np.hypot(along, across).min(initial=np.inf)
