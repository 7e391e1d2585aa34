"""The simulated laser, against closed forms."""

import numpy as np
import pytest

from sampling_gpmpc_ros.loop.scenario import Scene
from sampling_gpmpc_ros.vehicles.simulated.laser import Laser


def circle(radius):
    angles = np.linspace(0, 2 * np.pi, 2001)
    return radius * np.column_stack([np.cos(angles), np.sin(angles)])


def distance_to_circle(start, directions, centre, radius):
    along = ((centre - start) * directions.conj()).real
    with np.errstate(invalid="ignore"):
        half_chord = np.sqrt(along**2 - abs(centre - start) ** 2 + radius**2)
    roots = np.array([along - half_chord, along + half_chord])
    return np.where(roots > 0, roots, np.inf).min(axis=0)


def directions(scan, yaw):
    return np.exp(1j * (yaw + scan.angle_min + scan.angle_increment * np.arange(len(scan.ranges))))


@pytest.mark.parametrize("seed", range(5))
def test_ranges_on_a_ring_road_with_a_round_obstacle(seed):
    radius, angle, yaw = np.random.default_rng(seed).uniform((8.2, 0.2, -4), (9.8, 0.6, 4))
    start = radius * np.exp(1j * angle)
    scene = Scene(circle(8), circle(10), circle(9), np.array([[9, 0, 0.4, 0.4, 1.0]]), 0.3, 0.2)
    scan = Laser(scene).scan(np.array([start.real, start.imag, yaw, 1.0]), 7.0)
    circles = ((0, 8), (0, 10), (9, 0.4))
    expected = np.min([distance_to_circle(start, directions(scan, yaw), *c) for c in circles], 0)
    expected[expected > scan.range_max] = np.inf
    assert scan.stamp == 7.0
    # A beam that grazes a circle may miss its polygon.
    assert np.isclose(scan.ranges, expected, atol=0.01).mean() > 0.995


def test_long_wall_is_seen_though_both_its_ends_are_out_of_range():
    left, right = (np.array([[-1e3, y], [1e3, y]]) for y in (1.0, -2.0))
    scan = Laser(Scene(left, right, left, np.zeros((0, 5)), 0.5, 0.2)).scan(np.zeros(4), 1.0)
    across = directions(scan, 0.0).imag
    with np.errstate(divide="ignore"):
        expected = np.abs(np.where(across > 0, 1, 2) / across)
    np.testing.assert_allclose(scan.ranges, np.where(expected > scan.range_max, np.inf, expected))
