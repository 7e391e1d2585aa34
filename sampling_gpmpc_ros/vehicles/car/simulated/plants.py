"""The simulated car: a kinematic bicycle, one of CommonRoad's single tracks, or one in MuJoCo."""

import cmath
import math
from collections import deque
from collections.abc import Callable
from functools import partial

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.loop.plant import Plant
from sampling_gpmpc_ros.settings.schema import Settings
from sampling_gpmpc_ros.vehicles.car.simulated.drifting import Drifting, scaled_bmw
from sampling_gpmpc_ros.vehicles.car.simulated.engine import EngineCar

_SUBSTEP = 0.005
_STANDING = 0.02  # [m/s]


class Kinematic:
    """A bicycle whose tyres never slip. Its pose is the rear axle's.

    Attributes:
        pivot: how far ahead of the rear axle the pose is [m].
    """

    pivot = 0.0

    def __init__(self, wheelbase: float) -> None:
        self.wheelbase = wheelbase

    def motion(self, speed: float, wheel: float, accel: float, dt: float) -> tuple[float, float]:
        """The mean slip angle and yaw rate at the pivot over the next `dt`."""
        slip = math.atan(self.pivot / self.wheelbase * math.tan(wheel))
        return slip, speed * math.cos(slip) * math.tan(wheel) / self.wheelbase


class SingleTrack(Kinematic):
    """CommonRoad's model ST of a BMW 320i, scaled to `wheelbase`, about its centre of mass.

    Its tyres are linear, with load transfer: they slip, but never lose grip.
    """

    def __init__(self, wheelbase: float) -> None:
        from vehiclemodels.vehicle_dynamics_st import vehicle_dynamics_st

        super().__init__(wheelbase)
        self._car = scaled_bmw(wheelbase)
        self.pivot = self._car.b
        self._rates = vehicle_dynamics_st
        self._lateral: tuple[float, float] | None = None

    def motion(self, speed: float, wheel: float, accel: float, dt: float) -> tuple[float, float]:
        """The model is linear in slip and yaw rate, and stiff when slow: step it implicitly."""
        if speed < 0.1 or self._lateral is None:
            self._lateral = super().motion(speed, wheel, accel, dt)
            return self._lateral

        def rates(wheel: float, slip: float, turn: float) -> tuple[float, float]:
            change = self._rates([0, 0, wheel, speed, 0, turn, slip], [0, accel], self._car)
            return dt * change[6], dt * change[5]

        (a, c), (b, d), forced = rates(0, 1, 0), rates(0, 0, 1), rates(wheel, 0, 0)
        slip, turn = self._lateral[0] + forced[0], self._lateral[1] + forced[1]
        determinant = (1 - a) * (1 - d) - b * c
        self._lateral = (
            ((1 - d) * slip + b * turn) / determinant,
            (c * slip + (1 - a) * turn) / determinant,
        )
        return self._lateral


class CarPlant(Plant):
    """A car with state (x, y, yaw, v), delay, steering lag and measurement noise.

    Braking ends at standstill. Its gear follows the sign of the target speed, once it stands. In
    reverse, where it is slow, every model is the kinematic bicycle.

    Args:
        dynamics: a step of all the states of a controller's model, (x, y, yaw, v) first, in
            place of `plant.model`; `state` must then hold them all.
    """

    def __init__(
        self,
        settings: Settings,
        state: Array,
        dt: float,
        dynamics: Callable[[Array, Array], Array] | None = None,
    ) -> None:
        plant = settings.plant
        if dynamics is not None and plant.grip != 1:
            raise InputError("plant.grip: a true system drawn from the model has its own grip")
        noise = np.array(plant.pose_noise)
        super().__init__(
            self._modelled,
            state[:4],
            np.zeros(2),
            dt,
            plant,
            settings.seed,
            noise=noise,
            angles=[2],
        )
        self._given, self._hidden = dynamics, np.array(state[4:])
        wheelbase = plant.wheelbase or settings.wheelbase
        self._car = (SingleTrack if plant.model == "dynamic" else Kinematic)(wheelbase)
        lr = settings.lr * wheelbase / settings.wheelbase
        self._ahead = lr - self._car.pivot
        self._drifting = Drifting(wheelbase, lr, plant.grip) if plant.model == "drift" else None
        self._engine = None
        if plant.model == "engine":
            self._engine = EngineCar(wheelbase, lr, plant.grip, settings.driven_share > 0.75)
        self._lag = plant.steer_lag
        self._wheel, self._gear = 0.0, 1
        self._speeds = deque([0.0] * len(self._commands), maxlen=len(self._commands))

    def step(self, command: Array, speed: float = 0.0) -> None:
        """See `Plant.step`."""
        self._speeds.append(speed)
        if self._speeds[1] * self._gear < 0 and abs(self.state[3]) < _STANDING:
            self._gear, self.state[3] = -self._gear, 0.0
        super().step(command)

    def _modelled(self, state: Array, command: Array) -> Array:
        if self._speeds[1] * self._gear < 0:  # it is still rolling the other way
            command = np.array([command[0], -abs(command[1])])
        if self._gear < 0:
            return self._reversed(state, command)
        if self._given is not None:
            command = np.array([command[0], max(command[1], -state[3] / self._dt)])
            after = self._given(np.concatenate([state, self._hidden]), command)
            after[3], self._hidden = max(after[3], 0.0), after[4:]
            return after[:4]
        steer, accel = command.tolist()
        if self._engine:
            state = self._engine.advance(state, partial(self._steered, steer), accel, self._dt)
            self._wheel = self._steered(steer, self._dt)
            return state
        left = math.ceil(self._dt / _SUBSTEP)
        dt = self._dt / left
        while left:
            gripping = self._drifting.time_above_creep(state[3]) if self._drifting else -1.0
            if self._drifting and gripping > 0:
                count = min(math.ceil(gripping / dt), left)
                wheel = partial(self._steered, steer)
                state = self._drifting.advance(state, wheel, accel, count * dt)
                self._wheel = wheel(count * dt)
            else:
                count = 1
                self._wheel = self._steered(steer, dt)
                state = self._rolled(state, accel, dt)
            left -= count
        return state

    def _reversed(self, state: Array, command: Array) -> Array:
        (steer, accel), (x, y, yaw, speed) = command.tolist(), state.tolist()
        count, lr = math.ceil(self._dt / _SUBSTEP), self._ahead + self._car.pivot
        axle, dt = complex(x, y) - cmath.rect(lr, yaw), self._dt / count
        for _ in range(count):
            self._wheel, change = self._steered(steer, dt), min(-accel * dt, -speed)
            curvature = math.tan(self._wheel) / self._car.wheelbase
            rolled = (speed + change / 2) * dt / math.hypot(1, lr * curvature)
            axle += cmath.rect(rolled, yaw + rolled * curvature / 2)
            yaw, speed = yaw + rolled * curvature, speed + change
        position = axle + cmath.rect(lr, yaw)
        return np.array([position.real, position.imag, yaw, speed])

    def _steered(self, steer: float, time: float) -> float:
        """The wheels' angle, `time` after the command `steer`."""
        return steer + (self._wheel - steer) * math.exp(-time / self._lag) if self._lag else steer

    def _rolled(self, state: Array, accel: float, dt: float) -> Array:
        """The state after `dt`, on tyres that pass on any acceleration."""
        x, y, yaw, speed = state.tolist()
        speed = max(speed, 0.0)
        change = max(accel * dt, -speed)
        position, yaw = self._moved(complex(x, y), yaw, speed + change / 2, change / dt, dt)
        return np.array([position.real, position.imag, yaw, speed + change])

    def _moved(
        self, position: complex, yaw: float, speed: float, accel: float, dt: float
    ) -> tuple[complex, float]:
        """The pose of the odometry's point, whose speed is `speed`, after `dt`."""
        tangent = math.tan(self._wheel) / self._car.wheelbase
        pivot = self._car.pivot
        ratio = math.hypot(1, pivot * tangent) / math.hypot(1, (pivot + self._ahead) * tangent)
        slip, turn = self._car.motion(speed * ratio, self._wheel, accel, dt)
        velocity = cmath.rect(speed * ratio, slip) + 1j * turn * self._ahead
        return position + velocity * cmath.rect(dt, yaw + turn * dt / 2), yaw + turn * dt
