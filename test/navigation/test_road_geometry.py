"""Roads from awkward points, against closed forms."""

import numpy as np
import pytest

from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.navigation.roads.geometry import Road
from sampling_gpmpc_ros.settings.loading import load_settings
from sampling_gpmpc_ros.vehicles.car.body import Body
from sampling_gpmpc_ros.vehicles.car.planning.pace import steering_limits
from sampling_gpmpc_ros.vehicles.simulated.judge import Judge, obstacle_distance
from sampling_gpmpc_ros.vehicles.speed import Grip, speed_limits

BODY = Body(load_settings("track"))
STRAIGHT = Road([[0, 0], [200, 0]], BODY)


def arc(radius, count, turn=2 * np.pi, endpoint=False):
    angle = np.linspace(0, turn, count, endpoint=endpoint)
    return radius * np.column_stack([np.cos(angle), np.sin(angle)])


@pytest.mark.parametrize("count", [40, 400, 4000])
def test_a_circle_keeps_its_length_and_curvature_over_several_laps(count):
    road = Road(arc(30, count), BODY)
    assert road.closed
    assert road.length == pytest.approx(2 * np.pi * 30, rel=3e-3)
    stretch = road.stretch(-50, 500)
    assert stretch.curvature == pytest.approx(1 / 30, rel=0.3)
    assert stretch.heading - stretch.heading[0] == pytest.approx(
        (stretch.stations - stretch.stations[0]) * 2 * np.pi / road.length, abs=0.02
    )


def test_points_five_metres_apart_leave_no_ripple_in_a_bend():
    road = Road(arc(12, 15), BODY)
    assert np.ptp(road.stretch(0, road.length).curvature) < 0.04 / 12


@pytest.mark.parametrize(
    ("points", "closed"),
    [
        (arc(30, 50, endpoint=True), True),
        (arc(30, 50, turn=5.5), False),
        ([[0, 0], [50, 0], [50, 50], [0, 50]], False),
        ([[0, 0], [50, 0], [50, 50], [0, 50], [0, 0]], True),
        ([[0, 0], [20, 0], [40, 0], [20, 0], [0, 0]], False),
    ],
)
def test_a_loop_is_told_from_an_open_path(points, closed):
    assert Road(points, BODY).closed is closed


def test_path_shape_overrides_the_guess():
    assert not Road(arc(30, 50), Body(load_settings("track", {"path_shape": "open"}))).closed
    closed = Body(load_settings("track", {"path_shape": "closed"}))
    assert Road(arc(30, 50, turn=5.5), closed).closed


def test_the_jitter_of_a_recorded_path_and_its_standstills_make_no_bends():
    x = np.concatenate([np.arange(0, 50, 0.1), np.full(500, 50), np.arange(50, 100, 0.1)])
    noise = np.random.default_rng(0).normal(0, 0.02, (len(x), 2))
    road = Road(np.column_stack([x, 0 * x]) + noise, BODY)
    assert np.abs(road.stretch(0, road.length).curvature).max() < 0.01


def test_smoothing_a_corner_does_not_move_the_edges_outwards():
    road = Road([[0, 0], [50, 0], [50, 50]], BODY)
    stretch = road.stretch(5, road.length - 5)
    for edge in (stretch.left, -stretch.right):
        points = stretch.points + 1j * edge * stretch.tangents
        first = np.abs(points - np.clip(points.real, 0, 50))
        second = np.abs(points - 50 - 1j * np.clip(points.imag, 0, 50))
        assert np.minimum(first, second).max() < 4.05


def test_a_stray_point_in_another_frame_is_refused():
    with pytest.raises(InputError, match="another frame"):
        Road([[0, 0], [6e5, 5e6], [6e5 + 1, 5e6]], BODY)


def test_projection_stays_on_its_own_leg_of_a_hairpin():
    bend = arc(5, 20, np.pi, endpoint=True) @ [[0, -1], [1, 0]] + [40, 5]
    road = Road(np.vstack([[0, 0], bend, [0, 10]]), BODY)
    station, offset = road.stretch(0, 90).project(np.array([20 + 6j]), np.array([18.0]))
    assert (station[0], offset[0]) == pytest.approx((20, 6), abs=0.05)


def test_the_speed_limit_is_the_bend_s_and_can_be_braked_for():
    road = Road(np.vstack([[20, -100], arc(20, 60, np.pi)]), BODY)
    stretch = road.stretch(0, 140)
    grip, bends = Grip(*np.full((2, len(stretch.left)), 99.0)), stretch.curvature
    limits = speed_limits(steering_limits(stretch, bends, BODY), bends, road.spacing, grip, BODY)
    assert stretch.at(130, limits) == pytest.approx(np.sqrt(4 * 20), rel=0.02)
    assert (-np.diff(limits**2) / (2 * road.spacing)).max() == pytest.approx(BODY.planned_brake)


def test_the_judge_measures_from_the_corners_of_the_body():
    offset, inside = Judge(STRAIGHT, BODY).place(np.array([50, 3, 0.2, 0]))
    assert offset == pytest.approx(3)
    assert inside == pytest.approx(1 - BODY.front * np.sin(0.2) - 0.9 * np.cos(0.2))
    ahead, beside = [10, 0, 2, 1, 0], [0, 1.5, 2, 1, 0]
    assert obstacle_distance(np.zeros(4), np.array([ahead]), BODY) == pytest.approx(8 - BODY.front)
    assert obstacle_distance(np.zeros(4), np.array([ahead, beside]), BODY) == pytest.approx(-0.4)
