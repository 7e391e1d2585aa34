"""The posterior of the steering's delay and the car's `Handling`, from how it turned and drifted.

These few numbers carry over to speeds and bends that the log lacks, which a GP alone does not.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import least_squares

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.vehicles.car.model.bicycle import Handling
from sampling_gpmpc_ros.vehicles.car.model.car_model import CarModel
from sampling_gpmpc_ros.vehicles.car.model.prior import DRIVE, among, handling_prior
from sampling_gpmpc_ros.vehicles.car.model.replay import Replay
from sampling_gpmpc_ros.vehicles.steps import Stretch, in_pieces, settled_steps

MAX_DELAY = 0.6
MAX_LAG = 0.6

_PIECE_SECONDS = 30.0
_MOST_STEPS = 6000
_SUMMED_SECONDS = 0.5
_MOST_PERSISTENCE = 0.99
_LEAST_ERROR = 1e-5
_DELAY_DOUBT, _LAG_DOUBT = 0.2, 0.1
"""A log's steering may be the command or the measured angle, so neither is stated [s]."""
_SOFT_FROM = 3.0
"""Errors above about this many deviations count linearly, not by their square."""
_SLOWEST_SCALE = 0.25
"""Errors of the model grow with the speed. Below this share of the top speed, the sensors' rule."""

_FITTED = np.flatnonzero(among(DRIVE) == 0)
"""A log holds no commands of the drive, so the drive's numbers keep their prior."""
_LAG = Handling._fields.index("steer_lag")


def fit_bicycle(stretches: Sequence[Stretch], model: CarModel) -> CarModel:
    """`model` with the most probable delay and handling, and Laplace's covariance of the latter.

    The prior is that of driving without a model, with heavy tails: it decides where the log does
    not, and gives way where the log is clear.
    """
    prior = handling_prior(model.wheelbase)
    prior.std[_LAG], prior.upper[_LAG] = _LAG_DOUBT, MAX_LAG
    # The unknowns are the delay and the fitted numbers, in the prior's deviations from its mean.
    centre, deviation, lower, upper = (
        np.append(delay, numbers[_FITTED])
        for delay, numbers in zip((0.0, _DELAY_DOUBT, 0.0, MAX_DELAY), prior[:4], strict=True)
    )
    drive = _Drive(_busiest(stretches), model)

    def unpacked(scaled: Array) -> tuple[Array, float]:
        values, handling = centre + deviation * scaled, prior.mean.copy()
        handling[_FITTED] = values[1:]
        return handling, float(values[0])

    def weighted(scaled: Array, persistence: Array, spread: Array) -> Array:
        errors = drive.innovations(drive.errors(*unpacked(scaled)), persistence) / spread
        return np.append(_softened(errors) / np.sqrt(drive.summed), _softened(scaled))

    lateness, found = drive.lateness(), np.zeros(len(centre))
    found[0] = (0.7 * lateness + 1e-3) / _DELAY_DOUBT
    found[1 + np.searchsorted(_FITTED, _LAG)] = 0.3 * lateness / _LAG_DOUBT
    found[1] = -prior.mean[0] / prior.std[0]  # tyres that never level off, so no start spins
    for refining in (False, True, True):
        errors = drive.errors(*unpacked(found))
        if not refining:  # a large offset, not yet fitted, must not pass for noise
            errors -= np.median(errors, axis=0)
        persistence = drive.persistence(errors) * refining
        spread = np.sqrt(np.pi / 2) * np.abs(drive.innovations(errors, persistence)).mean(axis=0)
        result = least_squares(
            weighted,
            found,
            bounds=((lower - centre) / deviation, (upper - centre) / deviation),
            args=(persistence, spread + _LEAST_ERROR),
            ftol=1e-6 if refining else 1e-4,
            max_nfev=30,
        )
        found = result.x
    slopes = result.jac[: -len(found), 1:]  # at the delay found, which the model holds fixed
    posterior = np.linalg.inv(slopes.T @ slopes + np.eye(len(_FITTED)))
    covariance = np.diag(prior.std**2)
    covariance[np.ix_(_FITTED, _FITTED)] = posterior * np.outer(deviation[1:], deviation[1:])
    numbers, delay = unpacked(found)
    handling = Handling(*(numbers.round(6) + 0.0).tolist())
    handling = handling._replace(understeer=max(handling.understeer, -handling.rear_slip))
    return replace(model, delay=round(delay, 3), handling=handling, covariance=covariance)


def _softened(errors: Array) -> Array:
    return np.asarray(errors / (1 + (errors / _SOFT_FROM) ** 2) ** 0.25)


def _busiest(stretches: Sequence[Stretch]) -> list[Stretch]:
    """Of a long log, the pieces in which the steering is busiest."""
    pieces = in_pieces(stretches, min(round(_PIECE_SECONDS / stretches[0].dt), _MOST_STEPS // 6))
    activity = [
        np.std((each.commands(0.0)[:, 0] * each.states[:-1, 3])[each.moving]) * each.moving.mean()
        for each in pieces
    ]
    order = np.argsort(-np.round(activity, 6), kind="stable")
    steps = np.cumsum([len(pieces[index].moving) for index in order])
    return [pieces[index] for index in sorted(order[steps <= _MOST_STEPS])]


class _Drive:
    """A bicycle's errors on some pieces, in sums over `summed` steps.

    The sums hide the pose's noise, to which a controller's steering answers.
    """

    def __init__(self, pieces: list[Stretch], model: CarModel) -> None:
        self._pieces, self._replay = pieces, Replay(model, pieces)
        self._speed = np.concatenate([each.states[:-1, 3] for each in pieces])
        self._counted = np.concatenate(settled_steps(pieces))
        self._scale = np.maximum(self._speed / self._speed.max(), _SLOWEST_SCALE)[:, None]
        self.summed = max(min(round(_SUMMED_SECONDS / model.dt), int(self._counted.sum()) // 4), 1)

    def errors(self, handling: Array, delay: float) -> Array:
        """Forward, lateral and yaw, (S, 3)."""
        known = self._replay.terms(handling, delay).known
        return self._sums((self._replay.motion - known) / self._scale)

    def persistence(self, errors: Array) -> Array:
        """The correlation of each column of sums with the sums that follow them, (3,)."""
        shared = (errors[self.summed :] * errors[: -self.summed]).sum(axis=0)
        return np.asarray(np.clip(shared / ((errors**2).sum(axis=0) + 1e-30), 0, _MOST_PERSISTENCE))

    def innovations(self, errors: Array, persistence: Array) -> Array:
        """Prais and Winsten's transform: an error that lasts, as the heading's, counts once."""
        first = np.sqrt(1 - persistence**2) * errors[: self.summed]
        return np.vstack([first, errors[self.summed :] - persistence * errors[: -self.summed]])

    def lateness(self) -> float:
        """The plain delay with which the steering best explains the turn, to start the search."""
        turned = self._sums(self._replay.motion[:, 2:])
        delays, misfits = np.arange(0, MAX_DELAY, 0.03), []
        for delay in delays:
            steer = np.concatenate([each.commands(delay)[:, 0] for each in self._pieces])
            columns = self._sums(np.column_stack([steer * self._speed, self._speed]))
            misfit = np.sum((turned - columns @ np.linalg.lstsq(columns, turned, 1e-6)[0]) ** 2)
            misfits.append((misfit + 1e-9) * (1 + 0.1 * delay))  # of equals, the shortest
        return float(delays[np.argmin(misfits)])

    def _sums(self, values: Array) -> Array:
        sums = np.cumsum(values[self._counted], axis=0)
        return np.asarray(sums[self.summed :] - sums[: -self.summed])
