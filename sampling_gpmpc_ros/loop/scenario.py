"""A scenario: a system, its task, and how a run is judged and drawn."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from sampling_gpmpc_ros.arrays import Array, checked
from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.learning.equations import Piece
from sampling_gpmpc_ros.learning.learner import Learner
from sampling_gpmpc_ros.learning.measurement_model import MeasurementModel
from sampling_gpmpc_ros.loop.driver import Driver, with_model_file
from sampling_gpmpc_ros.loop.plant import Gusts, Plant
from sampling_gpmpc_ros.loop.reference import Reference
from sampling_gpmpc_ros.mpc.design import bound_of
from sampling_gpmpc_ros.mpc.model import Model, Residual
from sampling_gpmpc_ros.mpc.problem import Problem, lessons_of
from sampling_gpmpc_ros.sampling.pathwise import PathwiseSampler
from sampling_gpmpc_ros.settings.schema import Settings

_TRUE_WAVES = 1024
"""A true system is one function, so it can afford enough waves to be practically Gaussian."""


@dataclass(frozen=True, eq=False)
class System:
    """What a `package.module:function` returns.

    Attributes:
        problem: what the controller knows.
        initial_state: where a simulation starts, (nx,).
        true_residual: the true g, for simulation. The controller never sees it.
        goal: whether a state completes the task, which ends a run. Without one, a run is complete
            after `steps` steps.
        true_unknowns: the true value of unknowns, by name. Any other has its mean or, if it does
            not last for ever, varies as declared.
        reference: (times, values), as for `Driver.set_reference`. A simulation starts at time 0.
    """

    problem: Problem
    initial_state: Array
    true_residual: Residual | None = None
    goal: Callable[[Array], bool] | None = None
    true_unknowns: Mapping[str, float] = field(default_factory=dict)
    reference: tuple[Array, Array] | None = None


@dataclass(frozen=True, eq=False)
class Scene:
    """What there is to draw of a car's world.

    Attributes:
        left: the road's left edge, (P, 2).
        right: its right edge.
        centre: the line to follow.
        obstacles: x, y, semi-axis along, semi-axis across, yaw: (M, 5).
        parked: x, y, length, width, yaw: (M, 5). If given, these cars are what stands on the road,
            and `obstacles` are the zones round them that the car's centre keeps out of.
        car_middle: how far the middle of the car's body lies ahead of its pose.
        car_round: whether that body is a circle.
    """

    left: Array
    right: Array
    centre: Array
    obstacles: Array
    car_length: float
    car_width: float
    parked: Array | None = None
    car_middle: float = 0.0
    car_round: bool = False


class Scenario:
    """A system under given settings. Subclasses add a task that changes over time.

    Attributes:
        is_car: whether the state is (x, y, yaw, v). The input is then (steer, accel), or a twist.
        state_names: of the true state; a car's problem has more states after these.
        measured_names: of the values that the controller receives.
        accepts_nan: whether one of those may be NaN, for a sensor that has no sample.
        reference: what a simulation gives the driver to follow.
        published_path: what a simulation sends as `path` if the driver waits for one, (P, 2 or 3).
    """

    is_car = False
    published_path: Array | None = None

    def __init__(self, settings: Settings, system: System) -> None:
        self.settings = settings
        self.system = system
        self.dt = system.problem.dt
        settings.check_time_limits(self.dt)
        self.accepts_nan = not self.is_car and Learner.filters_for(
            system.problem.equations, settings.learn
        )
        if max(settings.plant.sample_steps, default=1) > 1 and not self.accepts_nan:
            raise InputError(
                f"plant.sample_steps: scenario {settings.scenario} needs a sample in every step"
            )
        self.input_names = system.problem.input_names
        self.state_names = system.problem.state_names[: 4 if self.is_car else None]
        self.measured_names = system.problem.measured_names
        self.reference = Reference(system.problem, *system.reference) if system.reference else None
        start = settings.initial_state or system.initial_state
        self.initial_state = checked("initial_state", start, (len(self.state_names),))

    @cached_property
    def problem(self) -> Problem:
        """The system's problem, with the model of the `model` parameter if that is set."""
        return with_model_file(self.system.problem, self.settings.model)

    @property
    def steps(self) -> int:
        """The most steps that a run may take."""
        return self.settings.steps

    @property
    def has_goal(self) -> bool:
        """Whether a run must reach a goal to be complete."""
        return self.system.goal is not None

    def make_driver(self) -> Driver:
        """A controller for this scenario, compiled and warmed up."""
        return Driver(self.system.problem, self.settings)

    def make_pilot(self) -> Driver:
        """Another name for `make_driver`."""
        return self.make_driver()

    def drawn_residual(self) -> Residual | None:
        """The g that the `true_system` parameter picks from the truncated posterior, if any."""
        if not self.settings.true_system or self.problem.gp is None:
            return None
        # A stream of its own: no controller's seed gives the same function.
        seed = np.random.SeedSequence(self.settings.true_system, spawn_key=(1,))
        gp = self.problem.gp
        if self.settings.true_sqrt_beta:
            gp = gp.with_sqrt_beta(self.settings.true_sqrt_beta)
        sampler = PathwiseSampler(gp, 1, seed, waves=_TRUE_WAVES)
        return lambda z: sampler.draw(z[None, None])[0][0, 0]

    def give_task(self, driver: Driver) -> None:
        """Hand `driver` the path or the reference, as the plant's node does over ROS."""
        if self.published_path is not None:
            driver.set_path(self.published_path)
        if self.reference:
            driver.set_reference(self.reference.times, self.reference.values)

    def true_numbers(self) -> Array:
        """Each unknown's true value, or its mean: (nθ,). `true_system` draws those that last."""
        problem, settings, numbers = self.problem, self.settings, self._model.numbers.copy()
        names = [each.name for each in problem.unknowns]
        for name, value in self.system.true_unknowns.items():
            if name not in names:
                raise InputError(f"true_unknowns: {name!r} is not one of the problem's unknowns")
            numbers[names.index(name)] = checked(f"true_unknowns: {name}", value, ())
        if settings.true_system:
            lessons, bound = lessons_of(problem), bound_of(problem, settings.true_sqrt_beta)
            seed = np.random.SeedSequence(settings.true_system, spawn_key=(2,))
            standard = np.random.default_rng(seed).standard_normal((1, len(lessons.names)))
            drawn = lessons.numbers.draws(standard.clip(-bound, bound))[0]
            numbers[[names.index(name) for name in lessons.names]] = drawn
        return numbers

    def make_plant(self, residual: Residual | None = None) -> Plant:
        """The true system, or the one whose g is `residual`."""
        problem, settings, named = self.problem, self.settings, self.system.true_unknowns
        residual = residual or self.drawn_residual() or self.system.true_residual
        if residual is None and problem.gp is not None:
            raise InputError(
                f"{settings.scenario}: simulation needs a true_residual, or true_system"
            )
        model, numbers, steps = Model(problem), self.true_numbers(), itertools.count()
        std, lasts = np.reshape([(each.std, each.lasts) for each in problem.unknowns], (-1, 2)).T
        varies = np.isfinite(lasts) * [each.name not in named for each in problem.unknowns]
        gusts = Gusts(std * varies, lasts, self.dt, np.random.default_rng([settings.seed, 4]))

        equations, parameters = problem.equations, self._parameters_at(0.0)
        model.numbers, sensors = numbers, MeasurementModel(equations)

        def dynamics(state: Array, command: Array) -> Array:
            nonlocal parameters
            model.numbers = numbers + gusts.next()
            parameters = self._parameters_at(self.dt * next(steps))
            return model.rolled(state, [Piece(self.dt, command, parameters)], residual)

        def compute_measurement(state: Array, input: Array) -> Array:
            point = np.concatenate([model.numbers, state])
            return sensors.linearise(point, Piece(self.dt, input, parameters))[0]

        return Plant(
            dynamics,
            self.initial_state,
            model.idle_input,
            self.dt,
            settings.plant,
            settings.seed,
            measured=range(equations.measurement_size),
            noise=problem.sensor_noise,
            angles=equations.measurement_angles,
            measurement=compute_measurement,
        )

    def margins(self, state: Array, command: Array, time: float) -> dict[str, float]:
        """−h of each constraint for the true `state`; below 0 where it is broken."""
        return self._model.margins(state, command, self._parameters_at(time))

    def at_goal(self, state: Array, time: float) -> bool:
        """Whether the task is complete. Called once for each step of a run, in order."""
        return self.system.goal is not None and bool(self.system.goal(state))

    def scene(self, time: float) -> Scene | None:
        """A car's world at `time`; None for other systems."""
        return None

    def figures(self, times: Array, states: Array, inputs: Array) -> dict[str, Any]:
        """This scenario's own entries for summary.json, from a run's true states and inputs."""
        if not self.is_car or len(inputs) < 2:
            return {}
        return {"mean_steering_change_rad": float(np.abs(np.diff(inputs[:, 0])).mean())}

    def _parameters_at(self, time: float) -> Array:
        if self.reference is None:
            return self.problem.parameter_values
        return self.reference.at(np.array([time]))[0]

    @cached_property
    def _model(self) -> Model:
        return Model(self.problem)
