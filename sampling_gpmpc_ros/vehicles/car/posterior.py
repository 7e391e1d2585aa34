"""What the road's planning needs of the controller's belief at each step."""

import math

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.mpc.controller import Controller
from sampling_gpmpc_ros.vehicles.car.drive import leads
from sampling_gpmpc_ros.vehicles.car.grip.corrections import cornering
from sampling_gpmpc_ros.vehicles.car.model.bicycle import Handling
from sampling_gpmpc_ros.vehicles.car.model.car_model import CarModel
from sampling_gpmpc_ros.vehicles.car.model.car_system import HANDLING, Conditions, noise_levels
from sampling_gpmpc_ros.vehicles.car.model.prior import grip
from sampling_gpmpc_ros.vehicles.envelope import GRAVITY

_NAMED = ("rear_slip", "understeer", "load_transfer", "steer_offset", "steer_lag")
_WEAKEST_STEERING = -0.57
_FAR_FROM_DATA = 0.5
"""This many length scales beyond its data, a GP has lost much of what it knew."""


class Posterior:
    """The cars that `controller` has last drawn.

    Attributes:
        mean: the mean car, with the drive's gains as the `leads` leave them.
        leads: see `drive.leads`.
        conditions: for the steps that are commanded now.
        delay: the one to go by [s].
        widening: what the plain samples' scatter counts for, by their misses.
        delays: each sample's, in order, (N,).
    """

    def __init__(self, controller: Controller, model: CarModel) -> None:
        assert controller.learner and controller.drawn
        self._belief, self._gp, self._model = (
            controller.learner.known.belief,
            controller.model.gp,
            model,
        )
        mean = Handling(*self._belief.mean[HANDLING].tolist())
        self._lateness = controller.learner.lateness
        self.delay = self._lateness.delay if self._lateness else model.delay
        self.leads, self.widening = leads(mean), controller.guard.widening
        self.mean = mean.with_leads(*self.leads)
        disturbances = controller.learner.disturbances
        noise = noise_levels(disturbances.measured)[1] if disturbances.sensors.ready else (0.0, 0.0)
        self.conditions = Conditions(*self.leads, noise[0], noise[1])
        count = len(controller.drawn.errors)
        self.delays = np.full(count, self.delay)
        if self._lateness:
            self.delays = self._lateness.draws((np.arange(count) + 0.5) / count)

    @property
    def trouble(self) -> str:
        """Says so if the steering has proved as weak as learning can make it."""
        weakest = self.mean.ratio_error <= _WEAKEST_STEERING
        return "the car hardly follows its steering" if weakest else ""

    def levels_off(self, deviations: float = 0.0) -> float:
        """The acceleration at which tyres do, that are so many `deviations` weak [m/s²]."""
        return GRAVITY * grip(
            self.mean, deviations * math.sqrt(max(self._belief.covariance[0, 0], 0))
        )

    def named(self) -> dict[str, tuple[float, float]]:
        """The mean and standard deviation of the numbers that say most about the car."""
        belief = self._belief
        mean, std = (Handling(*each[HANDLING].tolist()) for each in (belief.mean, belief.std))
        named = {"delay": (self.delay, self._lateness.std if self._lateness else 0.0)}
        named.update({name: (getattr(mean, name), getattr(std, name)) for name in _NAMED})
        named["steer_ratio"] = (1 + mean.ratio_error, std.ratio_error)
        for name in ("accel_gain", "brake_gain"):
            gain = math.exp(getattr(mean, name))
            named[name] = (gain, gain * getattr(std, name))
        return named

    def beyond_knowledge(self, state: Array, gp_input: Array, sure: float) -> str:
        """Says if the problem's `state` is beyond the `sure` grip, or far from the GP's data."""
        model, gp = self._model, self._gp
        turning = abs(cornering(state, model.wheelbase))
        lower, upper = gp.domain
        reach = _FAR_FROM_DATA * gp.hyperparameters.lengthscales.min(axis=0)
        for i in np.flatnonzero(np.maximum(lower - gp_input, gp_input - upper) > reach):
            name, value = model.gp_inputs[i], gp_input[i]
            return f"{name} = {value:.3g} is outside the model's [{lower[i]:.3g}, {upper[i]:.3g}]"
        if turning > sure:
            return f"cornering at {turning:.1f} m/s², but sure only of {sure:.1f} m/s² of grip"
        return ""
