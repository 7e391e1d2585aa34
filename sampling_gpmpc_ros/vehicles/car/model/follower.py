"""A car's learner, fed with a log."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.learning.equations import Piece
from sampling_gpmpc_ros.learning.learner import Learner
from sampling_gpmpc_ros.vehicles.car.model.bicycle import Handling
from sampling_gpmpc_ros.vehicles.car.model.car_model import CarModel
from sampling_gpmpc_ros.vehicles.car.model.car_system import (
    Conditions,
    car_equations,
    car_lessons,
    full_state,
)
from sampling_gpmpc_ros.vehicles.car.model.car_traits import Appraiser, CarTraits
from sampling_gpmpc_ros.vehicles.car.model.prior import DRIVE, among
from sampling_gpmpc_ros.vehicles.roll_outs import RollOut, roll_outs
from sampling_gpmpc_ros.vehicles.steps import Stretch


class CarFollower:
    """A `Follower` that takes the log's true accelerations and speeds."""

    def __init__(self, model: CarModel) -> None:
        handling = Handling(*np.where(among(DRIVE), 0.0, model.handling).tolist())
        self._model = replace(
            model.widened(np.zeros(len(handling)), among(DRIVE)), handling=handling
        )
        traits = CarTraits(self._model)
        self.learner = Learner(car_equations(self._model), car_lessons(self._model), traits, False)
        self._appraiser = Appraiser(traits)

    def given(self, stretch: Stretch) -> Array:
        """See `Follower.given`."""
        return np.column_stack([stretch.commands(self._model.delay), stretch.states[:-1, 3]])

    def along(self, stretch: Stretch) -> Iterator[int]:
        """See `Follower.along`."""
        learner, commands = self.learner, stretch.commands(self._model.delay)
        pieces = [
            Piece(stretch.dt, each, np.array(Conditions()), obeyed=False) for each in commands
        ]
        start = np.append(stretch.states[0], self._model.handling.settled(commands[0, 0]))
        learner.restart(full_state(start, commands[0]), pieces[0])
        for step, (piece, measured) in enumerate(zip(pieces, stretch.states[1:], strict=True)):
            yield step
            terms = self._appraiser.terms(learner, [piece], measured[3], teach=True)
            learner.measure(measured, [piece], terms)
            learner.learn()


def car_roll_outs(
    model: CarModel, stretches: Sequence[Stretch], samples: int, most: int
) -> Iterator[RollOut]:
    """The `roll_outs` of this `model`."""
    return roll_outs(CarFollower(model), model.gp.sqrt_beta, stretches, samples, most)
