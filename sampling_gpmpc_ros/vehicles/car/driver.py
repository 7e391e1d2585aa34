"""The driver of a car on a road."""

import dataclasses
from collections.abc import Callable

import numpy as np

from sampling_gpmpc_ros.arrays import Array, checked
from sampling_gpmpc_ros.learning.equations import Piece
from sampling_gpmpc_ros.learning.trust import State
from sampling_gpmpc_ros.loop.autosave import Snapshot
from sampling_gpmpc_ros.mpc.command import Command, Outcome, Plan, at_speed
from sampling_gpmpc_ros.mpc.controller import Controller
from sampling_gpmpc_ros.mpc.problem import Problem
from sampling_gpmpc_ros.mpc.qp import Bounds
from sampling_gpmpc_ros.navigation.corridor import Corridor
from sampling_gpmpc_ros.navigation.roads.route import Route
from sampling_gpmpc_ros.navigation.world import World
from sampling_gpmpc_ros.settings.schema import Settings
from sampling_gpmpc_ros.vehicles.car import limits
from sampling_gpmpc_ros.vehicles.car.body import Body
from sampling_gpmpc_ros.vehicles.car.braking import CarBrakes, beyond_grip
from sampling_gpmpc_ros.vehicles.car.drive import Drive
from sampling_gpmpc_ros.vehicles.car.grip.keeper import GripKeeper
from sampling_gpmpc_ros.vehicles.car.model.car_file import car_model, save_car
from sampling_gpmpc_ros.vehicles.car.model.car_model import CarModel
from sampling_gpmpc_ros.vehicles.car.model.car_system import after_lessons, full_state
from sampling_gpmpc_ros.vehicles.car.model.car_traits import Appraiser, CarTraits
from sampling_gpmpc_ros.vehicles.car.planning.pace import compile_kernels
from sampling_gpmpc_ros.vehicles.car.planning.targets import Guidance, guidance
from sampling_gpmpc_ros.vehicles.car.posterior import Posterior
from sampling_gpmpc_ros.vehicles.car.problem import (
    as_driven,
    core_settings,
    road_problem,
    stage_parameters,
)
from sampling_gpmpc_ros.vehicles.driver import ROLLING, GroundDriver
from sampling_gpmpc_ros.vehicles.envelope import GRAVITY
from sampling_gpmpc_ros.vehicles.estimator import Estimator
from sampling_gpmpc_ros.vehicles.supervisor import Assessment

_PROBING_SPEED_FACTOR = 2.0
"""A car that a lasting mismatch has stopped resumes at this multiple of the slowest speed at which
its model is checked, until it follows the model again."""


class CarDriver(GroundDriver[Guidance, Body]):
    """No command ever differs from the last by more than the steering rate and the jerk allow.

    Inside, speeds and accelerations count in the direction of the present gear, so that braking is
    the same either way. Only what is measured, planned and sent has a sign.
    """

    def __init__(
        self, model: CarModel, problem: Problem, settings: Settings, route: Route | None = None
    ) -> None:
        """`problem` is the `road_problem` of `model` and `settings`."""
        self._drive, self._model = Drive(), model
        traits = CarTraits(model)
        self._least_checked_speed, self._probing = traits.slowest, False
        appraise, noise = Appraiser(traits).terms, model.sensor_noise.position
        estimator = Estimator(model.wheelbase, model.dt, noise, appraise, in_gear=True)
        super().__init__(problem, settings, World(Body(settings), route), estimator)
        self._sent.delay = model.delay
        self._posterior = Posterior(self.controller, model)
        self._grip = GripKeeper(model.grip, settings)
        self._draw_grip()
        compile_kernels()

    @property
    def plan(self) -> Plan | None:
        """See `Driver.plan`."""
        plan = self.controller.plan
        if plan and self._world.gear < 0:
            states = plan.states.copy()
            states[..., 3] *= -1
            return dataclasses.replace(plan, states=states)
        return plan

    def reset(self, state: Array, now: float = 0.0, applied: Array | None = None) -> None:
        """Start from (x, y, yaw, v). `applied` defaults to the command of a `stop`, else zero."""
        if applied is None:
            applied = self._sent.last if self._halted else np.zeros(2)
        applied = np.clip(checked("applied", applied, (2,)), *limits.input_bounds(self._body))
        measured, body = self.controller.checked(state), self._body
        if self.settings.max_reverse_speed and abs(measured[3]) > ROLLING * body.creep:
            self._world.gear = 1 if measured[3] > 0 else -1
        own = np.append(
            self._estimator.trusted(measured, self._world.gear, True),
            self._posterior.mean.settled(applied[0]),
        )
        super().reset(start := full_state(own, applied), now, applied)
        self._measured = measured
        self._halted, self._drive = False, Drive()
        self._start_over(start)

    def stop(self, reason: str, now: float | None = None, last: bool = False) -> Command:
        """Brake fully and hold the steering. Call `reset` before resuming."""
        self._halted = True
        command = np.array([self._sent.last[0], -self.settings.max_brake])
        sent = self._send(now, Command(command, Outcome.STOPPING, reason))
        # The jerk limit would need later commands.
        return dataclasses.replace(sent, input=command, speed=0.0) if last else sent

    def retune(self, settings: Settings) -> None:
        """Take new weights, limits and margin. Nothing is rebuilt."""
        body = Body(settings, self._grip.sure, self._posterior.mean.load_transfer)
        lower, upper = limits.input_bounds(body)
        self.controller.retune(
            margin=settings.margin,
            slack_penalty=settings.slack_penalty,
            input_lower=lower,
            input_upper=upper,
        )
        self.settings, self._body, self._world.body = settings, body, Body(settings)

    def learned(self) -> dict[str, tuple[float, float]]:
        """See `Driver.learned`."""
        return {"grip": self._grip.named(self._posterior), **self._posterior.named()}

    def slippery_places(self) -> list[tuple[Array, float]]:
        """See `Driver.slippery_places`."""
        frame, slides = self._world.frame, self._grip.meter.memory.slides
        trails = [(frame.outward(each.trail), each.grip / GRAVITY) for each in slides]
        return [(np.column_stack([trail.real, trail.imag]), grip) for trail, grip in trails]

    def outside_data(self) -> str:
        """Says how the car is driven beyond what its model knows; empty if it is not."""
        if self._state is None:
            return ""
        gp_input = self.controller.model.gp_input(self._state, self._sent.last)
        return self._posterior.beyond_knowledge(self._state, gp_input, self._grip.sure)

    def check_model(self, settings: Settings) -> None:
        """Raise InputError unless `settings.model` can be read and is of this car."""
        car_model(settings)

    def load_model(self, settings: Settings) -> Callable[[], None]:
        """Build all that `settings.model` needs, and return the quick call that swaps it in."""
        model = car_model(settings)
        problem = road_problem(model, settings)
        successor = self._controller_of(problem, settings)

        def swap() -> None:
            successor.take_over(self.controller)
            self.controller, self._problem, self._model = successor, problem, model
            self._posterior, self._sent.delay = Posterior(successor, model), model.delay
            self._grip.recall(model.grip)

        return swap

    def _make_controller(self, settings: Settings) -> Controller:
        return self._controller_of(self._problem, settings)

    def _controller_of(self, problem: Problem, settings: Settings) -> Controller:
        return Controller(problem, core_settings(settings), self._schedule, self._delayed)

    def _snapshot(self) -> Snapshot:
        learner, (_, lessons) = self.controller.learner, self.controller.sound_lessons()
        assert learner
        noise, delay = learner.disturbances.measured, learner.sound_delay
        model, grip = self._model, self._grip.meter.memory
        delay = model.delay if delay is None else delay
        return lambda path: save_car(
            dataclasses.replace(after_lessons(model, lessons(), noise), delay=delay, grip=grip),
            path,
        )

    def _draw_grip(self) -> None:
        self._grip.draw(self._posterior, self._world.frame)
        self._body = Body(self.settings, self._grip.sure, self._posterior.mean.load_transfer)

    def _schedule(self, states: Array) -> Array:
        body, posterior = self._body, self._posterior
        if guided := self._guide(states):
            return stage_parameters(guided, body, posterior.mean, posterior.conditions)
        return super()._schedule(states)

    def _take_lessons(self) -> None:
        self._posterior = Posterior(self.controller, self._model)
        self._grip.note(self.controller, self._posterior, self._stamp, self._world.frame)
        self._draw_grip()
        self._sent.delay = self._posterior.delay
        stopped = self._learner.state[3] <= self._least_checked_speed
        self._probing = self._learner.trust.state is State.PAUSED and (self._probing or stopped)

    def _targets(self, corridor: Corridor, states: Array) -> Guidance:
        if self._probing:
            probing_speed = _PROBING_SPEED_FACTOR * self._least_checked_speed
            corridor = corridor._replace(cruise=min(corridor.cruise, probing_speed))
        return guidance(corridor, states, self._body, self._posterior.mean, self._grip.tyres)

    def _first_input(self, state: Array, guided: Guidance) -> Bounds:
        body, car = self._body, self._posterior.mean
        surprised = bool(self.controller.mismatch)
        easing = limits.spare_brake(state[None], guided, body, car) if surprised else 0.0
        return limits.first_input(float(state[3]), state[-1], self._sent.last, guided, body, easing)

    def _assess(
        self, state: Array, command: Command, plan: Plan | None, guided: Guidance
    ) -> Assessment:
        body, speed = self._body, float(state[3])
        trouble = self._drive.trouble or self._posterior.trouble
        if self._probing:
            trouble = trouble or "driving slowly until the car follows its model again"
        ahead = (
            plan.states[: self.controller.settings.samples].mean(axis=0) if plan else state[None]
        )
        if plan and command.outcome is Outcome.OK:
            self._grip.sound_plan = plan
            trouble = trouble or beyond_grip(ahead, guided, body)
        spare = limits.spare_brake(ahead[:3], guided, body, self._posterior.mean)
        brakes = CarBrakes(speed, self._sent.last, body, spare)
        return Assessment(speed, command.input[1], brakes, trouble, self._grip.sliding)

    def _start_over(self, state: Array) -> None:
        super()._start_over(state)
        self._grip.meter.interrupt()

    def _predicted(self, now: float) -> Array:
        state = super()._predicted(now).copy()
        state[3:6] = max(state[3], 0.0), *self._sent.last
        return state

    def _stopping_input(self, state: Array) -> Array:
        return CarBrakes(float(state[3]), self._sent.last, self._body).holding()

    def _send(self, now: float | None, command: Command) -> Command:
        """The QP's first input is reachable already; that of a rule is made so."""
        sent = limits.reachable(command.input, self._sent.last, self._body)
        command, leads = dataclasses.replace(command, input=sent), self._posterior.leads
        speed = 0.0 if self._state is None else float(self._state[3])
        measured = float(self.controller.estimated[3]) if self._started else 0.0
        obeyed = self._drive.send(command, speed, measured, leads, self.settings)
        self._now = self._time_of(now)
        dt, _, parameters, _ = self.controller.piece()
        gear, target = self._world.gear, self._drive.target
        self._sent.add(self._now, Piece(dt, sent, as_driven(parameters, gear), obeyed))
        command = at_speed(
            command, target if gear > 0 else 0.0 - min(target, self.settings.max_reverse_speed)
        )
        acts = None if self._drive.raised else self._now + self._sent.delay
        return self.controller.sent(command, acts)
