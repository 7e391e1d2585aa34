"""A closed loop that checks each command, with a robot whose equations are not the model's."""

from collections import deque
from pathlib import Path

import numpy as np

from sampling_gpmpc_ros import api

CONFIG = Path(__file__).parents[2] / "config"
DT, TICK = 0.05, 0.005
BEAMS = np.linspace(-np.pi, np.pi, 360, endpoint=False)


class Wheels:
    """Two wheels that each lag, have a gain of their own, and ignore less than `deadband` m/s.

    Their axle lies `pivot` ahead of the point that is reported.
    """

    pivot = 0.0

    def __init__(self, pose=(0, 0, 0), delay=0.05, lag=0.1, skid=1.0, uneven=0.0, deadband=0.0):
        self.place, self.yaw = complex(*pose[:2]), float(pose[2])
        self._queue, self._speeds = deque([(0.0, 0.0)] * round(delay / TICK)), np.zeros(2)
        self._lag, self._skid, self._deadband = lag, skid, deadband
        self._gains = 1 + uneven * np.array([-1, 1])

    @property
    def speed(self):
        return self._speeds.mean()

    @property
    def yaw_rate(self):
        return (self._speeds[1] - self._speeds[0]) / (0.4 * self._skid)

    @property
    def state(self):
        return np.array([self.place.real, self.place.imag, self.yaw, self.speed])

    def step(self, speed, yaw_rate):
        for _ in range(round(DT / TICK)):
            self._queue.append((speed, yaw_rate))
            asked = np.array([[1, -0.2], [1, 0.2]]) @ self._queue.popleft()
            wanted = self._gains * asked * (np.abs(asked) > self._deadband)
            self._speeds += (wanted - self._speeds) * TICK / self._lag
            self.place += (
                TICK * complex(self.speed, -self.pivot * self.yaw_rate) * np.exp(1j * self.yaw)
            )
            self.yaw += TICK * self.yaw_rate


def poses(*corners, yaw=0.0):
    """As a grid planner gives them: every 5 cm, with a heading only on the last."""
    along = np.append(0, np.abs(np.diff(corners)).cumsum())
    points = np.interp(np.linspace(0, along[-1], int(along[-1] / 0.05) + 1), along, corners)
    return np.column_stack([points.real, points.imag, np.append(0 * points.real[1:], yaw)])


class Errand:
    """`posts` of radius 0.05 m are seen by a laser all round."""

    def __init__(self, path, wheels=None, posts=(), config="jackal", noise=0.0, **values):
        self.settings = api.load_settings(CONFIG / f"{config}.yaml", {"samples": 8, **values})
        self.driver, self.wheels = api.Driver(self.settings), wheels or Wheels()
        self.posts, self.noise = np.array(posts, complex), noise
        self.time, self.gap, self.commands, self.states = 0.0, np.inf, [], []
        self._random = np.random.default_rng(0)
        self.follow(path)

    def follow(self, path):
        self.driver.set_path(path)
        self.goal = path[-1]

    def run(self, seconds, until=lambda errand: False):
        for _ in range(round(seconds / DT)):
            self._step()
            if until(self):
                break
        return self

    def finish(self, seconds=30):
        """Until it has been sent nothing for half a second."""
        start = len(self.commands)
        return self.run(
            seconds, lambda _: len(self.commands) > start + 20 and not self.inputs[-10:].any()
        )

    def _step(self):
        wheels, limits = self.wheels, self.settings
        local = (self.posts - wheels.place) * np.exp(-1j * wheels.yaw)
        if len(local):
            near = np.outer(np.exp(-1j * BEAMS), local)
            depth = np.sqrt(np.maximum(0.05**2 - near.imag**2, 0))
            ranges = np.where((near.real > 0) & (depth > 0), near.real - depth, np.inf).min(axis=1)
            self.driver.set_scan(api.Scan(ranges, BEAMS[0], BEAMS[1] - BEAMS[0], self.time))
            halves = [limits.car_length / 2, limits.car_width / 2] * np.array(
                not limits.robot_radius
            )
            beyond = np.maximum(np.abs([local.real - limits.body_offset, local.imag]).T - halves, 0)
            self.gap = min(self.gap, np.hypot(*beyond.T).min() - limits.robot_radius - 0.05)
        command = self.driver.feedback(
            wheels.state + self.noise * self._random.normal(size=4), self.time
        )
        self.driver.prepare()
        limits, last = (
            self.driver.settings,
            self.commands[-1].input if self.commands else np.zeros(2),
        )
        assert command.input.tolist() == [command.speed, command.yaw_rate]
        assert abs(command.yaw_rate - last[1]) <= DT * limits.max_yaw_accel + 1e-9
        assert -DT * limits.max_brake - 1e-9 <= abs(command.speed) - abs(last[0])
        assert abs(command.speed) - abs(last[0]) <= DT * limits.max_accel + 1e-9
        assert -limits.max_reverse_speed <= command.speed <= max(limits.max_speed, last[0])
        assert abs(command.yaw_rate) <= limits.max_yaw_rate
        if command.outcome is api.Outcome.OK:
            assert np.allclose(command.input, self.driver.plan.inputs[0, 0], atol=1e-6)
        wheels.step(*command.input)
        self.time += DT
        self.commands.append(command)
        self.states.append(wheels.state)

    @property
    def inputs(self):
        return np.array([command.input for command in self.commands])

    @property
    def status(self):
        return f"{self.commands[-1].outcome.value}: {self.commands[-1].reason}"

    @property
    def miss(self):
        """Of the goal's place and heading."""
        askew = np.angle(np.exp(1j * (self.wheels.yaw - self.goal[2])))
        return abs(self.wheels.place - complex(*self.goal[:2])), abs(askew)

    @property
    def arrived(self):
        return self.status.startswith("arrived") and self.miss[0] < 0.1 and self.miss[1] < 0.08


def row(start, end):
    """Of posts that touch."""
    return np.linspace(start, end, int(abs(end - start) / 0.09) + 2).tolist()
