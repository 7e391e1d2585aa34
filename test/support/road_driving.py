"""A closed loop that checks every command, for the tests of the road driver."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from sampling_gpmpc_ros.loop.obstacles import Obstacles
from sampling_gpmpc_ros.navigation.roads.geometry import Road
from sampling_gpmpc_ros.settings.loading import load_settings
from sampling_gpmpc_ros.settings.parameter_file import read_parameter_file
from sampling_gpmpc_ros.vehicles.car.body import Body
from sampling_gpmpc_ros.vehicles.car.driver import CarDriver
from sampling_gpmpc_ros.vehicles.car.grip.memory import GripMemory
from sampling_gpmpc_ros.vehicles.car.model.bicycle import Handling
from sampling_gpmpc_ros.vehicles.car.model.car_file import car_model
from sampling_gpmpc_ros.vehicles.car.model.prior import SensorNoise, disturbance_prior
from sampling_gpmpc_ros.vehicles.car.problem import road_problem
from sampling_gpmpc_ros.vehicles.car.simulated.plants import CarPlant
from sampling_gpmpc_ros.vehicles.simulated.judge import Judge, obstacle_distance

DT = 0.06
STRAIGHT = np.array([[0.0, 0.0], [600.0, 0.0]])


def shipped(name, with_risk=False):
    """The values of a parameter file in config/. Its risk trebles the time of a test."""
    values = read_parameter_file(Path(__file__).parents[2] / "config" / f"{name}.yaml")
    return values if with_risk else {**values, "risk": 0.0}


def xy(points):
    return np.column_stack([np.real(points), np.imag(points)])


def circle(radius, count=100):
    """Anticlockwise from the origin, heading along x."""
    return xy(1j * radius * (1 - np.exp(2j * np.pi * np.arange(count) / count)))


def hairpin(radius, leg=30.0):
    bend = leg + 1j * radius * (1 - np.exp(1j * np.linspace(0, np.pi, 30)))
    return xy([0, *bend, 2j * radius])


def known_car(settings):
    """The posterior that long driving gives of the plant, but for the delay and lag as stated."""
    model, plant = car_model(settings), settings.plant
    tyres = {"rear_slip": 0.00465, "load_transfer": 0.05} if plant.model == "dynamic" else {}
    return replace(
        model,
        handling=Handling(steer_lag=settings.steer_lag, **tyres),
        grip=GripMemory(shown=9.0),
        covariance=1e-4 * model.covariance,
        disturbance=disturbance_prior(settings.wheelbase)[1],
        sensor_noise=SensorNoise(plant.position_noise, plant.yaw_noise, plant.speed_noise),
    )


class Drive:
    """Asserts at each step that the command is finite and within its bounds, rate and jerk.

    The car is `known` and learns no more, or else starts from the prior.
    """

    def __init__(self, path=STRAIGHT, start=(0, 0, 0, 0), applied=(0, 0), known=True, **values):
        values = {"learn": not known, **values}
        values = {key.replace("plant_", "plant."): value for key, value in values.items()}
        self.settings = load_settings("track", {"samples": 5, "track": "", **values})
        self.body = Body(self.settings)
        model = (known_car if known else car_model)(self.settings)
        self.driver = CarDriver(model, road_problem(model, self.settings), self.settings)
        self.plant = CarPlant(self.settings, np.array(start, float), DT)
        self.time, self.states, self.commands, self.offsets = 0.0, [], [], []
        self.judge = self.obstacles = None
        self.edge = self.gap = np.inf
        self.last = np.array(applied, float)
        if path is not None:
            self.follow(path)
        self.driver.reset(self.plant.measure(), 0.0, self.last)

    def follow(self, path):
        self.driver.set_path(path)
        self.judge = Judge(Road(np.asarray(path)[:, :2], self.body), self.body)

    def see(self, *rows):
        """Obstacles as of now: x, y, semi-axes, yaw and, if they move, two velocities."""
        table = np.array([[*row, 0, 0][:7] for row in rows], float).reshape(-1, 7)
        self.obstacles = Obstacles(table[:, :5], table[:, 5:], self.time)
        self.driver.set_obstacles(self.obstacles)

    def run(self, seconds, until=lambda drive: False):
        for _ in range(round(seconds / DT)):
            self.driver.prepare()
            self.apply(self.driver.feedback(self.plant.measure(), self.time))
            if until(self):
                break
        return self

    def run_to_rest(self, seconds=60):
        return self.run(seconds, lambda drive: drive.time > 1 and drive.state[3] == 0)

    def apply(self, command):
        limits, (steer, accel) = self.driver.settings, command.input
        assert abs(steer) <= limits.max_steer
        assert -limits.max_brake <= accel <= limits.max_accel
        last = np.clip(
            self.last, [-limits.max_steer, -limits.max_brake], [limits.max_steer, limits.max_accel]
        )
        step = DT * np.array([limits.max_steer_rate, limits.max_jerk])
        assert (np.abs(command.input - last) <= step + 1e-12).all()
        if command.outcome.value == "ok":
            assert command.input == pytest.approx(self.driver.plan.inputs[0, 0], abs=1e-6)
        self.last = command.input
        self.plant.step(command.input, command.speed)
        self.time += DT
        self.states.append(self.state)
        self.commands.append(command)
        if self.judge:
            offset, inside = self.judge.place(self.state)
            self.offsets.append(offset)
            self.edge = min(self.edge, inside)
        if self.obstacles and len(self.obstacles.ellipses):
            ellipses = self.obstacles.at(self.time)
            self.gap = min(self.gap, obstacle_distance(self.state, ellipses, self.body))

    @property
    def state(self):
        return self.plant.state

    @property
    def status(self):
        return f"{self.commands[-1].outcome.value}: {self.commands[-1].reason}"

    @property
    def outcomes(self):
        return {command.outcome.value for command in self.commands}

    @property
    def inputs(self):
        return np.array([command.input for command in self.commands])

    @property
    def speeds(self):
        return np.array(self.states)[:, 3]

    @property
    def error(self):
        """The largest distance from the line."""
        return np.abs(self.offsets).max()

    @property
    def lateral_accel(self):
        """The most that any steering command asked of the tyres."""
        return (self.speeds**2 * np.abs(np.tan(self.inputs[:, 0]))).max() / self.body.wheelbase


@cache
def measure_steady_offset():
    """Return the offset at which the default `Drive` settles on a straight at full speed [m].

    Five draws of the GP do not average to its mean, and a car that does not learn keeps that bias.
    It depends on the seed, and reaches 0.06 m.
    """
    return Drive(start=(0, 0, 0, load_settings("track").max_speed)).run(5).offsets[-1]
