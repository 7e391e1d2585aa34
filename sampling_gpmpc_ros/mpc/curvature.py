"""The QP's Hessian."""

import casadi as ca
import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.compiled import kernel
from sampling_gpmpc_ros.gp.mean import mean_derivatives
from sampling_gpmpc_ros.gp.posterior import GaussianProcess
from sampling_gpmpc_ros.mpc.batched import Batched, all_finite, average, over_samples
from sampling_gpmpc_ros.mpc.expressions import Expressions
from sampling_gpmpc_ros.mpc.qp import Units

MOST_SAMPLES = 100
"""Curvature is averaged over this many samples. More would cost time and change little."""

_FLOOR = 1e-8
"""The least curvature, in the QP's units. Without those it is a share of the largest, or of 1."""
_ROUNDING = 1e-13
_MOST_SWEEPS = 30


class Curvature:
    """∇²(l + λᵀ(f + B_d μ)) along the samples' mean trajectory, and a convex stand-in for it.

    The cost's Hessian alone ignores how the dynamics curve, and with a steep cost the inputs then
    flip between their bounds. The costates λ weigh that curvature, with nothing to tune. The
    Hessian only shapes the steps: the gradients, and so the converged solution, are each sample's.
    """

    def __init__(self, terms: Expressions, schedule: tuple[ca.SX, Array], cost_alone: bool) -> None:
        self._cost_alone, self._states = cost_alone, terms.known_dynamics.numel()
        outputs, size, w = terms.residual_map.shape[1], terms.gp_input.numel(), terms.variables
        costate, centre = ca.SX.sym("costate", self._states), ca.SX.sym("centre", size)
        value, slope = ca.SX.sym("value", outputs), ca.SX.sym("slope", outputs, size)
        bend = ca.SX.sym("bend", outputs, size * size)
        offset = terms.gp_input - centre
        mean = value + slope @ offset + 0.5 * bend @ ca.vec(offset @ offset.T)
        dynamics = ca.dot(costate, terms.known_dynamics + terms.residual_map @ mean)
        hessian = ca.hessian(terms.cost if cost_alone else terms.cost + dynamics, w)[0]
        hessian = ca.substitute(terms.kinks.put_in(hessian), centre, terms.gp_input)
        shapes = [(w.numel(),), (self._states,), (outputs,), (outputs, size), (outputs, size, size)]
        arrays = [over_samples(1, len(schedule[1]), *shape) for shape in shapes]
        inputs = zip((w, costate, value, slope, bend), arrays, strict=True)
        self._hessian = Batched([*inputs, schedule], [hessian])
        self._at, self._costates, *self._expansion = (array[0] for array in arrays)
        self._centres, self._ones = np.zeros((size, len(schedule[1]))), np.ones(w.numel())

    def exact(
        self,
        gp: GaussianProcess,
        guess: Array,
        points: Array,
        transition: Array,
        gradient: Array,
        samples: int,
    ) -> Array:
        """The Hessians (H + 1, nx + nu, nx + nu) in (x, u), from the arrays' first `samples`."""
        samples = min(samples, MOST_SAMPLES)
        average(guess.T, self._at.T, samples)
        if not self._cost_alone:
            _costates(transition.T, gradient.T, self._costates.T, samples)
            average(points.T, self._centres, samples)
            parts = mean_derivatives(gp, self._centres.T)
            for array, part in zip(self._expansion, parts, strict=True):
                array[:] = part
        return self._hessian()[0][0].copy()

    def make_convex(self, hessian: Array, units: Units | None) -> None:
        """Drop the negative eigenvalues of `hessian`, in `units`, and add the floor.

        That is the least change which makes it convex. Any more curvature shortens the steps, and
        one iteration then cannot undo what the shift does: a move that pays only at the horizon's
        end comes a stage nearer at each step, until the plan is caught in a local minimum.
        """
        if not all_finite(hessian):
            raise FloatingPointError("the Hessian is not finite")
        variables = units.variables if units else self._ones
        largest = self._ones[:0] if self._cost_alone else clip_negative(hessian, variables)
        if units:
            inputs = np.einsum("iaa->ia", hessian)[:, self._states :]
            inputs += _FLOOR * units.cost / variables[self._states :] ** 2
        else:
            _add_plain_floor(hessian, largest)


@kernel
def _add_plain_floor(hessian: Array, largest: Array) -> None:
    """A share of each stage's `largest` eigenvalue or, with none given, of each diagonal entry."""
    for i, a in np.ndindex(hessian.shape[:2]):
        size = np.maximum(largest[i], 1.0) if len(largest) else hessian[i, a, a] + 1.0
        hessian[i, a, a] += _FLOOR * size


@kernel
def _costates(transition: Array, gradient: Array, costates: Array, samples: int) -> None:
    """Write the samples' mean λᵢ₊₁ to `costates[:, i]`: λᵢ = ∇ₓlᵢ + Aᵢᵀ λᵢ₊₁."""
    _, states, stages, _ = transition.shape
    each = np.empty((states, stages - 1, samples))
    for i in range(stages - 1, 0, -1):
        for a in range(states):
            for n in range(samples):
                each[a, i - 1, n] = gradient[a, i, n]
            for b in range(states if i < stages - 1 else 0):
                for n in range(samples):
                    each[a, i - 1, n] += transition[a, b, i, n] * each[b, i, n]
            costates[a, i - 1] = each[a, i - 1].sum() / samples


@kernel
def clip_negative(hessian: Array, units: Array) -> Array:
    """Make each V Λ Vᵀ into V max(Λ, 0) Vᵀ, with the variables in `units`; give each max |Λ|.

    A matrix with no negative eigenvalue stays exactly as it is.
    """
    stages, size, _ = hessian.shape
    scaled, vectors, largest = np.empty((size, size)), np.empty((size, size)), np.zeros(stages)
    for i in range(stages):
        for a, b in np.ndindex(size, size):
            scaled[a, b], vectors[a, b] = hessian[i, a, b] * units[a] * units[b], a == b
        _diagonalise(scaled, vectors)
        for k in range(size):
            largest[i] = max(largest[i], abs(scaled[k, k]))
        for k in range(size):
            if scaled[k, k] < -_ROUNDING * largest[i]:
                for a, b in np.ndindex(size, size):
                    outer = vectors[k, a] * vectors[k, b] / (units[a] * units[b])
                    hessian[i, a, b] -= scaled[k, k] * outer
    return largest


@kernel
def _diagonalise(matrix: Array, vectors: Array) -> None:
    """Jacobi's rotations, applied to the rows of `vectors` too.

    Unlike LAPACK they skip the zeros, which most of a stage's Hessian is.
    """
    size = len(matrix)
    for _ in range(_MOST_SWEEPS):
        rotated = False
        for p in range(size):
            for q in range(p):
                pp, qq, pq = matrix[p, p], matrix[q, q], matrix[p, q]
                if pq * pq <= _ROUNDING**2 * abs(pp * qq):
                    continue
                rotated, cot = True, (qq - pp) / (2 * pq)
                tan = np.copysign(1.0, cot) / (abs(cot) + np.sqrt(1 + cot * cot))
                cos = 1 / np.sqrt(1 + tan * tan)
                for k in range(size):
                    x, y = matrix[p, k], matrix[q, k]
                    matrix[p, k], matrix[q, k] = cos * (x - tan * y), cos * (y + tan * x)
                    x, y = vectors[p, k], vectors[q, k]
                    vectors[p, k], vectors[q, k] = cos * (x - tan * y), cos * (y + tan * x)
                for k in range(size):
                    matrix[k, p], matrix[k, q] = matrix[p, k], matrix[q, k]
                matrix[p, p], matrix[q, q] = pp - tan * pq, qq + tan * pq
                matrix[p, q] = matrix[q, p] = 0.0
        if not rotated:
            return
