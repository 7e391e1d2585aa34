"""From a car's logs to its model.

A bicycle is fitted first, and again without the slides. A GP takes what that leaves. Last, the
noise is measured, and the doubt raised until the samples hold the car in held-out roll-outs.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sampling_gpmpc_ros.vehicles.car.grip.memory import GripMemory
from sampling_gpmpc_ros.vehicles.car.grip.meter import HELD, Moment, held
from sampling_gpmpc_ros.vehicles.car.model.bicycle_fit import fit_bicycle
from sampling_gpmpc_ros.vehicles.car.model.calibration import calibrated, with_noise
from sampling_gpmpc_ros.vehicles.car.model.car_model import OUTPUTS, CarModel
from sampling_gpmpc_ros.vehicles.car.model.drift import SEARCHES
from sampling_gpmpc_ros.vehicles.car.model.residual_fit import fit_residual
from sampling_gpmpc_ros.vehicles.car.model.slides import Slide, without_slides
from sampling_gpmpc_ros.vehicles.steps import Stretch, driven_seconds, require_motion

STAGES = 3 + SEARCHES * len(OUTPUTS)
"""How often `fit_car` calls `progress`."""

_LEAST_SECONDS = 2.0
"""Of driving without a slide."""
_SHOWN_SECONDS = 0.5
"""Less may be a fault of the log."""


class Fit(NamedTuple):
    """A model, and how it came about.

    Attributes:
        seconds: of driving that it rests on.
        slides: what was left out.
        coverage: see `calibrated`.
    """

    model: CarModel
    seconds: float
    slides: list[Slide]
    coverage: float | None


def fit_car(
    stretches: Sequence[Stretch],
    lf: float,
    lr: float,
    points: int = 32,
    progress: Callable[[], object] = lambda: None,
) -> Fit:
    """The car that drove `stretches`, with a GP of at most `points` data points."""
    prior = CarModel.prior(stretches[0].dt, lf, lr)
    bicycle = fit_bicycle(stretches, prior)
    progress()
    sound, slides = without_slides(stretches, bicycle)
    if slides:
        require_motion(sound, [each.log for each in stretches], "without a slide", _LEAST_SECONDS)
        bicycle = fit_bicycle(sound, prior)
    progress()
    model, folds = fit_residual(sound, bicycle, points, progress)
    model, coverage = calibrated(with_noise(model, sound), folds)
    progress()
    model = replace(model, grip=GripMemory().holding(_shown(sound, model.handling.load_transfer)))
    return Fit(model, driven_seconds(sound), slides, coverage)


def _shown(stretches: Sequence[Stretch], load_transfer: float) -> float:
    """The grip that the car has held for `_SHOWN_SECONDS` in all [m/s²]."""
    dt, grips = stretches[0].dt, [np.zeros(1)]
    half = math.ceil(HELD / 2 / dt - 1e-6)
    for stretch in stretches:
        x, y, yaw, speed = stretch.states.T
        count = max(len(x) - 2 * half, 0)
        columns = (stretch.times, x + 1j * y, yaw, speed)
        first, middle, last = (
            Moment(*(each[start : start + count] for each in columns))
            for start in (0, half, 2 * half)
        )
        grips.append(held(first, middle, last, load_transfer))
    return float(np.sort(np.concatenate(grips))[-math.ceil(_SHOWN_SECONDS / dt) :][0])
