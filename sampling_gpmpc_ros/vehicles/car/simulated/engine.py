"""A simulated car in the physics engine MuJoCo, on hard tyres that let go without warning.

One model of wheelbase 1 stands for all sizes. By Froude's law a car L times as long makes the same
motions with the same accelerations, in √L times the time.
"""

import cmath
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.errors import InputError

_STEP = 0.004
_HALF_TRACK, _RADIUS, _HEIGHT = 0.33, 0.13, 0.2
"""The last is the centre of mass's."""
_WHEELS = [(0.5, _HALF_TRACK), (0.5, -_HALF_TRACK), (-0.5, _HALF_TRACK), (-0.5, -_HALF_TRACK)]
_BRAKE_SHARES = np.array([0.3, 0.3, 0.2, 0.2])
_FREEWHEELING = 0.5
"""Below this spin a brake fades, so that it turns no wheel backwards [rad/s]."""


class EngineCar:
    """Four wheels with Coulomb `friction`, open differentials, and no ABS or traction control.

    The front axle swings about the car's length against a spring. The rear one is rigid.

    Args:
        lr: from the rear axle forward to the point whose pose and speed are exchanged [m].
        all_wheel: whether the front wheels are driven too.
    """

    def __init__(self, wheelbase: float, lr: float, friction: float, all_wheel: bool) -> None:
        try:
            import mujoco
        except ImportError:
            raise InputError("plant.model: engine needs MuJoCo; pip install 'mujoco<4'") from None
        self._mujoco, self._size, self._pace = mujoco, wheelbase, math.sqrt(wheelbase)
        self._ahead = lr / wheelbase - 0.5
        self._model = _built(mujoco, friction)
        self._data = mujoco.MjData(self._model)
        self._spins = [self._model.joint(f"spin {k}").dofadr[0] for k in range(4)]
        self._torque = _RADIUS * self._model.body_mass.sum()
        self._drive_shares = np.full(4, 0.25) if all_wheel else np.array([0, 0, 0.5, 0.5])
        self._speed = math.nan

    def advance(
        self, state: Array, wheel: Callable[[float], float], accel: float, duration: float
    ) -> Array:
        """(x, y, yaw, v) after `duration`, with the steering angle `wheel`(t).

        A speed other than the one last returned starts the car anew, rolling straight on.
        """
        data, (x, y, yaw, speed) = self._data, state.tolist()
        if speed != self._speed:
            self._start(speed / self._pace)
        (place, heading), count = self._pose(), math.ceil(duration / self._pace / _STEP)
        self._model.opt.timestep = duration / self._pace / count
        for step in range(1, count + 1):
            curvature = math.tan(wheel(duration * step / count))
            data.ctrl[:] = [math.atan2(curvature, 1 - side * curvature) for _, side in _WHEELS[:2]]
            shares = self._drive_shares
            if accel < 0:
                shares = _BRAKE_SHARES * np.tanh(data.qvel[self._spins] / _FREEWHEELING)
            data.qfrc_applied[self._spins] = self._torque * accel * shares
            self._mujoco.mj_step(self._model, data)
        after, turned = self._pose()
        moved = self._size * (after - place) * cmath.rect(1, yaw - heading)
        velocity = complex(*data.qvel[:2]) + 1j * data.qvel[5] * cmath.rect(self._ahead, turned)
        self._speed = self._pace * abs(velocity)
        yaw += math.remainder(turned - heading, math.tau)
        return np.array([x + moved.real, y + moved.imag, yaw, self._speed])

    def _start(self, speed: float) -> None:
        self._mujoco.mj_resetData(self._model, self._data)
        self._mujoco.mj_step(self._model, self._data, 100)  # onto its tyres
        self._data.qvel[0], self._data.qvel[self._spins] = speed, speed / _RADIUS

    def _pose(self) -> tuple[complex, float]:
        axis = np.empty(3)
        self._mujoco.mju_rotVecQuat(axis, np.array([1.0, 0.0, 0.0]), self._data.qpos[3:7])
        heading = math.atan2(axis[1], axis[0])
        return complex(*self._data.qpos[:2]) + cmath.rect(self._ahead, heading), heading


def _built(mujoco: Any, friction: float) -> Any:
    spec, shape = mujoco.MjSpec(), mujoco.mjtGeom
    spec.option.timestep, spec.option.cone = _STEP, mujoco.mjtCone.mjCONE_ELLIPTIC
    spec.option.integrator = mujoco.mjtIntegrator.mjINT_IMPLICITFAST
    contact, ghost = (
        {"friction": [friction, 0, 0], "conaffinity": 0},
        {"contype": 0, "conaffinity": 0},
    )
    spec.worldbody.add_geom(type=shape.mjGEOM_PLANE, size=[0, 0, 1], **contact | {"conaffinity": 1})
    chassis = spec.worldbody.add_body(pos=[0, 0, _HEIGHT])
    chassis.add_freejoint()
    chassis.add_geom(type=shape.mjGEOM_BOX, size=[0.65, 0.25, 0.06], mass=24, **ghost)
    hubs = [0, 0, _RADIUS - _HEIGHT]
    swinging, rigid = chassis.add_body(pos=hubs), chassis.add_body(pos=hubs)
    swinging.add_joint(axis=[1, 0, 0], stiffness=1500, damping=40)
    swinging.add_geom(size=[0.05, 0, 0], mass=0.5, **ghost)
    for k, (ahead, side) in enumerate(_WHEELS):
        hub = (swinging if ahead > 0 else rigid).add_body(pos=[ahead, side, 0])
        if ahead > 0:
            hub.add_joint(name=f"steer {k}", axis=[0, 0, 1], armature=0.02)
            hub.add_geom(size=[0.05, 0, 0], mass=0.2, **ghost)
            servo = spec.add_actuator(target=f"steer {k}", trntype=mujoco.mjtTrn.mjTRN_JOINT)
            servo.set_to_position(kp=400, kv=5)
        wheel = hub.add_body()
        wheel.add_joint(name=f"spin {k}", axis=[0, 1, 0], armature=0.005)
        wheel.add_geom(size=[_RADIUS, 0, 0], mass=0.6, **contact)
    return spec.compile()
