"""A model's car that is fed with a log's speed and steering."""

from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.vehicles.car.model.bicycle import HIDDEN_STATES, Bicycle, Handling
from sampling_gpmpc_ros.vehicles.car.model.car_model import OUTPUTS, CarModel
from sampling_gpmpc_ros.vehicles.steps import Stretch

_SPIN = 0.15
"""A model whose rear drifts this much further than the real car's is spinning on its own."""
_SMOOTHING = 0.3
"""The time over which a logged direction of travel is averaged [s]."""


class Terms(NamedTuple):
    """A step moves the car by `known` + `scale` g(`inputs`), in the body frame at its start.

    Attributes:
        known: forward, lateral [m] and yaw [rad], (S, 3).
        scale: B_d's diagonal, (S, 3).
        inputs: z, (S, nz).
    """

    known: Array
    scale: Array
    inputs: Array


class Replay:
    """The S steps of `stretches` end to end. The hidden states start settled in each.

    Nothing corrects them, except that a spin which the real car did not make is held in bounds:
    it would else spoil the rest of the stretch.

    Attributes:
        motion: as logged, (S, 3).
    """

    def __init__(self, model: CarModel, stretches: Sequence[Stretch]) -> None:
        self.motion = np.vstack([each.motion for each in stretches])
        self._model, self._stretches = model, stretches
        self._given = np.vstack(
            [
                np.column_stack(
                    [
                        np.arange(len(each.moving)) == 0,
                        each.states[:-1, 3],
                        maximum_filter1d(np.abs(rear_drift(each, model.lr)), 3) + _SPIN,
                    ]
                )
                for each in stretches
            ]
        )
        self._follow = _step_function(model).mapaccum(len(self.motion))

    def terms(self, handling: Array | None = None, delay: float | None = None) -> Terms:
        """With the model's mean `handling` and its `delay`, unless others are given."""
        model = self._model
        delay = model.delay if delay is None else delay
        commands = np.vstack([each.commands(delay) for each in self._stretches])
        numbers = model.handling if handling is None else handling
        step_count = len(commands)
        arguments = (
            np.zeros(len(HIDDEN_STATES)),
            np.hstack([self._given, commands]).ravel(),
            np.tile(np.asarray(numbers, dtype=float), step_count),
        )
        terms = np.empty((step_count, self._follow.size1_out(1)))
        # Converting to and from CasADi's matrices would add half to the time of the evaluation.
        buffer, evaluate = self._follow.buffer()
        for index, argument in enumerate(arguments):
            buffer.set_arg(index, argument.data)
        buffer.set_res(1, terms.data)
        evaluate()
        return Terms(*np.split(terms, [len(OUTPUTS), 2 * len(OUTPUTS)], axis=1))


def rear_drift(stretch: Stretch, lr: float) -> Array:
    """The angle between the rear axle's logged travel and the car's heading, (S,) [rad]."""
    forward, lateral, turn = stretch.motion.T
    travel = (forward + 1j * lateral) * np.exp(-0.5j * turn) - 1j * lr * turn
    steps = 1 + 2 * round(_SMOOTHING / stretch.dt / 2)
    return np.angle(uniform_filter1d(travel, steps))


def _step_function(model: CarModel) -> ca.Function:
    """(hidden, (first, speed, bound, steer, accel), θ) to the next hidden states and the terms."""
    hidden, given = ca.SX.sym("hidden", len(HIDDEN_STATES)), ca.SX.sym("given", 5)
    numbers = ca.SX.sym("handling", len(Handling._fields))
    first, speed, bound, steer, accel = ca.vertsplit(given)
    handling = Handling(*ca.vertsplit(numbers))
    excess = hidden[2] - ca.fmin(ca.fmax(hidden[2], -bound), bound)
    held = hidden - ca.vertcat(0, excess, excess)
    state = ca.vertcat(
        0, 0, 0, speed, ca.if_else(first, ca.vertcat(*handling.settled(steer)), held)
    )
    bicycle = Bicycle(model.dt, model.lf, model.lr, handling)
    known, residual_map, gp_input = model.terms(state, steer, accel, bicycle)
    terms = ca.densify(ca.vertcat(known[:3], ca.diag(residual_map[:3, :]), gp_input))
    return ca.Function("step", [hidden, given, numbers], [known[4:], terms], {"cse": True})
