"""How the grip is shared, and how much more than it has a sample may be asked for."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from sampling_gpmpc_ros.vehicles.car.grip.exploring import safe_ceilings, stays_on_road
from sampling_gpmpc_ros.vehicles.envelope import braking, lengthwise, needed, traction, used
from sampling_gpmpc_ros.vehicles.speed import average

STATIONS, SPACING = 400, 0.05


def test_braking_stays_within_the_friction_circle_of_the_unloaded_axle():
    random = np.random.default_rng(0)
    for grip, share, transfer in random.uniform([2, 0, 0], [11, 0.7, 0.05], (200, 3)):
        brake = braking(share * grip, grip, transfer)
        assert np.hypot(brake, share * grip) <= 1.005 * grip * (1 - transfer * brake)
        assert used(brake, share * grip, grip, lengthwise(grip, transfer)) == pytest.approx(1)
        assert needed(brake, share * grip, transfer) <= grip


def test_a_car_that_is_too_fast_for_its_bend_brakes_the_harder():
    brakes = [braking(lateral, 5.0, 0.0) for lateral in (5.0, 6.0, 10.0)]
    assert brakes == pytest.approx([0.5, 5 * np.sqrt(1 / 6), 5 * np.sqrt(1 / 2)])


def test_one_driven_axle_explores_only_on_a_straight():
    assert traction(0.0, 5.0, 6.0, 0.0, 0.5) == pytest.approx(0.9 * 0.5 * 6.0)
    assert traction(5.0, 5.0, 6.0, 0.0, 0.5) < 0.5 < 2 < traction(5.0, 5.0, 6.0, 0.0, 1.0)


@pytest.mark.parametrize("asked, reaction, radius", [(5.5, 0.5, 3), (6, 0.7, 2), (5.8, 0.6, 6)])
def test_a_slide_on_a_circle_is_as_wide_as_scipy_makes_it(asked, reaction, radius):
    def rates(_, state):
        return [state[1], state[2] ** 2 / radius - 5.0, -0.2 * 5.0]

    speed, lack = np.sqrt(asked * radius), asked - 5.0
    start = [lack * reaction**2 / 2, lack * reaction, speed]
    widest = solve_ivp(rates, (0, 3), start, max_step=0.01).y[0].max()
    slide = (5.0, asked, reaction, speed, 0, np.full(STATIONS, 1 / radius))
    for right, stays in ((1.15 * widest, True), (0.9 * widest, False)):
        sides = np.outer([right, 0.0], np.ones(STATIONS))
        assert stays_on_road(*slide, sides, SPACING) == stays


def ceilings(room, delay=0.05):
    """In a bend to the left, with `room` on its outside."""
    curvature, sides = np.full(STATIONS, 0.4), np.array([room + np.zeros(STATIONS)] * 2)
    most, speeds = np.full(STATIONS, 6.0), np.sqrt(6.0 / curvature)
    return safe_ceilings(5.0, delay, most, speeds, curvature, sides, SPACING)


def test_more_is_asked_only_where_there_is_room_to_slide():
    assert ceilings(0.0) == pytest.approx(5.0) and ceilings(2.0) == pytest.approx(6.0)
    narrowing = ceilings(np.where(np.arange(STATIONS) < 300, 2.0, 0.0))
    assert narrowing[:100] == pytest.approx(6.0) and narrowing[280:] == pytest.approx(5.0)


def test_a_longer_delay_allows_less():
    prompt = ceilings(0.2)
    assert (ceilings(0.2, delay=0.3) < prompt).all() and (prompt < 6).all()


def test_averaging_keeps_the_turn_and_has_the_stated_width():
    values = np.eye(201)[100].copy()
    average(values, np.full(201, 6.0))
    assert values.sum() == pytest.approx(1)
    assert values @ (np.arange(201) - 100) ** 2 == pytest.approx(36)
