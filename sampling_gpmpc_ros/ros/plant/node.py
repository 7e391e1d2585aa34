"""The `plant` node: the scenario's true system."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from nav_msgs.msg import Odometry, Path
from rclpy.context import Context
from rclpy.node import Node
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import LaserScan
from trajectory_msgs.msg import JointTrajectory

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.loop.scenario import Scenario
from sampling_gpmpc_ros.mpc.model import Model
from sampling_gpmpc_ros.msg import Control, State
from sampling_gpmpc_ros.ros import conversion
from sampling_gpmpc_ros.ros.process.parameters import Parameters, as_ros_parameters
from sampling_gpmpc_ros.ros.process.spinning import STEADY, Alarm
from sampling_gpmpc_ros.ros.qos import LATCHED
from sampling_gpmpc_ros.settings.car import DIFFERENTIAL
from sampling_gpmpc_ros.settings.scenarios import ROAD
from sampling_gpmpc_ros.vehicles.simulated.laser import Laser

FRAME = "map"
_FIRST_STAMP = 1.0
"""Where simulated time begins, since a stamp of zero means none [s]."""
_REPEAT_SECONDS = 0.1
_PATIENCE = 50
"""Repeats of the first state before it gets a new stamp, in case its answer was lost."""


@dataclass(frozen=True, eq=False)
class PlantStep:
    """From `state`, published as `measured`, to `next_state` under `input`.

    `stamp` is that of the command, and None if the plant was stopping by itself.
    """

    state: Array
    measured: Array
    input: Array
    stamp: float | None
    next_state: Array


class PlantNode(Node):
    """Stands still until the first command, then takes one step a period.

    In real time it holds the latest command. With `use_sim_time` it is in lock step: it publishes
    /clock, and takes a step only when the command for the current state has come.

    Attributes:
        stepped: when it last took a step, or else was made, by `time.monotonic`.
    """

    def __init__(
        self,
        scenario: Scenario,
        context: Context,
        on_step: Callable[[PlantStep], None] | None = None,
    ) -> None:
        self._scenario, self._settings, self._on_step = scenario, scenario.settings, on_step
        self._plant, self._model = scenario.make_plant(), Model(scenario.system.problem)
        overrides = as_ros_parameters(self._settings)
        super().__init__("plant", context=context, parameter_overrides=overrides)
        Parameters(self, self._settings)
        self._measured, self._yaw_rate = self._plant.measure(), 0.0
        self._input: Array | None = None
        self._input_stamp = self._input_time = 0.0
        self.stepped = time.monotonic()
        self._commands = self.create_subscription(Control, "control", self._on_control, 10)
        kind, topic = (Odometry, "odom") if scenario.is_car else (State, "state")
        self._states = self.create_publisher(kind, topic, 10)
        if scenario.published_path is not None:
            path = conversion.to_path(conversion.to_header(0.0, FRAME), scenario.published_path)
            self.create_publisher(Path, "path", LATCHED).publish(path)
        if scenario.reference:
            self._references = self.create_publisher(JointTrajectory, "reference", LATCHED)
            self._publish_reference(None)
        self._laser: Laser | None = None
        if self._settings.scenario in ROAD and (scene := scenario.scene(0.0)):
            self._laser, self._scans = Laser(scene), self.create_publisher(LaserScan, "scan", 10)
        self._lock_step = bool(self.get_parameter("use_sim_time").value)
        if self._lock_step:
            self._ticks = self._repeats = 0
            self._clock_topic = self.create_publisher(Clock, "/clock", 10)
            self._pace = Alarm(self, self._on_pace, STEADY)
            self._repeat = self.create_timer(_REPEAT_SECONDS, self._on_repeat, clock=STEADY)
        else:
            self.create_timer(scenario.dt, self._on_period, clock=STEADY)

    @property
    def _now(self) -> float:
        if self._lock_step:
            return _FIRST_STAMP + self._ticks * self._scenario.dt
        return float(1e-9 * self.get_clock().now().nanoseconds)

    def _on_control(self, message: Control) -> None:
        try:
            names = conversion.control_names(self._scenario.input_names, self._settings)
            values = conversion.named_values(message, names)
        except InputError as error:
            self.get_logger().warning(f"dropped a command: {error}", throttle_duration_sec=1.0)
            return
        stamp = conversion.seconds(message.header.stamp)
        if self._lock_step and 0 < stamp < self._now - self._scenario.dt / 2:
            return
        if self._input is None and self._scenario.reference:
            self._publish_reference(self._now)
        self._input, self._input_stamp, self._input_time = values, stamp, time.monotonic()
        if self._lock_step:
            period = self._scenario.dt / self._settings.lock_step_speed
            self._pace.set(self.stepped + period - time.monotonic())

    def _on_period(self) -> None:
        if self._input is not None:
            if time.monotonic() - self._input_time <= self._settings.get_command_timeout(
                self._scenario.dt
            ):
                self._step(self._input, self._input_stamp)
            else:
                self._step(self._stopping_input(self._input), None)
        self._publish()

    def _on_pace(self) -> None:
        if self._input is not None:
            self._step(self._input, self._input_stamp)
            self._ticks += 1
            self._publish()
            self._repeat.reset()

    def _on_repeat(self) -> None:
        if self._input is None:
            if not self.count_publishers(self._commands.topic_name):
                return
            self._repeats += 1
            self._ticks = self._repeats // _PATIENCE
        self._publish()

    def _stopping_input(self, last: Array) -> Array:
        problem, state = self._model.problem, self._plant.state
        if self._settings.motion_model == DIFFERENTIAL:
            wanted = np.zeros(2)
        elif self._scenario.is_car:
            wanted = np.array([last[0], -abs(state[3]) / self._scenario.dt])
        else:
            wanted = self._model.terminal_input(state, problem.parameter_values)
        return np.clip(wanted, problem.input_lower, problem.input_upper)

    def _step(self, input: Array, stamp: float | None) -> None:
        self.stepped = time.monotonic()
        state, measured = self._plant.state.copy(), self._measured
        input, speed = np.split(input, [len(self._scenario.input_names)])
        self._plant.step(input, *speed)
        self._measured = self._plant.measure()
        if self._scenario.is_car and np.isfinite(turn := self._plant.state[2] - state[2]):
            self._yaw_rate = math.remainder(turn, math.tau) / self._scenario.dt
        if self._on_step:
            self._on_step(PlantStep(state, measured, input, stamp, self._plant.state.copy()))

    def _publish_reference(self, start: float | None) -> None:
        """It begins with the first command, at `start`. Until then its first value holds."""
        reference, names = self._scenario.reference, self._model.problem.parameter_names
        assert reference
        times = np.zeros(1) if start is None else reference.times
        header = conversion.to_header(start or 0.0)
        self._references.publish(
            conversion.to_trajectory(header, names, times, reference.at(times))
        )

    def _publish(self) -> None:
        header = conversion.to_header(self._now, FRAME)
        if self._lock_step:
            self._clock_topic.publish(Clock(clock=header.stamp))
        if self._laser and self._scans.get_subscription_count():
            scan = self._laser.scan(self._plant.state, conversion.seconds(header.stamp))
            self._scans.publish(conversion.to_scan(scan))
        if self._scenario.is_car:
            self._states.publish(conversion.to_odometry(header, self._measured, self._yaw_rate))
        else:
            names, values = (
                list(self._scenario.measured_names),
                conversion.to_sequence(self._measured),
            )
            self._states.publish(State(header=header, names=names, values=values))
