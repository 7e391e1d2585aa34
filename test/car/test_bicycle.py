"""The car's equations, against SciPy's integration of a textbook single track."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from sampling_gpmpc_ros.learning.equations import Dynamics, Piece
from sampling_gpmpc_ros.vehicles.car.model.bicycle import Handling
from sampling_gpmpc_ros.vehicles.car.model.car_model import CarModel
from sampling_gpmpc_ros.vehicles.car.model.car_system import car_equations
from sampling_gpmpc_ros.vehicles.car.model.prior import grip, handling_prior
from sampling_gpmpc_ros.vehicles.envelope import GRAVITY

HALF, DT = 0.165, 0.02
PRIOR = CarModel.prior(DT, HALF, HALF)


def single_track(car, speed, steering, seconds):
    """Newton's and Euler's equations with tanh tyres, in x, y, yaw, slip angle and yaw rate."""
    peak = GRAVITY / np.sqrt(car.saturation)

    def rates(t, state):
        _, _, yaw, slip, turn = state
        angles = np.array([steering(t) - slip - HALF * turn / speed, HALF * turn / speed - slip])
        front, rear = peak * np.tanh(
            angles / (peak * (car.rear_slip + np.array([car.understeer, 0])))
        )
        course = speed * np.exp(1j * (yaw + slip))
        spin = (front - rear) / (2 * HALF * (1 - car.agility))
        return course.real, course.imag, turn, (front + rear) / (2 * speed) - turn, spin

    return solve_ivp(rates, (0, seconds), np.zeros(5), rtol=1e-8, max_step=DT / 4).y[:3, -1]


@pytest.mark.parametrize("agility", [0.0, 0.55, -0.3])
@pytest.mark.parametrize(("saturation", "understeer"), [(1e-6, 0.003), (4.0, 0.003), (1.0, -0.002)])
def test_a_swerve_ends_where_the_single_track_s_does(agility, saturation, understeer):
    car = Handling(saturation, 0.02, understeer, agility=agility)
    model, state = replace(PRIOR, handling=car), np.array([0, 0, 0, 5.0, 0, 0, 0])

    def steering(t):
        return 0.06 * np.sin(4 * DT * np.floor(t / DT + 1e-9))

    for step in range(40):
        state = model.step(state, [steering(step * DT), 0.0], np.zeros(3))
    exact = single_track(car, 5.0, steering, 40 * DT)
    assert exact[1] > 0.3
    assert state[:3] == pytest.approx(exact, abs=0.012)


@pytest.mark.parametrize("friction", [0.4, 1.0])
def test_no_steering_turns_a_car_harder_than_its_grip(friction):
    car = Handling(friction**-2, 0.02, 0.01)
    model, state = replace(PRIOR, handling=car), np.array([0, 0, 0, 8.0, 0, 0, 0])
    places = []
    for step in range(400):
        state = model.step(state, [0.001 * step, 0.0], np.zeros(3))
        places.append(complex(*state[:2]))
    lateral = np.abs(np.diff(places, 2)) / DT**2
    assert lateral.max() == pytest.approx(friction * GRAVITY, rel=0.1)
    assert grip(car) == pytest.approx(friction, rel=0.02)


def test_the_derivatives_are_the_finite_differences():
    dynamics, random, prior = (
        Dynamics(car_equations(PRIOR)),
        np.random.default_rng(0),
        handling_prior(2 * HALF),
    )
    for _ in range(5):
        handling = prior.mean + 0.1 * prior.std * random.standard_normal(len(prior.mean))
        state = np.array([1, 2, 0.5, 4, 0, 1, 0.1, 0.04, -0.05]) * random.uniform(0.8, 1.2, 9)
        piece = Piece(
            DT, np.array([0.12, random.uniform(-3, 3)]), np.array([0.2, -0.3, 0.01, 0.01, 0.7, 0])
        )
        numbers, residual = np.append(handling, np.zeros(8)), np.zeros(3)
        after, slopes, *_ = dynamics.expand(state, numbers, piece, residual)
        point = np.concatenate([numbers, state])
        steps = [
            dynamics.step(each[25:], each[:25], piece, residual)
            for each in point + 1e-8 * np.eye(34)
        ]
        np.testing.assert_allclose(slopes[:, :34], (steps - after).T / 1e-8, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("wheelbase", [0.062, 0.33, 2.8])
def test_the_prior_reaches_a_wet_road_and_oversteer(wheelbase):
    prior = handling_prior(wheelbase)
    low, high = (Handling(*(prior.mean + side * 2 * prior.std)) for side in (-1, 1))
    assert grip(high) < 0.45 < 1.2 < grip(low)
    assert low.understeer < 0 < high.understeer
