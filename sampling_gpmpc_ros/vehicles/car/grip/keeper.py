"""From a car's steps to its samples' grip."""

import math

import numpy as np

from sampling_gpmpc_ros.learning.learner import Learned
from sampling_gpmpc_ros.mpc.command import Plan
from sampling_gpmpc_ros.mpc.controller import Controller
from sampling_gpmpc_ros.navigation.frame import Frame
from sampling_gpmpc_ros.settings.schema import Settings
from sampling_gpmpc_ros.vehicles.car.body import Body
from sampling_gpmpc_ros.vehicles.car.grip.corrections import Corrections
from sampling_gpmpc_ros.vehicles.car.grip.memory import GripMemory, Slide
from sampling_gpmpc_ros.vehicles.car.grip.meter import GripMeter, Moment, Signs
from sampling_gpmpc_ros.vehicles.car.grip.tyres import PEAK, Tyres
from sampling_gpmpc_ros.vehicles.car.posterior import Posterior
from sampling_gpmpc_ros.vehicles.envelope import GRAVITY

_HOPE = 0.95
"""Exploring goes on while this quantile of the usual grip is higher."""
_STILL_STEERING = 0.75
"""Of the grip at which a tyre's force levels off. Beyond, over half of its stiffness is gone."""
_LATE = 1.5
"""A plan's feedback acts at once. Errors grow by this share for each response time of delay."""
_ROOM = 3.0
"""Of the samples' spread. A line any nearer to an edge has the plan jerk away from it."""
_SIDEWAYS = 3.0
"""An alarm concerns the tyres if an error across the path or in yaw is this many deviations."""
_DELAY_DOUBT, _SETTLING = 0.025, 2.0
"""A delay in use that is further than the first from the likely one misleads for the second [s]."""
_LOCAL = 0.75
"""A place with less than this share of the hoped-for grip may not be the usual road."""
_LEAVING = 2.0
"""It is left at this many times its reach."""


class GripKeeper:
    """Call `note` and then `draw` once a step.

    A sample lets go at the lesser of two grips: its own draw from the `GripMemory`, which needs no
    warning, and that at which the learned tyres level off.

    Attributes:
        tyres: as of the last `draw`; `sure` likewise, the grip that every sample has nearby.
        sound_plan: set to each feasible plan, for the next `note`.
    """

    tyres: Tyres
    sure: float
    sound_plan: Plan | None = None

    def __init__(self, memory: GripMemory, settings: Settings) -> None:
        self.meter = GripMeter(memory, settings.wheelbase)
        self.corrections = Corrections(settings.wheelbase, settings.period)
        self._settings, self._response_time = settings, Body(settings).response_time
        self._place, self._speed, self._hope = 0j, 0.0, math.inf
        self._before: Learned | None = None  # a slide or a slippery place
        self._spoilt, self._mistimed = False, -math.inf
        trail = np.zeros(1, complex)
        GripMemory(slides=(Slide(trail, 1.0),)).limits(trail, 1.0)  # compiles

    @property
    def sliding(self) -> bool:
        """Whether the tyres are at their limit, or were a moment ago."""
        return math.isfinite(self.meter.slides_at)

    def recall(self, memory: GripMemory) -> None:
        """Go by `memory` from the next `draw` on, with another learner."""
        self.meter, self._before = GripMeter(memory, self._settings.wheelbase), None

    def note(self, controller: Controller, posterior: Posterior, time: float, frame: Frame) -> None:
        """Take the step that `controller` has just learned, which ended at `time`."""
        assert controller.learner
        if self.sound_plan:
            self.corrections.note(self.sound_plan.states[: controller.settings.samples])
        self.sound_plan = None
        x, y, yaw, self._speed = controller.estimated[:4].tolist()
        self._place, alarm = frame.inward(complex(x, y)), bool(controller.mismatch)
        if not self._settings.learn:
            return
        sideways = alarm and np.abs(controller.learner.surprises[1:3]).max() > _SIDEWAYS
        if abs(posterior.delays[(len(posterior.delays) - 1) // 2] - posterior.delay) > _DELAY_DOUBT:
            self._mistimed = time
        timely = not 0 <= time - self._mistimed < _SETTLING
        signs = Signs(alarm, sideways, timely, posterior.levels_off(), posterior.mean.load_transfer)
        self.meter.note(Moment(time, self._place, yaw, self._speed), signs)
        self._forget_on_leaving(controller, signs.levels_off)

    def draw(self, posterior: Posterior, frame: Frame) -> None:
        """The weakest sample has what was shown, and no more. A single one is the median car."""
        memory, settings, count = self.meter.memory, self._settings, len(posterior.delays)
        least, self._hope = memory.usual(np.array([0, _HOPE] if count > 1 else [0.5] * 2)).tolist()
        held = self.meter.slides_at if self.sliding else 0.0
        likely, low = (max(posterior.levels_off(each), held) for each in (0.0, float(count > 1)))
        most = min(self._hope / PEAK, self.meter.slides_at / PEAK, _STILL_STEERING * likely)
        growth = 1 + _LATE * float(posterior.delays.max()) / self._response_time
        growth *= posterior.widening
        self.tyres = Tyres(
            min(least / PEAK, _STILL_STEERING * low),
            posterior.delays + posterior.mean.steer_lag,
            least * settings.learn,
            most,
            growth * self.corrections.curvature,
            self.corrections.peak,
            growth * _ROOM * self.corrections.spread,
            memory,
            frame,
            settings.wheelbase,
        )
        self.sure = self._worst_nearby(min(least, low))

    def named(self, posterior: Posterior) -> tuple[float, float]:
        """The friction coefficient's median, and half of its distance from the band's lower end."""
        shown, median = self.meter.memory.usual(np.array([0.0, 0.5])).tolist()
        low, median = min(shown, posterior.levels_off(2.0)), min(median, posterior.levels_off())
        return median / GRAVITY, (median - low) / GRAVITY / 2

    def _forget_on_leaving(self, controller: Controller, levels_off: float) -> None:
        """What a slippery place teaches may hold there alone.

        Nor can tyres level off below what they held in a slide.
        """
        assert controller.learner
        slides = tuple(each for each in self.meter.memory.slides if each.grip < _LOCAL * self._hope)
        around = np.array([self._place]), _LEAVING * self._settings.wheelbase
        within = bool(slides and GripMemory(slides=slides).covers(*around)[0])
        if self.sliding or within:
            self._before = self._before or controller.learner.trust.sound
            self._spoilt = within or levels_off < self.meter.slides_at
        elif self._before:
            if self._spoilt:
                controller.learner.take_back(self._before, controller.piece())
            self._before = None

    def _worst_nearby(self, grip: float) -> float:
        """`grip`, or that of a slide within twice the braking distance."""
        reach = self._speed**2 / grip + self._settings.car_length
        slides, place = self.meter.memory.slides, np.array([self._place])
        return min([grip, *(each.grip for each in slides if each.distances(place)[0] < reach)])
