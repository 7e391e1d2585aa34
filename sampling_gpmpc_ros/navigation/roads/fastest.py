"""The line of the shortest lap, for a point mass within the car's limits.

The line of least curvature is the first guess. From there, sequential QPs in each node's shift and
speed lower the lap time itself. Lengths count in wheelbases and accelerations in
`max_lateral_accel`, so a squared speed b turns with a curvature κ while b |κ| ≤ 1.
"""

import math
from itertools import pairwise

import numpy as np
from scipy import sparse

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.navigation.roads.shifting import Program, Spline
from sampling_gpmpc_ros.navigation.vehicle import Vehicle

_MOST_STRAIGHTENINGS = 20
_MOST_QUICKENINGS = 10
_SETTLED = 0.15  # wheelbases of shift, below which straightening ends
_WORTHWHILE = 3e-4  # of the lap time, below which quickening ends
_FIRST_TENSION = 10.0  # pulls the line out of sharp corners, where widening the turn would trap it
_LAST_TENSION = 0.005  # keeps it from wandering where curvature does not care
_FIRST_DAMPING = 0.3  # on the change of lateral acceleration in one QP
_STEERING_RATE_WEIGHT = 0.3  # steering at `max_steer_rate` counts as this much more time
_STEERING_WEIGHT = 0.3  # likewise for the tightest turn, which leaves the controller no choice
_JERK_WEIGHT = 0.1  # likewise for building up the full lateral acceleration in √(wheelbase / it)
_MISSING_ROOM = 30.0  # the time that a wheelbase of room costs where a node lacks it
_GRIP_ANGLES = np.radians([-65, -35, -10, 10, 35, 65])  # tangents to the ellipse
_SLOWEST = 0.01  # the least squared speed, which keeps the time finite


def fastest_line(line: Spline, body: Vehicle) -> Spline:
    """The fastest line that shifting `line` leads to."""
    for done in range(_MOST_STRAIGHTENINGS):
        tension = max(_FIRST_TENSION / 4**done, _LAST_TENSION)
        if (shifts := line.solve(_least_curvature(line, tension))) is None:
            break
        before, line = line, line.shifted(shifts)
        settled = tension == _LAST_TENSION and np.abs(shifts).max() < _SETTLED
        if line is before or (settled and line.drivable):
            break
    lap, damping = Lap(line, body), _FIRST_DAMPING
    for _ in range(_MOST_QUICKENINGS):
        if (solution := lap.line.solve(lap.program(damping))) is None:
            break
        trial = Lap(lap.line.shifted(solution[: len(lap.squares)]), body)
        gain = 1 - trial.cost / lap.cost
        lap, damping = (trial, damping / 2) if gain > 0 else (lap, damping * 8)
        if 0 < gain < _WORTHWHILE:
            break
    return lap.line


def _least_curvature(line: Spline, tension: float) -> Program:
    """Gauss-Newton for ∫ κ² ds, plus 2 `tension` times the length."""
    change = line.bending + sparse.diags(line.curvature**2 / 2)
    hessian = change.T @ change + tension * line.slope.T @ line.slope
    return line.program(hessian, change.T @ line.curvature - tension * line.curvature)


class Lap:
    """A point mass on `line`: from rest to rest, unless it is a loop or the run is `flying`.

    Attributes:
        squares: the squared speed at each node, (M,).
        cost: the time, with what is added for hard or abrupt steering and for missing room.
    """

    def __init__(self, line: Spline, body: Vehicle, flying: bool = False) -> None:
        settings = body.settings
        grip = settings.max_lateral_accel
        speed_unit = math.sqrt(grip * body.wheelbase)
        self.line = line
        self._accel, self._brake = settings.max_accel / grip, body.planned_brake / grip
        # `max_speed` may be raised later. Below the speed of the tightest turn it shapes no line.
        top = max(settings.max_speed, math.sqrt(grip / body.max_curvature))
        self._limits = np.maximum((np.minimum(line.speed, top) / speed_unit) ** 2, _SLOWEST)
        if not (flying or line.road.closed):
            self._limits[[0, -1]] = np.minimum(self._limits[[0, -1]], line.step * self._accel)
        self.squares = squares = self._quickest()
        self._times = line.step / np.sqrt(squares)
        rate = body.curvature_rate * body.wheelbase**2 / speed_unit
        abruptness = _STEERING_RATE_WEIGHT * squares / rate**2 + _JERK_WEIGHT * squares**3
        self._abruptness = self._times * abruptness
        self._tightness = (
            _STEERING_WEIGHT * self._times / (body.max_curvature * body.wheelbase) ** 2
        )
        winding = line.slope @ line.curvature
        steering = self._abruptness @ winding**2 + self._tightness @ line.curvature**2
        missing = np.maximum(-line.room, 0).sum() * line.road.spacing / body.wheelbase**2
        self.cost = self._times.sum() + steering + _MISSING_ROOM * missing

    def _quickest(self) -> Array:
        """Braking backwards and accelerating forwards, with the grip that each bend leaves."""
        bends, step = np.abs(self.line.curvature), self.line.step
        squares = np.minimum(self._limits, 1 / np.maximum(bends, 1e-9))
        order = np.arange(len(bends))
        if self.line.road.closed:
            order = np.roll(order, -squares.argmin())[np.append(order, 0)]
        values, curvature = squares.tolist(), bends.tolist()
        for most, nodes in ((self._brake, order[::-1].tolist()), (self._accel, order.tolist())):
            for here, there in pairwise(nodes):
                spare = math.sqrt(max(1 - (values[here] * curvature[here]) ** 2, 0))
                gain = 2 * step * min(most, max(most, 1) * spare)
                values[there] = min(values[there], values[here] + gain)
        return np.array(values)

    def program(self, damping: float) -> Program:
        """The lap's cost to second order, in the shifts and the relative changes of `squares`."""
        line, squares, times = self.line, self.squares, self._times
        curvature, diagonal, count = line.curvature, sparse.diags, len(squares)
        winding, sideways = line.slope @ line.turning, diagonal(squares) @ line.turning
        shifting = line.program(
            line.slope.T @ diagonal(times) @ line.slope
            + 2 * winding.T @ diagonal(self._abruptness) @ winding
            + 2 * line.turning.T @ diagonal(self._tightness) @ line.turning
            + damping * sideways.T @ diagonal(times) @ sideways,
            2 * winding.T @ (self._abruptness * (line.slope @ curvature))
            + 2 * line.turning.T @ (self._tightness * curvature)
            - times * curvature,
        )
        program = Program(
            sparse.block_diag([shifting.hessian, diagonal((0.75 + damping) * times)]),
            np.append(shifting.gradient, -times / 2),
            np.append(shifting.lower, np.full(count, -0.9)),
            np.append(shifting.upper, self._limits / squares - 1 + 1e-6),
        )

        # Each acceleration is its value, and its change with the program's variables.
        along = line.slope @ squares / 2
        more_along = sparse.hstack(
            [diagonal(along * curvature), line.slope @ diagonal(squares / 2)]
        )
        across = squares * curvature
        more_across = sparse.hstack([sideways, diagonal(across)])
        program.rows.append((more_along, -self._brake - along, self._accel - along))
        for angle in _GRIP_ANGLES:
            # Speeding up shares its grip with the node that it leaves, braking with the next.
            at = sparse.eye(count) if angle > 0 else line.ahead
            lengthwise = math.sin(angle) / max(self._accel if angle > 0 else self._brake, 1)
            crosswise = math.cos(angle) * np.where(at @ curvature < 0, -1, 1)
            change = lengthwise * more_along + diagonal(crosswise) @ at @ more_across
            used = lengthwise * along + crosswise * (at @ across)
            program.rows.append((change, np.full(count, -np.inf), 1 - used))
        return program
