"""What is known of the acceleration G at which the tyres let go, whether or not they warn of it.

The road has a usual G, and some places have less. What the car has held is a lower bound on the
former. A slide measures G at its place, which may be a usual one or not.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sampling_gpmpc_ros.arrays import Array, Mask, Points
from sampling_gpmpc_ros.compiled import kernel
from sampling_gpmpc_ros.vehicles.car.model.prior import MOST_GRIP
from sampling_gpmpc_ros.vehicles.envelope import GRAVITY

ASSUMED = GRAVITY / 3
"""What a car that has shown nothing goes by: a very wet road [m/s²]."""
LEAST, MOST = 0.1 * GRAVITY, MOST_GRIP * GRAVITY
REACH = 6.0
"""A slide speaks for the road this far around its trail [wheelbases]."""

_MEDIAN, _DOUBT = 0.8 * GRAVITY, 0.35
"""Of the usual G's log-normal prior."""
_SLIPPERY_SHARE = 0.15
"""Of places. There log G is evenly anywhere up to 1 below the usual."""
_SLIDE_ERROR = 0.06
"""The deviation of log G as a slide measures it."""
_FADING = 1200.0
"""In this much driving, the G of a slide's place is taken to grow e times [s]."""
_EXPECTED = 1.3
"""A slide is no news where an earlier one allows at most this many times its G."""
_MOST_SLIDES = 64
_GRID = 128


class Slide(NamedTuple):
    """The tyres let go along `trail`, x + iy (P,). `grip` is what they are now taken to have."""

    trail: Points
    grip: float

    def distances(self, points: Points) -> Array:
        """Of `points` (W,) from the trail."""
        return _distances(np.ascontiguousarray(points), self.trail)


@dataclass(frozen=True, eq=False)
class GripMemory:
    """It is replaced whole. Places are in the road's frame, and grips in m/s².

    Attributes:
        shown: the most that the car has held since the road last proved worse.
        slides: the oldest first.
    """

    shown: float = ASSUMED
    slides: tuple[Slide, ...] = ()

    def holding(self, grip: float) -> "GripMemory":
        """After the car has held `grip`."""
        return replace(self, shown=min(grip, MOST)) if grip > self.shown else self

    def faded(self, duration: float) -> "GripMemory":
        """After `duration` more of driving."""
        growth = math.exp(duration / _FADING)
        slides = (each._replace(grip=growth * each.grip) for each in self.slides)
        return replace(self, slides=tuple(each for each in slides if each.grip < MOST))

    def sliding(self, slide: Slide, wheelbase: float) -> "GripMemory":
        """After `slide`, which replaces those that it covers.

        One that no slippery place explains may be a change of the weather. What was shown above
        it must then be shown again.
        """
        slide = slide._replace(grip=min(max(slide.grip, LEAST), MOST))
        known = self.limits(slide.trail, wheelbase).min()
        expected = known < min(self.shown, _EXPECTED * slide.grip)
        alone = GripMemory(slides=(slide,))
        others = [s for s in self.slides if not alone.covers(s.trail, wheelbase).all()]
        shown = self.shown if expected else min(self.shown, slide.grip)
        return GripMemory(shown, (*others, slide)[-_MOST_SLIDES:])

    def limits(self, points: Points, wheelbase: float) -> Array:
        """The most G at `points` (W,). Beyond its `REACH`, a slide's grows with the distance."""
        limits = np.full(len(points), np.inf)
        for slide in self.slides:
            beyond = np.maximum(slide.distances(points) / (REACH * wheelbase), 1.0)
            limits = np.minimum(limits, slide.grip * beyond)
        return limits

    def covers(self, points: Points, wheelbase: float) -> Mask:
        """Which of `points` (W,) are within the `REACH` of a slide."""
        distances = np.reshape([each.distances(points) for each in self.slides], (-1, len(points)))
        return np.asarray((distances <= REACH * wheelbase).any(axis=0))

    def usual(self, quantiles: Array) -> Array:
        """The road's usual G at these `quantiles` of its posterior. At 0 it is what was shown."""
        slides = np.array([math.log(each.grip) for each in self.slides])
        return np.exp(np.interp(quantiles, *_distribution(math.log(self.shown), slides)))


@kernel
def _distribution(least: float, slides: Array) -> tuple[Array, Array]:
    """The share of the posterior below each log G of a grid from `least` on, and that grid."""
    edges, density = np.linspace(least, np.log(1.01 * MOST), _GRID + 1), np.empty(_GRID)
    for i in range(_GRID):
        middle = (edges[i] + edges[i + 1]) / 2
        density[i] = -0.5 * ((middle - np.log(_MEDIAN)) / _DOUBT) ** 2
        for slide in slides:
            error = (middle - slide) / _SLIDE_ERROR
            usual = np.exp(-0.5 * error**2) / (_SLIDE_ERROR * np.sqrt(2 * np.pi))
            density[i] += np.log(
                (1 - _SLIPPERY_SHARE) * usual + _SLIPPERY_SHARE * (error > 0) + 1e-3
            )
    below, largest = np.zeros(_GRID + 1), density.max()
    for i in range(_GRID):
        below[i + 1] = below[i] + np.exp(density[i] - largest) + 1e-12
    return below / below[-1], edges


@kernel
def _distances(points: Points, trail: Points) -> Array:
    squares = np.full(len(points), np.inf)
    for i, point in enumerate(points):
        for place in trail:
            squares[i] = min(squares[i], (point - place).real ** 2 + (point - place).imag ** 2)
    return np.sqrt(squares)
