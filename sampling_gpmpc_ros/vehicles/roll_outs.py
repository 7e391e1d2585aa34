"""The controller's samples, rolled out from a log's states with its commands."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import casadi as ca
import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.learning.draws import Draws
from sampling_gpmpc_ros.learning.learner import Learner
from sampling_gpmpc_ros.mpc.batched import Batched, over_samples
from sampling_gpmpc_ros.sampling.factory import make_sampler
from sampling_gpmpc_ros.settings.mpc import MpcSettings
from sampling_gpmpc_ros.vehicles.steps import Stretch

HORIZON = 16


class RollOut(NamedTuple):
    """Paths as x + iy, over `HORIZON` steps from step `start` of `stretch`.

    Attributes:
        samples: (N, H + 1).
        offsets: the samples less the logged car, along (real) and across its travel, (N, H + 1).
    """

    stretch: Stretch
    start: int
    samples: Any
    offsets: Any

    @property
    def width(self) -> float:
        """The distance across between the outermost samples, at the end [m]."""
        return float(np.ptp(self.offsets[:, -1].imag))

    @property
    def covered(self) -> bool:
        """Whether the logged car ends between those two."""
        across = self.offsets[:, -1].imag
        return bool(across.min() <= 0 <= across.max())


class Follower(Protocol):
    """The learner of a controller with `learn` false, which is fed with a log."""

    learner: Learner

    def along(self, stretch: Stretch) -> Iterator[int]:
        """Follow `stretch`. Yields each step's index while the learner is at its start."""

    def given(self, stretch: Stretch) -> Array:
        """Each step's input, and after it the speed if that is not to be predicted, (S, 2 or 3)."""


def roll_outs(
    follower: Follower, sqrt_beta: Array, stretches: Sequence[Stretch], samples: int, most: int
) -> Iterator[RollOut]:
    """From at most `most` moving steps, evenly spaced.

    Each sample has its own numbers, error of the state, disturbances, and function of the GP.
    """
    cars = _Vehicles(follower.learner, sqrt_beta, samples)
    ready = [each.moving & (np.arange(len(each.moving), 0, -1) >= HORIZON) for each in stretches]
    stride, count = -(-sum(map(np.count_nonzero, ready)) // most) or 1, 0
    for stretch, starts in zip(stretches, ready, strict=True):
        given = follower.given(stretch)
        driven = stretch.states[:, 0] + 1j * stretch.states[:, 1]
        for step in follower.along(stretch):
            count += starts[step]
            if starts[step] and (count - 1) % stride == 0:
                paths = cars.paths(given[step : step + HORIZON])
                rows = slice(step, step + HORIZON + 1)
                # Where the car stands, its heading takes the place of its direction of travel.
                ahead = np.gradient(paths.mean(axis=0)) + 1e-6 * np.exp(
                    1j * stretch.states[rows, 2]
                )
                yield RollOut(stretch, step, paths, (paths - driven[rows]) * abs(ahead) / ahead)


class _Vehicles:
    """N sampled ones, drawn anew for each roll-out so that no score is one seed's luck."""

    def __init__(self, learner: Learner, sqrt_beta: Array, samples: int) -> None:
        self._learner, self._gp = learner, learner.known.gp(sqrt_beta)
        self._sampler = make_sampler(self._gp, MpcSettings(samples=samples, device="cpu"))
        self._bound, self._samples, self._seed = float(sqrt_beta.max()), samples, 0
        car, residual = learner.equations, ca.SX.sym("g", self._gp.output_size)
        symbols = [car.state, car.numbers, car.input, residual, car.parameters]
        self._values = [over_samples(samples, 1, each.numel()) for each in symbols]
        outputs = [car.known_dynamics + car.residual_map @ residual, car.gp_input]
        inputs = list(zip(symbols, self._values, strict=True))
        self._step = Batched(inputs, [car.over_a_step(each) for each in outputs])

    def paths(self, given: Array) -> Any:
        """x + iy (N, H + 1) from the learner's belief, with what a `Follower` has `given`."""
        self._seed += 1
        learner = self._learner
        drawn = Draws(learner, self._samples, HORIZON, self._seed, self._bound).of(learner.known)
        start, numbers = learner.state + drawn.errors, drawn.means + drawn.deviations
        # z depends on what is given, and not on g.
        residuals = np.zeros((self._samples, HORIZON, self._gp.output_size))
        _, inputs = self._rolled(start, given, numbers, residuals)
        self._sampler.forget(0)
        self._sampler.update(self._gp, drawn.tie)
        residuals, _ = self._sampler.draw(inputs)
        return self._rolled(start, given, numbers, residuals)[0]

    def _rolled(
        self, start: Array, given: Array, numbers: Array, residuals: Array
    ) -> tuple[Any, Array]:
        state, number, command, residual, _ = (each[:, 0] for each in self._values)
        state[:] = start
        places, inputs = [start[:, :2]], []
        for stage, row in enumerate(given):
            command[:], state[:, 3 : 1 + len(row)] = row[:2], row[2:]
            number[:], residual[:] = numbers[:, stage], residuals[:, stage]
            after, gp_input = self._step()
            state[:] = after[:, 0]
            places.append(state[:, :2].copy())
            inputs.append(gp_input[:, 0].copy())
        return np.stack(places, axis=1) @ np.array([1, 1j]), np.stack(inputs, axis=1)
