"""Expressions run over all samples at once, against CasADi's own evaluation."""

import casadi as ca
import numpy as np
import pytest

from sampling_gpmpc_ros.mpc import tape
from sampling_gpmpc_ros.mpc.batched import Batched

A, B, P = map(ca.SX.sym, "abp")
TAPED = [
    *(A + B, A - P, A * B, A / B, -A, A**2, 2 * A, 1 / A, ca.sqrt(A), A**2.5, A**B, ca.SX(3.0)),
    *(f(A * P) for f in (ca.sin, ca.cos, ca.tan, ca.atan, ca.tanh, ca.exp, ca.log)),
    *(ca.atan2(A, B), ca.fabs(A - B), ca.sign(A - B), ca.fmin(A, B), ca.fmax(A, B), A <= P),
    *(ca.asin(A / 2), ca.acos(B / 2), ca.log1p(A), ca.hypot(A, B), ca.eq(ca.fmin(A, B), A)),
    *(ca.logic_and(A < B, A < P), ca.logic_or(A < B, A < P), ca.SX(1, 1)),
    ca.if_else(A < B, ca.sqrt(B - A), P),
]


@pytest.mark.parametrize("untaped", [False, True])
def test_batched_expressions_equal_casadis(untaped):
    column = ca.vertcat(*TAPED, *([ca.erf(A)] if untaped else []))
    own, outputs = ca.vertcat(A, B), [column, ca.jacobian(column, ca.vertcat(A, B))]
    function = ca.Function("f", [own, P], outputs)
    assert (tape.record(function) is None) == untaped
    points, shared = np.zeros((25, 7, 2)), np.zeros((7, 1))
    batched = Batched([(own, points), (P, shared)], outputs)
    rng = np.random.default_rng(0)
    points[:], shared[:] = rng.uniform(0.1, 1.2, points.shape), rng.uniform(0.1, 1.2, shared.shape)
    values, jacobians = batched()
    for n, i in np.ndindex(25, 7):
        value, jacobian = function(points[n, i], shared[i])
        np.testing.assert_allclose(values[n, i], value.full().ravel(), rtol=1e-12, atol=1e-15)
        np.testing.assert_allclose(jacobians[n, i], jacobian.full(), rtol=1e-10, atol=1e-14)


def test_the_vector_loops_treat_extreme_numbers_as_casadi_does():
    column = ca.vertcat(ca.exp(A), ca.fmin(A, B), ca.fmax(A, B), A < B, A <= B, ca.logic_not(A))
    numbers = [-np.inf, -1e300, -800, -700, -1e-300, 0, 1e-9, 700, 800, np.inf, np.nan]
    points = np.array([[[a, b] for a in numbers for b in numbers]])
    (found,) = Batched([(ca.vertcat(A, B), points)], [column])()
    wanted = ca.Function("f", [ca.vertcat(A, B)], [column])(points[0].T).full().T
    np.testing.assert_allclose(found[0], wanted, rtol=1e-12)
