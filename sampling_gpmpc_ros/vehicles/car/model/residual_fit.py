"""The GP of what a fitted bicycle leaves unexplained in a car's logs."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from sampling_gpmpc_ros.arrays import Array, Indices
from sampling_gpmpc_ros.gp.kernel import Hyperparameters
from sampling_gpmpc_ros.gp.posterior import GaussianProcess
from sampling_gpmpc_ros.learning.selection import group_means, in_chunks, spread_out
from sampling_gpmpc_ros.vehicles.car.model.car_model import GP_INPUTS, CarModel
from sampling_gpmpc_ros.vehicles.car.model.drift import Blocks, DriftingOutput
from sampling_gpmpc_ros.vehicles.car.model.replay import Replay
from sampling_gpmpc_ros.vehicles.envelope import GRAVITY
from sampling_gpmpc_ros.vehicles.steps import Stretch, settled_steps

_BLOCK_SECONDS = (0.18, 0.72)
_LIKELIHOOD_BLOCKS = 300
_FOLDS = 5
_BAND = 2.5
_BETWEEN_LOGS = 1e3
"""Two logs count as this far apart, so that they share no drift [s]."""
_SPIKE = 5.0
"""An error this many times further off its neighbours than 98 % are is a glitch."""

# But for its offsets, a car is nearly symmetric: the signs of z and of g in its mirror image.
# A lap turns mostly one way, and would else teach a pull to that side on every straight.
_MIRROR = np.array([1.0, -1.0, -1.0, 1.0])
_PARITY = (1.0, -1.0, -1.0)


class Fold(NamedTuple):
    """A fifth of the drive, and the GP of the other four."""

    stretches: list[Stretch]
    gp: GaussianProcess


class _Steps(NamedTuple):
    """The moving steps of all logs: z (S, nz), the error [m, m, rad] and B_d's diagonal (S, 3)."""

    times: Array
    inputs: Array
    errors: Array
    scale: Array
    smooth_errors: Array


def fit_residual(
    stretches: Sequence[Stretch], bicycle: CarModel, points: int, progress: Callable[[], object]
) -> tuple[CarModel, list[Fold]]:
    """`bicycle` with a GP of at most `points` data points and its step noise, and the folds.

    The GP of `bicycle` is the prior: no fitted one is surer than that away from its data.
    """
    size = len(GP_INPUTS)
    kernel = replace(bicycle.gp.hyperparameters, lengthscales=np.ones((len(_PARITY), size)))
    blank = GaussianProcess(np.zeros((1, size)), np.zeros((1, len(_PARITY))), kernel)
    model = replace(bicycle, gp=blank, gp_inputs=GP_INPUTS)
    steps, domain = _steps(stretches, model)
    blocks, block_of_step = _blocks(steps, model.dt)
    least_span = [0.5 * math.sqrt(GRAVITY * model.wheelbase), 0.05, 1.0, 1.0]
    span = np.maximum(np.ptp(_both_sides(blocks.inputs), axis=0), least_span)
    leftward = np.where(blocks.inputs[:, 1:2] < 0, _MIRROR, 1.0) * blocks.inputs
    subset = blocks.take(_runs_of_blocks(leftward / span))
    outputs = [
        DriftingOutput.fit(subset, output, (_MIRROR, _PARITY[output]), span, variance, progress)
        for output, variance in enumerate(kernel.signal_variances)
    ]
    centres = _both_sides(leftward[spread_out(leftward / span, points // 2)])
    gp = _posterior(outputs, blocks, centres, domain)
    fold_of_block = np.unique(
        np.arange(len(blocks.times)) * _FOLDS // len(blocks.times), return_inverse=True
    )[1]
    others = [
        _posterior(outputs, blocks.take(fold_of_block != fold), centres, domain)
        for fold in range(fold_of_block.max() + 1)
    ]
    noise = _step_noise(others, steps, fold_of_block[block_of_step])
    folds = _folds(stretches, others, fold_of_block[block_of_step])
    return replace(model, gp=gp, step_noise=tuple(noise.tolist())), folds


def _folds(
    stretches: Sequence[Stretch], others: list[GaussianProcess], fold_of_step: Indices
) -> list[Fold]:
    """A step that the fit has not used belongs to the fold of the next one that it has."""
    used = np.concatenate(settled_steps(stretches))
    ends = np.cumsum([len(each.moving) for each in stretches])[:-1]
    labels = np.split(fold_of_step.take(np.cumsum(used) - used, mode="clip"), ends)
    labelled = list(zip(stretches, labels, strict=True))
    return [
        Fold([part for each, label in labelled for part in each.parts(label == fold)], gp)
        for fold, gp in enumerate(others)
    ]


def _steps(stretches: Sequence[Stretch], model: CarModel) -> tuple[_Steps, tuple[Array, Array]]:
    """The steps on one time axis, and the range of z, slow driving included."""
    parts, seen, clock, last = [], [], 0.0, None
    for stretch, settled in zip(stretches, settled_steps(stretches), strict=True):
        if last is not None and last.log is not stretch.log:
            clock += last.times[-1] - stretch.times[0] + _BETWEEN_LOGS
        known, scale, inputs = Replay(model, [stretch]).terms()
        errors = stretch.motion - known
        whole = (clock + stretch.times[:-1], inputs, errors, scale, median_filter(errors, (5, 1)))
        parts.append([each[settled] for each in whole])
        seen.append(inputs[stretch.moving | (stretch.states[:-1, 3] >= 0)])
        last = stretch
    steps = _Steps(*map(np.concatenate, zip(*parts, strict=True)))
    visited = _both_sides(np.vstack(seen))
    return steps, (visited.min(axis=0), visited.max(axis=0))


def _both_sides(inputs: Array) -> Array:
    return np.vstack([inputs, _MIRROR * inputs])


def _blocks(steps: _Steps, dt: float) -> tuple[Blocks, Indices]:
    """Averages over up to 0.7 s, in which the noise of successive poses cancels; without spikes."""
    spike = np.abs(steps.errors - steps.smooth_errors)
    errors = np.where(
        spike > _SPIKE * np.quantile(spike, 0.98, axis=0), steps.smooth_errors, steps.errors
    )
    shortest, longest = (round(seconds / dt) for seconds in _BLOCK_SECONDS)
    length = np.clip(-(-len(errors) // _LIKELIHOOD_BLOCKS), shortest, longest)
    index = np.arange(len(errors))
    run_start = np.maximum.accumulate(index * (np.diff(steps.times, prepend=0.0) > 1.5 * dt))
    block = np.cumsum((index - run_start) % length == 0) - 1
    distance = steps.scale[:, 0]
    means = group_means(
        block, np.column_stack([steps.times, steps.inputs, errors / steps.scale]), distance
    )
    driven = np.bincount(block, distance)
    return Blocks(means[:, 0], means[:, 1:-3], means[:, -3:], driven.mean() / driven), block


def _runs_of_blocks(inputs: Array) -> Indices:
    """Blocks for the likelihood: spread over z, each with the neighbours that show the drift."""
    if len(inputs) <= _LIKELIHOOD_BLOCKS:
        return np.arange(len(inputs))
    runs = spread_out(inputs, _LIKELIHOOD_BLOCKS)[:, None] + np.arange(-2, 3)
    rows = np.clip(runs, 0, len(inputs) - 1).ravel()
    _, first = np.unique(rows, return_index=True)
    return np.sort(rows[np.sort(first)][:_LIKELIHOOD_BLOCKS])


def _posterior(
    outputs: list[DriftingOutput], blocks: Blocks, centres: Array, domain: tuple[Array, Array]
) -> GaussianProcess:
    values, noise = zip(*(each.summarise(blocks, centres) for each in outputs), strict=True)
    hyperparameters = Hyperparameters(
        np.vstack([each.kernel.lengthscales for each in outputs]),
        np.concatenate([each.kernel.signal_variances for each in outputs]),
        np.array(noise),
    )
    return GaussianProcess(centres, np.column_stack(values), hyperparameters, domain=domain)


def _step_noise(others: list[GaussianProcess], steps: _Steps, fold_of_step: Indices) -> Array:
    """The noise with which the 2.5σ band holds its 98.8 % of steps that the GP has not seen.

    Each fifth of the drive is predicted from the rest, with the same hyperparameters.
    """
    errors, variances = np.empty_like(steps.errors), np.empty_like(steps.errors)
    for fold, rest in enumerate(others):
        rows = fold_of_step == fold
        scale, inputs = steps.scale[rows], steps.inputs[rows]
        errors[rows] = steps.errors[rows] - scale * in_chunks(rest.mean, inputs)
        variances[rows] = (scale * in_chunks(rest.std, inputs)) ** 2
    needed = np.quantile((errors / _BAND) ** 2 - variances, math.erf(_BAND / math.sqrt(2)), axis=0)
    return np.sqrt(np.maximum(needed, np.median(errors**2, axis=0) + 1e-18))
