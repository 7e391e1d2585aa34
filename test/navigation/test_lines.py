"""The parts of the search and of the optimiser, against independent methods."""

import numpy as np
import pytest
from road_driving import xy
from road_maps import racer
from scenes import arcs
from scipy.optimize import approx_fprime
from sensing_drives import SensingDrive, wall

from sampling_gpmpc_ros.navigation.lines import shaping
from sampling_gpmpc_ros.navigation.lines.dubins import shortest
from sampling_gpmpc_ros.navigation.lines.heap import new_heap, pop, push
from sampling_gpmpc_ros.navigation.lines.keeper import Keeper
from sampling_gpmpc_ros.navigation.lines.line import Line
from sampling_gpmpc_ros.navigation.way import way_along


def test_the_heap_sorts():
    keys, heap = np.random.default_rng(0).random(300), new_heap(300)
    for item, key in enumerate(keys):
        push(heap, key, item)
    assert [pop(heap)[1] for _ in keys] == list(keys.argsort())


@pytest.mark.parametrize("gear", [1.0, -1.0])
def test_the_direct_way_ends_on_the_goal_and_is_no_longer_than_one_that_led_there(gear):
    random = np.random.default_rng(1)
    for _ in range(40):
        lengths, sides = gear * random.uniform(0.1, 3, 3), random.choice([-1.25, 1.25], 2)
        x, y, yaw = arcs(*zip(lengths, (sides[0], 0, sides[1]), strict=True), step=0.01)[-1]
        pieces = shortest(0j, 0.0, complex(x, y), yaw, 0.8, gear)
        end = arcs(*pieces, step=0.01)[-1]
        assert [*end[:2], np.exp(1j * end[2])] == pytest.approx([x, y, np.exp(1j * yaw)], abs=1e-3)
        assert abs(pieces[:, 0].sum()) < abs(lengths.sum()) + 1e-3


@pytest.mark.parametrize("compression", [0.0, 0.5, 0.85, 1.2])
def test_the_optimiser_s_gradient_is_that_of_its_cost(compression):
    """One step in each gear is shortened by the fraction `compression`; above 1 it is inverted."""
    random, start = np.random.default_rng(2), arcs((0.3, 1.0), (-0.3, -1.5))
    count, ones = len(start), np.ones(len(start))
    points = start[:, 0] + 1j * start[:, 1]
    line = Line.through(points, start[:, 2].copy(), np.where(np.arange(count) <= 6, 1, -1))
    aims = shaping.Aims(
        points + 0.1j, line.yaw + 0.1, 0.3 * ones, ones, 0.6 * ones, 1.2 * ones, ones
    )
    contacts, wanted = random.uniform(0, 0.3, (count - 1, 2, 4, 6)), np.full((count - 1, 2, 3), 0.1)
    given = (start, line, aims, contacts, wanted, np.array([0.1, 0, 0.5, 9, 9]), (0.33, 0.1, 0.016))
    bands, slope = np.empty((start.size, 9)), np.empty(start.size)
    poses = start + random.normal(0, 0.002, start.shape)
    for index in (3, 9):
        poses[index, :2] -= compression * (start[index, :2] - start[index - 1, :2])

    def cost(flat):
        return shaping._expand(flat.reshape(-1, 3), *given, bands, np.empty(0))

    shaping._expand(poses, *given, bands, slope)
    assert 2 * slope == pytest.approx(approx_fprime(poses.ravel(), cost, 1e-9), rel=1e-3, abs=1)


def test_a_line_that_is_led_back_rolls_without_slip_and_joins_the_guide():
    guide = Line.through(np.linspace(0, 9, 181) + 0j, np.zeros(181), np.ones(181))
    own = Line.through(np.array([-0.049 + 0.19j, 0.2j]), np.full(2, 0.2), np.ones(2))
    line = own.led_back(guide, 0, 0.15, 0.8)
    assert line.steps(0.15)[2].max() < 0.015
    assert abs(line.points[-1] - 9) < 0.005


def test_a_pose_s_leg_runs_from_cusp_to_cusp():
    gears = np.array([1, 1, 1, -1, 0, 0, 1])
    line = Line.through(np.arange(7) + 0j, np.zeros(7), gears)
    legs = [(0, 2), (0, 2), (2, 3), (3, 5), (3, 5), (5, 6), (5, 6)]
    assert [line.leg(index) for index in range(7)] == legs


def test_the_way_along_an_arc_is_that_circle_and_straightens_beyond_its_end():
    angles, body = np.linspace(0, 4, 120), racer()
    leg = Line.through(2j * (1 - np.exp(1j * angles)), angles, np.ones(120))
    way, stations = way_along(leg, angles, 0.05, (0, 12), body)
    on = way.stations <= stations[-1]
    assert stations == pytest.approx(2 * angles, abs=1e-3)
    assert way.points[on] == pytest.approx(2j * (1 - np.exp(0.5j * way.stations[on])), abs=1e-3)
    assert way.heading[on] == pytest.approx(way.stations[on] / 2, abs=1e-3)
    assert way.curvature[on] == pytest.approx(0.5, abs=1e-3) and abs(way.curvature[-1]) < 0.002
    assert np.gradient(way.points, 0.05)[1:-1] == pytest.approx(way.tangents[1:-1], abs=0.006)


def test_the_pause_after_failed_searches_holds_while_one_step_asks_again():
    """Else the searches would begin anew, and a standing car would wait for them for ever."""
    drive = SensingDrive(wall(3 - 2j, 3 + 2j), path=xy([0, 9])).run(0.24)
    look = drive.driver._world._navigator._look
    for time in 0.06 * np.arange(200, 206):
        keeper, searching = Keeper(), []
        for _ in range(25):
            keeper.choose(None, True, look, time)
            searching.append(bool(keeper._search or keeper._tried))
        assert any(searching) and not any(searching[-5:])
