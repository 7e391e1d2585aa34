"""Scoring a vehicle's model on logs that it was not fitted on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sampling_gpmpc_ros.arrays import Array, Indices
from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.vehicles.roll_outs import HORIZON, Follower, RollOut, roll_outs
from sampling_gpmpc_ros.vehicles.steps import OUTPUTS, Stretch, evenly

BAND = 2.5
MARGIN_SHARE = 0.99

LEAST_COVERAGE = 0.8
"""As a share of what samples of the right spread would reach, (N − 1) / (N + 1)."""

_SAMPLED_STARTS = 500
FILTERED_STEPS = 20_000
_CHUNK = 20_000


@dataclass(frozen=True, eq=False)
class Validation:
    """The comparison of a model with S moving steps, in which K roll-outs were sampled.

    Attributes:
        nominal: the name of the plain model that it is compared with.
        errors: each step's error against that, forward, lateral [m] and yaw [rad], (S, 3).
        predicted: the model's mean of that, (S, 3).
        band: 2.5σ of the GP and the step noise together, (S, 3).
        in_range: the share of steps within the range of the model's data.
        starts: the number of roll-outs behind `rmse`.
        rmse: the position's error after 0 to 16 steps [m], (17,).
        nominal_rmse: that of the plain model.
        excess: how far the car ever was outside the samples' spread, along and across, (K, 2) [m].
        covered: whether it ended between the outermost samples, across its travel, (K,).
        width: the distance between those, (K,) [m].
        example: the roll-out that left the spread farthest, as x + iy in the frame of its start:
            the car's path (17,), the plain model's (17,) and the samples' (N, 17).
    """

    nominal: str
    dt: float
    errors: Array
    predicted: Array
    band: Array
    in_range: float
    starts: int
    rmse: Array
    nominal_rmse: Array
    excess: Array
    covered: Array
    width: Array
    example: tuple[Any, Any, Any]

    def summary(self) -> dict[str, Any]:
        """The content of summary.json."""
        inside = np.abs(self.errors - self.predicted) <= self.band
        distance = np.hypot(*self.excess.T)
        return {
            "position_rmse_m": float(self.rmse[-1]),
            "nominal_position_rmse_m": float(self.nominal_rmse[-1]),
            "sample_coverage": float(self.covered.mean()),
            "sample_width_m": float(np.median(self.width)),
            "coverage": dict(zip(OUTPUTS, inside.mean(axis=0).tolist(), strict=True)),
            "median_band": dict(zip(OUTPUTS, np.median(self.band, axis=0).tolist(), strict=True)),
            "within_samples": float(np.mean(distance == 0)),
            "within_samples_across": float(np.mean(self.excess[:, 1] == 0)),
            "proposed_margin_m": float(np.quantile(distance, MARGIN_SHARE, method="higher")),
            "within_data_range": self.in_range,
            "samples": len(self.example[2]),
            "starts": self.starts,
            "steps": len(self.errors),
            "warnings": self.warnings(),
        }

    def warnings(self) -> list[str]:
        """Reasons not to drive with the model."""
        found, samples = [], len(self.example[2])
        if self.rmse[-1] > self.nominal_rmse[-1]:
            found.append(
                f"the model predicts this log worse than the {self.nominal}: "
                f"{self.rmse[-1]:.3f} m against {self.nominal_rmse[-1]:.3f} m"
            )
        if self.covered.mean() < LEAST_COVERAGE * (expected := (samples - 1) / (samples + 1)):
            found.append(
                f"the samples hold it in {self.covered.mean():.0%} of the roll-outs, where "
                f"{expected:.0%} are expected; this drive differs from those of the fit"
            )
        return found


def sampled(
    follower: Follower, sqrt_beta: Array, stretches: Sequence[Stretch], samples: int
) -> list[RollOut]:
    """Those that a `Validation` is made of; InputError if there is none."""
    long_enough = [each for each in stretches if each.moving[: 1 - HORIZON].any()]
    chosen = evenly(long_enough, FILTERED_STEPS)
    if not (found := list(roll_outs(follower, sqrt_beta, chosen, samples, _SAMPLED_STARTS))):
        source = stretches[0].log.source
        raise InputError(f"{source}: never moves for {HORIZON} steps without a gap")
    return found


def spread(
    found: Sequence[RollOut], nominal: Callable[[Stretch], Array]
) -> tuple[Array, Array, Array, tuple[Any, Any, Any]]:
    """The last four fields of a `Validation`. `nominal` gives a stretch's steps."""
    excess = np.array([_outside(each.offsets) for each in found])
    worst = found[int(np.hypot(*excess.T).argmax())]
    part = worst.stretch.part(worst.start, worst.start + HORIZON)
    x, y, yaw, _ = part.states[0]
    samples = (worst.samples - complex(x, y)) * np.exp(-1j * yaw)
    covered, width = np.transpose([(each.covered, each.width) for each in found])
    return excess, covered, width, (_path(part.motion), _path(nominal(part)), samples)


def starts_of(stretches: Sequence[Stretch]) -> Indices:
    """The moving steps, of all the stretches end to end, that a whole horizon follows."""
    left = np.concatenate([np.arange(len(each.moving), 0, -1) for each in stretches])
    return np.flatnonzero(np.concatenate([each.moving for each in stretches]) & (left >= HORIZON))


def _path(motion: Array) -> Any:
    """Positions x + iy (..., H + 1) from 0, by body-frame steps (..., H, 3)."""
    zero = np.zeros((*motion.shape[:-2], 1))
    heading = np.concatenate([zero, np.cumsum(motion[..., 2], axis=-1)], axis=-1)
    shift = (motion[..., 0] + 1j * motion[..., 1]) * np.exp(1j * heading[..., :-1])
    return np.concatenate([zero, np.cumsum(shift, axis=-1)], axis=-1)


def rmse(predicted: Array, motion: Array, starts: Indices) -> Array:
    """Of the position after 0 to H steps (S, 3) from each of the `starts`."""
    total = np.zeros(HORIZON + 1)
    for at in range(0, len(starts), _CHUNK):
        rows = starts[at : at + _CHUNK, None] + np.arange(HORIZON)
        total += (np.abs(_path(predicted[rows]) - _path(motion[rows])) ** 2).sum(axis=0)
    return np.sqrt(total / len(starts))


def _outside(offsets: Any) -> Array:
    """How far 0 is ever outside the box around `offsets` (N, H + 1), along and across, (2,)."""
    parts = np.array([offsets.real, offsets.imag])[..., 1:]
    return np.asarray(np.maximum(parts.min(axis=1), -parts.max(axis=1)).max(axis=1, initial=0))
