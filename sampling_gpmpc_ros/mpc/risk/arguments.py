"""Packs a plan and its GP into the arrays that the rollout kernel reads. See `Buffers`."""

import functools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sampling_gpmpc_ros.arrays import Array, Indices
from sampling_gpmpc_ros.compiled import kernel
from sampling_gpmpc_ros.mpc.linearisation import Situation
from sampling_gpmpc_ros.mpc.risk.layout import get_scratch_layout
from sampling_gpmpc_ros.numerics.builder import VECTOR_LENGTH
from sampling_gpmpc_ros.sampling.taylor import expand_tube
from sampling_gpmpc_ros.sampling.tube import Tube

_KERNEL_COST = 40
"""In multiply-adds of a polynomial. It is twice the true ratio, for the kernels' conditioning."""
_LEAST_RADIUS = 1e-30
"""Its inverse is finite in single precision."""


class Arguments(NamedTuple):
    """Some of the `Buffers` and of the `Counts`, by name."""

    arrays: dict[str, NDArray[Any]]
    counts: dict[str, int]

    def merge(self, other: "Arguments") -> "Arguments":
        """Return the entries of both."""
        return Arguments(self.arrays | other.arrays, self.counts | other.counts)

    def round_to_single(self) -> "Arguments":
        """Return the same with the floats in single precision."""
        arrays = {
            name: array.astype(np.float32) if array.dtype.kind == "f" else array
            for name, array in self.arrays.items()
        }
        return Arguments(arrays, self.counts)


def pack_policy(situation: Situation, reference: Array) -> Arguments:
    """Pack the feedback policy about `reference` (K, nx + nu), and the parameters."""
    stage_count = len(reference)
    gains = situation.gains[:stage_count].reshape(stage_count, -1)
    stages = np.concatenate((reference, gains, situation.parameters[:stage_count]), axis=1)
    return Arguments({"stages": np.ascontiguousarray(stages)}, {"stage_count": stage_count})


def pack_model(situation: Situation) -> Arguments:
    """Pack the input bounds, and the process of the deviations."""
    scheduled = situation.given
    bounds = np.array((situation.tuning.input_lower, situation.tuning.input_upper), dtype=float)
    if not situation.lineariser.rows.saturate:
        bounds[0], bounds[1] = -np.inf, np.inf
    arrays = {"input_bounds": bounds, "scheduled": np.ascontiguousarray(scheduled)}
    names = "scheduled_samples", "scheduled_stages", "scheduled_count"
    arguments = Arguments(arrays, dict(zip(names, scheduled.shape, strict=True)))
    if not situation.doubt:
        return arguments.merge(_pack_empty_process())
    first_slot = get_scratch_layout(situation.lineariser.stepping).deviations + scheduled.shape[2]
    return arguments.merge(_pack_process(first_slot, *situation.doubt.as_process()))


def pack_kernels(tube: Tube) -> Arguments:
    """Pack `tube` as its sum of kernels."""
    origin = tube.centres[:1]
    centres = _group_rows((tube.centres - origin) / tube.lengthscales[:, None])
    arrays: dict[str, NDArray[Any]] = {
        "gp_stages": _pack_gp_stages(tube, origin, np.ones(origin.size)),
        "coefficients": _group_rows(_stack_weights(tube)),
        "centres": centres,
        "terms": np.zeros(len(centres), np.int32),
    }
    return Arguments(arrays, _count_gp_sizes(tube, centres.shape[1], 0))


def pack_polynomial(tube: Tube, points: Array, radii: Array) -> Arguments | None:
    """Pack `tube` as its Taylor polynomials (see `expand_tube`), unless those would be slower."""
    weights = _stack_weights(tube)
    max_terms = _KERNEL_COST * len(tube.centres) // weights.shape[2]
    if not (polynomial := expand_tube(tube, points, radii, max_terms, VECTOR_LENGTH)):
        return None
    # Each stage has whole groups, so the stages' rows can follow each other.
    kernel_coefficients = polynomial.kernel_coefficients.reshape(
        len(weights), -1, len(tube.centres)
    )
    group_counts = -(-polynomial.term_counts // VECTOR_LENGTH)
    arrays: dict[str, NDArray[Any]] = {
        "gp_stages": _pack_gp_stages(tube, points, radii),
        "coefficients": _group_rows(kernel_coefficients @ weights),
        "centres": np.zeros(0),
        "terms": np.concatenate((group_counts, polynomial.recurrence[1:].ravel()), dtype=np.int32),
    }
    return Arguments(arrays, _count_gp_sizes(tube, 0, len(polynomial.recurrence) // VECTOR_LENGTH))


def _pack_process(
    first_slot: int, initial: Array, factors: Array, noisy: Indices, noise_std: Array
) -> Arguments:
    """Pack `Doubt.as_process`, for deviations that start at `first_slot` of the scratch memory."""
    (decaying,) = (factors != 1).nonzero()
    padding = len(noisy) % 2  # noise comes in pairs, and the spare one is multiplied by 0
    slots = first_slot + np.concatenate((decaying, noisy, noisy[:padding]))
    affine_map = np.concatenate((np.zeros((len(initial), 1)), initial), axis=1)
    arrays: dict[str, NDArray[Any]] = {
        "initial_map": _group_rows(affine_map[None]),
        "update_slots": slots.astype(np.int32),
        "update_factors": np.concatenate((factors[decaying], noise_std, np.zeros(padding))),
    }
    counts = {
        "shared_pairs": (initial.shape[1] + 1) // 2,
        "initial_groups": arrays["initial_map"].shape[1],
        "initial_columns": initial.shape[1],
        "decay_count": len(decaying),
        "noise_pairs": (len(noisy) + padding) // 2,
    }
    return Arguments(arrays, counts)


@functools.cache
def _pack_empty_process() -> Arguments:
    return _pack_process(0, np.zeros((0, 0)), np.zeros(0), np.zeros(0, np.intp), np.zeros(0))


def _stack_weights(tube: Tube) -> Array:
    """Return the affine map from (η, ξ) to the kernels' weights, (ng, J, 1 + nη + R)."""
    return np.concatenate((tube.means[..., None], tube.tied, tube.own), axis=2)


def _pack_gp_stages(tube: Tube, origins: Array, radii: Array) -> Array:
    return _write_gp_stages(origins, radii, tube.offsets, tube.rest, tube.slopes, tube.lengthscales)


@kernel
def _write_gp_stages(
    origins: Array, radii: Array, offsets: Array, rest: Array, slopes: Array, lengthscales: Array
) -> Array:
    """Return `Buffers.gp_stages`, for one origin or for one at each step."""
    (output_count, size), step_count = slopes.shape, rest.shape[1]
    records = np.empty((step_count, 2 * size + output_count * (2 + 2 * size)))
    for step in range(step_count):
        for k in range(size):
            records[step, k] = origins[min(step, len(origins) - 1), k]
            records[step, size + k] = 1 / radii[k] if radii[k] > _LEAST_RADIUS else 0.0
        for output in range(output_count):
            start = 2 * size + output * (2 + 2 * size)
            records[step, start], records[step, start + 1] = offsets[output], rest[output, step]
            for k in range(size):
                records[step, start + 2 + k] = slopes[output, k]
                records[step, start + 2 + size + k] = 1 / lengthscales[output, k]
    return records


def _count_gp_sizes(tube: Tube, kernel_groups: int, term_groups: int) -> dict[str, int]:
    return {
        "own_pairs": tube.own.shape[2] // 2 + 1,
        "tied_columns": tube.tied.shape[2],
        "own_columns": tube.own.shape[2],
        "kernel_groups": kernel_groups,
        "term_groups": term_groups,
    }


@kernel
def _group_rows(matrices: Array) -> Array:
    """Return `matrices` (any, rows, columns) as (any, groups, columns, 4), padded with zeros."""
    count, row_count, column_count = matrices.shape
    groups = np.zeros((count, -(-row_count // VECTOR_LENGTH), column_count, VECTOR_LENGTH))
    for index in range(count):
        for row in range(row_count):
            group, lane = row // VECTOR_LENGTH, row % VECTOR_LENGTH
            for column in range(column_count):
                groups[index, group, column, lane] = matrices[index, row, column]
    return groups
