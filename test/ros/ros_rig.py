"""A car on a test rig: the test owns /clock and the odometry, so load changes no result."""

import numpy as np
from nav_msgs.msg import OccupancyGrid, Odometry, Path
from rclpy.qos import qos_profile_sensor_data
from ros_client import Client
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import LaserScan

from sampling_gpmpc_ros.loop.sensing import Scan
from sampling_gpmpc_ros.msg import Obstacle, ObstacleArray
from sampling_gpmpc_ros.ros.conversion import (
    seconds,
    to_header,
    to_odometry,
    to_path,
    to_scan,
    to_stamp,
)
from sampling_gpmpc_ros.ros.qos import LATCHED
from sampling_gpmpc_ros.settings.loading import load_settings
from sampling_gpmpc_ros.vehicles.car.simulated.plants import CarPlant

DT = 0.06
RADIUS = 25.0
_ANGLES = np.linspace(0, 2 * np.pi, 120, endpoint=False)
CIRCLE = RADIUS * np.column_stack([np.sin(_ANGLES), 1 - np.cos(_ANGLES)])
"""Anticlockwise from the origin."""
STRAIGHT = np.column_stack([np.linspace(0, 70, 71), np.zeros(71)])


def wall_scan(rig, wall, frame="base_link", forward=0.0, ahead=0.0):
    """A wall across the x axis, seen from `forward` on the car, and stamped `ahead` of time."""
    x, _, yaw, _ = rig.plant.state
    angles = np.linspace(-1.5, 1.5, 361)
    ranges = (wall - x - forward * np.cos(yaw)) / np.cos(yaw + angles)
    ranges[(ranges < 0) | (ranges > 60)] = np.inf
    message = to_scan(Scan(ranges, angles[0], angles[1] - angles[0], rig.time + ahead, 0.0, 60.0))
    message.header.frame_id = frame
    return message


def wall_map(rig, wall, frame="map"):
    """A map of the start of STRAIGHT with a wall across it."""
    cells = np.zeros((80, 200), int)
    cells[:, round(wall / 0.25)] = 100
    message = OccupancyGrid(header=to_header(rig.time, frame), data=cells.ravel().tolist())
    info = message.info
    (info.height, info.width), info.resolution, info.origin.position.y = cells.shape, 0.25, -10.0
    return message


class Rig(Client):
    """Starts a controller after latching `path`. The odometry is best effort."""

    def __init__(self, path=CIRCLE, **parameters):
        super().__init__()
        parameters = {"track": "", "max_speed": 6, **parameters}
        self.settings = load_settings("track", parameters)
        self.time = 100.0
        self.place(0, 0, 0, 0)
        self.clock = self.node.create_publisher(Clock, "/clock", 10)
        self.odom = self.node.create_publisher(Odometry, "odom", qos_profile_sensor_data)
        self.path = self.node.create_publisher(Path, "path", LATCHED)
        self.unlatched_paths = {
            "reliable": self.node.create_publisher(Path, "path", 1),
            "best effort": self.node.create_publisher(Path, "path", qos_profile_sensor_data),
        }
        self.obstacles = self.node.create_publisher(ObstacleArray, "obstacles", 1)
        self.scans = self.node.create_publisher(LaserScan, "scan", qos_profile_sensor_data)
        self.maps = self.node.create_publisher(OccupancyGrid, "map", 1)
        self.with_state = lambda: None  # called just before each odometry goes out
        self.send_path(path)
        self.controller = self.start(
            "controller", {"scenario": "track", "use_sim_time": True, **parameters}
        )
        self.await_controller()

    def place(self, *state, yaw_rate=0.0):
        self.plant, self.yaw_rate = CarPlant(self.settings, np.array(state, float), DT), yaw_rate

    def send_path(self, points, frame="map", publisher=None):
        (publisher or self.path).publish(to_path(to_header(self.time, frame), np.array(points)))

    def send_obstacles(self, *obstacles, frame="map"):
        message = ObstacleArray(header=to_header(self.time, frame))
        message.obstacles = [Obstacle(**each) for each in obstacles]
        self.obstacles.publish(message)

    def odometry(self):
        return to_odometry(to_header(self.time, "map"), self.plant.measure(), self.yaw_rate)

    def send(self, time, message=None):
        self.clock.publish(Clock(clock=to_stamp(time)))
        if message:
            self.with_state()
            self.odom.publish(message)

    def step(self):
        """One period with odometry. Returns the status."""
        return self.exchange(self.time, self.odometry())

    def blind_step(self, message=None):
        """One period with no odometry, or with a `message` that the controller must drop."""
        return self.exchange(self.time + 0.55 * DT, message)

    def steps(self, count):
        return [self.step() for _ in range(count)]

    def step_until(self, done, most=1000):
        for _ in range(most):
            if done(status := self.step()):
                return status
        raise AssertionError(f"not within {most} steps: {status}, at {self.plant.state}")

    def restart(self, *state, yaw_rate=0.0):
        """Activate anew with the car at `state`, and forget all messages."""
        if self.lifecycle_state() == "active":
            assert self.transition("deactivate")
        self.pause(0.02)
        self.place(*state, yaw_rate=yaw_rate)
        self.time += 10
        self.send(self.time)
        assert self.transition("activate")
        for messages in (self.controls, self.twists, self.statuses, self.diagnostics):
            messages.clear()

    def reconfigure(self):
        """A new driver, which knows only the latched path. It drives off from the origin."""
        self.with_state = lambda: None
        assert self.transition("deactivate") and self.transition("cleanup")
        self.until(lambda: self.odom.get_subscription_count() == 0)
        assert self.transition("configure")
        self.until(lambda: self.odom.get_subscription_count() == 1)
        self.pause(0.5)
        self.restart(0, 0, 0, 0)
        self.step_until(lambda status: status.outcome == "ok")

    def assert_stops_before(self, wall):
        self.step_until(lambda _: self.plant.state[3] > 1)
        self.step_until(lambda each: each.outcome == "blocked" and self.plant.state[3] < 0.01, 400)
        assert wall - 12 < self.plant.state[0] < wall - self.settings.car_length / 2

    def follow(self, points, publisher=None):
        """Send a path that passes the origin, and wait until the controller has it."""
        self.send_path(np.zeros((0, 2)))
        self.restart(0, 0, 0, 0)
        self.step_until(lambda status: status.reason.startswith("the path"))
        self.send_path(points, publisher=publisher)
        self.step_until(lambda status: status.outcome == "ok")

    def enter_bend(self):
        """Activate on CIRCLE at 5 m/s, and drive until the controller follows it."""
        self.restart(0, 0, -self.settings.lr / RADIUS, 5, yaw_rate=5 / RADIUS)
        self.step_until(lambda status: status.outcome == "ok")

    @property
    def inputs(self):
        return np.array([control.values for control in self.controls])

    def assert_commands_were_bounded(self):
        settings = self.settings
        for steer, accel in self.inputs:
            assert abs(steer) <= settings.max_steer
            assert -settings.max_brake <= accel <= settings.max_accel
        for twist in (each.twist for each in self.twists):
            assert 0 <= twist.linear.x <= 1.1 * settings.max_speed
            assert abs(twist.angular.z) <= twist.linear.x * np.tan(settings.max_steer)

    def assert_twist_stops_and_holds(self, steer):
        """As ros2_controllers reads a twist: the wheels are at atan(ω L / v), or else straight."""
        self.until(lambda: self.twists[-1].twist.linear.x < 1e-6)
        twist = self.twists[-1].twist
        assert abs(steer) > 0.05 and twist.linear.x > 0
        wheels = np.arctan(twist.angular.z * self.settings.wheelbase / twist.linear.x)
        np.testing.assert_allclose(wheels, steer)

    def exchange(self, time, message):
        """Send `time` and `message` until the command of that time has come, and apply it."""

        def answered():
            return all(
                messages and abs(seconds(messages[-1].header.stamp) - time) < 1e-6
                for messages in (self.controls, self.twists, self.statuses)
            )

        self.send(time, message)
        self.until(answered, again=lambda: self.send(time, message))
        self.advance()
        return self.statuses[-1]

    def advance(self):
        yaw = self.plant.state[2]
        self.plant.step(np.array(self.controls[-1].values[:2]), *self.controls[-1].values[2:])
        self.yaw_rate = (self.plant.state[2] - yaw) / DT
        self.time += DT
