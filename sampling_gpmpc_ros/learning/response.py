"""How a filter's step passes on a small change of its belief.

The entries are θ, x, and g's value at the present z. That stands in for the GP's weights, and keeps
the matrices small.
"""

from typing import NamedTuple

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.compiled import kernel
from sampling_gpmpc_ros.learning.filter import Comparison, Step
from sampling_gpmpc_ros.learning.knowledge import Knowledge


class Response(NamedTuple):
    """For n = nθ + nx + ng entries.

    Attributes:
        variances: before the step, (n,).
        transition: F, (n, n).
        noise: for each unknown, the deviations that its fresh part gives, (nθ, n).
        whitener: L⁻¹H, (ny, n).
        free: 1 for each entry that the measurement may change, (n,).
        left: I − KH, (n, n).
    """

    variances: Array
    transition: Array
    noise: Array
    whitener: Array
    free: Array
    left: Array


def response(known: Knowledge, seen: Comparison, step: Step) -> Response:
    """Of `step` from `known`."""
    forecast, innovation, first = seen.forecast, seen.innovation, known.states.start
    transition, noise = _carried(
        forecast.slopes, forecast.residual_map, forecast.kept, forecast.variances, first
    )
    free = np.ones(len(transition))
    free[:first], free[known.states.stop :] = step.free[:-1], step.free[-1]
    whitener = np.zeros((len(step.measured), len(free)))
    whitener[:, : known.states.stop] = innovation.whitener @ innovation.jacobian
    variances, loadings = _reduced(known.belief.covariance, innovation.loadings, forecast.features)
    left = np.eye(len(free)) - free[:, None] * loadings @ whitener
    return Response(variances, transition, noise, whitener, free, left)


@kernel
def _carried(
    slopes: Array, residual_map: Array, kept: Array, variances: Array, first: int
) -> tuple[Array, Array]:
    """`Response.transition` and `noise`, where x begins at `first`."""
    states, outputs = residual_map.shape
    head = first + states
    transition, noise = np.eye(head + outputs), np.empty((first, head + outputs))
    for a in range(states):
        for j in range(head + outputs):
            transition[first + a, j] = slopes[a, j] if j < head else residual_map[a, j - head]
    for j in range(first):
        fresh = np.sqrt((1 - kept[j] ** 2) * variances[j])
        for a in range(head + outputs):
            noise[j, a] = fresh * transition[a, j]
            transition[a, j] *= kept[j]
    return transition, noise


@kernel
def _reduced(covariance: Array, loadings: Array, features: Array) -> tuple[Array, Array]:
    """The variances and the `loadings`, with g = `features`ᵀv in the place of the weights v."""
    outputs, points = features.shape
    head, sensors = len(covariance) - features.size, loadings.shape[1]
    variances, reduced = np.zeros(head + outputs), np.zeros((head + outputs, sensors))
    for j in range(head):
        variances[j] = covariance[j, j]
        for a in range(sensors):
            reduced[j, a] = loadings[j, a]
    for o, m in np.ndindex(outputs, points):
        start = head + o * points
        for k in range(points):
            variances[head + o] += (
                features[o, m] * covariance[start + m, start + k] * features[o, k]
            )
        for a in range(sensors):
            reduced[head + o, a] += features[o, m] * loadings[start + m, a]
    return np.maximum(variances, 0.0), reduced
