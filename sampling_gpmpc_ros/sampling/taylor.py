"""A tube as a Taylor polynomial about each stage's point: quick, and well conditioned.

The samples of one stage lie within a small part of a length scale. There a few monomials replace
the tube's kernels, whose weights can be 10⁵ times their sum and so cancel in single precision.
"""

from typing import NamedTuple

import numpy as np

from sampling_gpmpc_ros.arrays import Array, Indices
from sampling_gpmpc_ros.compiled import kernel
from sampling_gpmpc_ros.sampling.tube import TARGET_ERROR, USUAL_NORM, Tube


class Polynomial(NamedTuple):
    """M monomials in y = (z − the stage's point) / radii. The first is the constant.

    Attributes:
        recurrence: for each, the earlier monomial and the entry of y whose product it is, (M, 2).
        term_counts: how many of the first monomials each output needs, (ng,).
        kernel_coefficients: the coefficient of each monomial in each kernel, (ng, P, M, J).
    """

    recurrence: Indices
    term_counts: Indices
    kernel_coefficients: Array


def expand_tube(
    tube: Tube, points: Array, radii: Array, max_terms: int, multiple: int
) -> Polynomial | None:
    """Expand the kernels about `points` (P, nz), for z within `radii` (nz,) of them.

    M is padded to a `multiple`. Returns None if that takes more than `max_terms` monomials.
    """
    ratios = radii / tube.lengthscales
    recurrence, exponents, term_counts = _select_terms(ratios, tube.levels, max_terms, multiple)
    if len(exponents) > max_terms:
        return None
    coefficients = np.zeros((len(ratios), len(points), len(recurrence), len(tube.centres)))
    _expand_kernels(points, tube.centres, tube.lengthscales, ratios, exponents, coefficients)
    return Polynomial(recurrence, term_counts, coefficients)


@kernel
def _select_terms(
    ratios: Array, levels: Array, max_terms: int, multiple: int
) -> tuple[Indices, Indices, Indices]:
    """Return the recurrence, the exponents and the term counts; or over `max_terms` exponents.

    For a function f of the kernel's space, the term with the exponents a is at most
    ‖f‖ Π √((2a − 1)!!) / a! × (radius / ℓ)ᵃ. It is kept if that exceeds the tube's own error.
    """
    output_count, input_size = ratios.shape
    capacity = max_terms + input_size + multiple
    recurrence = np.zeros((capacity, 2), np.int64)
    exponents = np.zeros((capacity, input_size), np.int64)
    bounds = np.empty((capacity, output_count))
    term_counts = np.ones(output_count, np.int64)
    for output in range(output_count):
        least_level = 1.0
        for stage in range(levels.shape[1]):
            least_level = min(least_level, levels[output, stage])
        bounds[0, output] = USUAL_NORM / np.sqrt(least_level)
    count, parent = 1, 0
    while parent < count <= max_terms:
        # Raising only the last raised entry, or a later one, reaches each monomial once.
        for entry in range(recurrence[parent, 1], input_size):
            exponent, is_needed = exponents[parent, entry], False
            for output in range(output_count):
                growth = ratios[output, entry] * np.sqrt(2.0 * exponent + 1) / (exponent + 1)
                bounds[count, output] = growth * bounds[parent, output]
                if not bounds[count, output] <= TARGET_ERROR:
                    term_counts[output], is_needed = count + 1, True
            if is_needed:
                recurrence[count, 0], recurrence[count, 1] = parent, entry
                for k in range(input_size):
                    exponents[count, k] = exponents[parent, k] + (k == entry)
                count += 1
        parent += 1
    return recurrence[: -(-count // multiple) * multiple], exponents[:count], term_counts


@kernel
def _expand_kernels(
    points: Array,
    centres: Array,
    lengthscales: Array,
    ratios: Array,
    exponents: Indices,
    coefficients: Array,
) -> None:
    """Write the `coefficients`: products of the Hermite functions of each entry of z."""
    term_count, input_size = exponents.shape
    order_count = 1
    for entry in range(input_size):
        order_count += exponents[term_count - 1, entry]
    series = np.ones((input_size, order_count + 1))
    for output in range(len(lengthscales)):
        for stage in range(len(points)):
            for centre in range(len(centres)):
                square = 0.0
                for entry in range(input_size):
                    offset = points[stage, entry] - centres[centre, entry]
                    offset /= lengthscales[output, entry]
                    ratio, previous = ratios[output, entry], 0.0
                    square += offset * offset
                    for order in range(1, order_count):
                        latest = series[entry, order - 1]
                        series[entry, order] = -ratio * (offset * latest + ratio * previous) / order
                        previous = latest
                value = np.exp(-0.5 * square)
                for term in range(term_count):
                    product = value
                    for entry in range(input_size):
                        product *= series[entry, exponents[term, entry]]
                    coefficients[output, stage, term, centre] = product
