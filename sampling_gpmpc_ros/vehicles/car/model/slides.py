"""Where a logged car slid, spun or was knocked: motion that says nothing of its handling."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.logs.reading import least_speed
from sampling_gpmpc_ros.vehicles.car.model.car_model import CarModel
from sampling_gpmpc_ros.vehicles.car.model.replay import Replay
from sampling_gpmpc_ros.vehicles.steps import Stretch, settled_steps

_WINDOW = 0.5
"""Errors are averaged over this long, and as much is left out on either side of a slide [s]."""
_SLIP = 0.1
"""A slide is an error of the travel above this share of the distance driven,"""
_CORNERING = 1.5
"""or one of the turn above that of this lateral acceleration [m/s²],"""
_UNUSUAL = 8.0
"""if that is also this many times the log's median error."""
_SAME_SLIDE = 3.0
"""Slides this close together are told as one: the steps of a spin between them are gaps [s]."""


class Slide(NamedTuple):
    """Where one is: in which log, and at what times from that log's start [s]."""

    source: str
    start: float
    end: float


def without_slides(
    stretches: Sequence[Stretch], model: CarModel
) -> tuple[list[Stretch], list[Slide]]:
    """The parts in which the car roughly follows `model`'s bicycle, and what lies between them."""
    window = 1 + 2 * round(_WINDOW / model.dt / 2)
    settled = settled_steps(stretches)
    errors, limits = zip(*(_errors(each, model, window) for each in stretches), strict=True)
    usual = np.median(np.vstack(errors)[np.concatenate(settled)], axis=0)
    kept: list[Stretch] = []
    slides: list[Slide] = []
    last = None
    for stretch, counted, error, limit in zip(stretches, settled, errors, limits, strict=True):
        # Until the hidden states have settled, only an error of the travel is a slide.
        judged = np.column_stack([stretch.states[:-1, 3] > least_speed(model.wheelbase), counted])
        sliding = ((error > np.maximum(limit, _UNUSUAL * usual)) & judged).any(axis=1)
        kept += stretch.parts(~maximum_filter1d(sliding, 2 * window - 1))
        for start in stretch.times[:-1][sliding].tolist():
            if last is stretch.log and start - slides[-1].end < _SAME_SLIDE:
                slides[-1] = slides[-1]._replace(end=start + model.dt)
            else:
                slides.append(Slide(stretch.log.source, start, start + model.dt))
            last = stretch.log
    return kept, slides


def _errors(stretch: Stretch, model: CarModel, window: int) -> tuple[Array, Array]:
    """A step's mean error of travel [m] and of turn [rad], and the limits of both: (S, 2) each."""
    error = stretch.motion - Replay(model, [stretch]).terms().known
    forward, lateral, turn = uniform_filter1d(error, window, axis=0, mode="constant").T
    speed = np.maximum(stretch.states[:-1, 3], 1e-3)
    return (
        np.column_stack([np.hypot(forward, lateral), np.abs(turn)]),
        model.dt * np.column_stack([_SLIP * speed, _CORNERING / speed]),
    )
