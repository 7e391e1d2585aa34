"""The closed loop on ordinary, awkward and changing paths."""

import numpy as np
import pytest
from road_driving import STRAIGHT, Drive, circle, hairpin, measure_steady_offset, shipped, xy

from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.navigation.roads.circuit import circuit

LATE = {"plant_model": "dynamic", "delay": 0.24, "plant_delay": 0.24}
NOISY = {"plant_position_noise": 0.05, "plant_yaw_noise": 0.01, "plant_speed_noise": 0.1}


@pytest.mark.long(quick=2)
@pytest.mark.parametrize(
    ("length", "values"), [(60, {}), (60, LATE), (60, NOISY), (5, {"max_speed": 1}), (1, {})]
)
def test_the_car_comes_to_rest_at_the_end_of_an_open_path_and_stays(length, values):
    drive = Drive(xy([0, length]), **values).run_to_rest().run(3)
    assert drive.state[0] == pytest.approx(length, abs=0.15)
    assert drive.state[3] == 0
    assert drive.status == "arrived: the end of the path"


def test_a_path_cut_too_short_to_stop_on_is_overshot_in_a_straight_line():
    drive = Drive(start=(0, 0, 0, 12), max_speed=12).run(0.3)
    drive.follow(xy([0, 13]))
    assert drive.run_to_rest().run(0.5).status == "arrived: the end of the path"
    assert 13 < drive.state[0] < 4 + drive.body.stopping_distance(12)
    assert drive.error < 0.1


def test_a_longer_path_moves_an_arrived_car_on():
    drive = Drive(xy([0, 5])).run_to_rest()
    drive.follow(xy([0, 15]))
    assert drive.run(1).run_to_rest().state[0] == pytest.approx(15, abs=0.15)


@pytest.mark.long
def test_lap_after_lap_is_alike_while_the_yaw_wraps():
    drive = Drive(circle(8), max_lateral_accel=8).run(35)
    assert drive.judge.travelled > 5 * drive.judge.length
    assert drive.outcomes == {"ok"}
    assert np.ptp(drive.inputs[100:, 0]) < 0.03
    assert drive.speeds[-1] == pytest.approx(np.sqrt(8 * 8), rel=0.03)


def test_a_noisy_yaw_that_flips_between_plus_and_minus_pi_does_not_stir_the_steering():
    drive = Drive(-STRAIGHT, start=(0, 0, np.pi, 10), plant_yaw_noise=0.003).run(4)
    assert drive.outcomes == {"ok"}
    assert np.abs(drive.inputs[:, 0]).max() < 0.02


def test_coordinates_in_the_millions_give_the_same_drive():
    drives = []
    for origin in ((0, 0), (6.9e5, 5.3e6)):
        drives.append(drive := Drive(circle(25) + origin, start=(*origin, 0, 0)))
        drive.see([origin[0] + 25, origin[1] + 25, 1, 1, 0])
        drive.run(8)
    assert drives[1].error > 1.5
    assert drives[1].inputs == pytest.approx(drives[0].inputs, abs=0.01)


@pytest.mark.parametrize(
    ("points", "reason"),
    [
        (np.zeros((0, 2)), "the path is empty"),
        (np.ones((1, 2)), "the path has only one distinct point"),
        (np.ones((9, 2)), "the path has only one distinct point"),
    ],
)
def test_a_path_without_direction_holds_the_car_until_a_good_one_comes(points, reason):
    drive = Drive(None).run(0.3)
    assert drive.status == "stopping: no path yet"
    drive.driver.set_path(points)
    assert drive.run(0.3).status == f"stopping: {reason}"
    assert not drive.state.any()
    drive.follow(STRAIGHT)
    assert drive.run(2).state[3] > 4


def test_an_emptied_path_is_braked_along_into_its_bend():
    bend = 20 + 30j * (1 - np.exp(1j * np.linspace(0, 2, 40)))
    path = xy([0, *bend])
    drive = Drive(path, start=(18, 0, 0, 11)).run(0.06)
    drive.driver.set_path(np.zeros((0, 2)))
    assert drive.run(0.06).status == "stopping: the path is empty"
    drive.run_to_rest().run(1)
    assert drive.status == "stopping: the path is empty"
    assert drive.state[0] < 18 + 1 + drive.body.stopping_distance(11)
    assert drive.error < 0.2
    drive.driver.set_path(path)
    assert drive.run(2).state[3] > 4


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e12])
def test_a_path_with_a_bad_number_is_refused_and_the_last_one_kept(bad):
    drive = Drive(start=(0, 0, 0, 10)).run(0.3)
    with pytest.raises(InputError, match=r"^path: "):
        drive.driver.set_path(np.array([[0, 5], [bad, 5], [90, 5]]))
    assert drive.run(1).outcomes == {"ok"}
    assert drive.error < 0.05


def test_repeated_points_change_nothing():
    plain, repeated = (Drive(np.repeat(circle(20), count, axis=0)).run(2) for count in (1, 3))
    assert repeated.inputs == pytest.approx(plain.inputs)


@pytest.mark.long(quick=1)
@pytest.mark.parametrize(("radius", "error"), [(8, 0.3), (5, 0.4), (3.5, 1.9)])
def test_a_hairpin_is_driven_round_swinging_wide_if_need_be(radius, error):
    drive = Drive(hairpin(radius, leg=20)).run_to_rest()
    assert drive.state[:2] == pytest.approx([0, 2 * radius], abs=0.15)
    assert drive.error < error
    assert drive.edge > 0.2


@pytest.mark.parametrize("radius", [0, 1])
def test_the_car_stops_before_a_hairpin_that_it_cannot_take(radius):
    drive = Drive(hairpin(radius)).run_to_rest()
    assert 22 < drive.state[0] < 30
    assert drive.status == "blocked: the path turns more tightly than the car can"
    assert drive.edge > 0.2


@pytest.mark.parametrize(("radius", "status"), [(3, "blocked: the path turns"), (4, "arrived")])
def test_a_hairpin_is_entered_only_if_the_whole_body_can_sweep_it(radius, status):
    car = {"lf": 1.55, "lr": 0, "car_length": 2.9, "car_width": 1.4, "max_steer": 0.45}
    drive = Drive(hairpin(radius, leg=12), road_width=3, margin=0.1, max_speed=5, **car).run(13)
    assert drive.status.startswith(status) and drive.edge > 0.09


def test_a_path_that_passes_one_place_twice_keeps_its_progress_when_it_is_sent_again():
    path = xy([-1, *(1j * (1 - np.exp(1j * np.linspace(0, 4 * np.pi, 120)))), 2])
    drive = Drive(path, start=(-1, 0, 0, 0), **{**shipped("one_tenth"), "max_speed": 2})
    for second in range(12):
        drive.driver.set_path(path + 0.002 * (-1) ** second)
        drive.run(1)
    assert drive.state == pytest.approx([2, 0, 4 * np.pi, 0], abs=0.1)


def test_a_right_angle_is_rounded_within_a_narrow_road():
    drive = Drive(xy([0, 20, 20 + 20j]), road_width=5).run_to_rest()
    assert drive.state[:2] == pytest.approx([20, 20], abs=0.15)
    assert drive.edge > 0.15


def test_a_figure_of_eight_is_followed_through_its_crossing():
    angle = np.linspace(0, 2 * np.pi, 200, endpoint=False)
    eight = xy(30 * np.sin(angle) + 15j * np.sin(2 * angle))
    drive = Drive(eight, start=(0, 0, np.pi / 4, 0)).run(28)
    assert drive.judge.travelled > 1.1 * drive.judge.length
    assert drive.error < 0.2


def test_the_staircase_of_a_grid_planner_is_driven_smoothly():
    x = np.linspace(0, 5, 1000)
    cells = 0.05 * np.round(np.column_stack([x, np.sin(0.6 * x)]) / 0.05)
    drive = Drive(cells, start=(0, 0, 0.5, 0), **shipped("one_tenth")).run_to_rest()
    assert drive.state[:2] == pytest.approx(cells[-1], abs=0.05)
    assert np.abs(np.diff(drive.inputs[:, 0])).mean() < 0.022  # seeds give 0.018 to 0.020
    assert drive.outcomes == {"ok", "arrived"}


def test_a_path_replaced_at_every_step_is_followed_without_slowing():
    points = circuit(2.843)
    whole, pieces = Drive(points).run(6), Drive(points)
    for _ in whole.commands:
        nearest = np.linalg.norm(points - pieces.state[:2], axis=1).argmin()
        pieces.driver.set_path(points[nearest : nearest + 80])
        pieces.run(0.06)
    assert pieces.error < 0.3
    assert pieces.state[3] == pytest.approx(whole.state[3], abs=1)


@pytest.mark.long(quick=1)
@pytest.mark.parametrize("shift", [1, 3, 8])
def test_a_path_moved_aside_at_speed_is_joined_within_the_grip(shift):
    drive = Drive(start=(0, 0, 0, 15)).run(0.5)
    drive.follow(STRAIGHT + np.array([0, shift]))
    drive.run(7)
    assert drive.status == "ok: "
    assert drive.offsets[-1] == pytest.approx(measure_steady_offset(), abs=0.03)
    assert max(drive.offsets) < 0.3
    assert drive.lateral_accel < 8.2


@pytest.mark.parametrize(
    ("path", "reason"),
    [(STRAIGHT[::-1], "faces 180° away from the path"), (STRAIGHT + 50, "m from the path")],
)
def test_a_path_that_cannot_be_joined_stops_the_car_with_the_reason(path, reason):
    drive = Drive(start=(0, 0, 0, 10)).run(0.5)
    drive.driver.set_path(path)
    drive.run_to_rest(4)
    assert drive.state[3] == 0
    assert drive.status.startswith("stopping: the car")
    assert drive.status.endswith(reason)


def test_a_car_that_stands_across_the_road_says_that_it_cannot_move():
    drive = Drive(start=(9, 0, 1.5, 0)).run(4)
    assert drive.status == "blocked: no room to move on within the margin"
    assert drive.edge > 0.2


@pytest.mark.parametrize(("y", "yaw"), [(2.95, 0), (2.85, 0.05), (3.05, 0)])
def test_a_car_parked_within_the_margin_pulls_away_inside_the_edge(y, yaw):
    drive = Drive(start=(9, y, yaw, 0)).run(7)
    assert abs(drive.offsets[-1]) < 0.1
    assert drive.edge > 0


def test_a_car_that_starts_beside_the_road_returns_slowly():
    drive = Drive(start=(0, 6, 0, 0)).run(2)
    assert drive.status.startswith("relaxed: returning to the road")
    assert drive.speeds.max() < 1.1 * drive.body.wheelbase
    assert drive.run(6).status == "ok: "
    assert drive.offsets[-1] == pytest.approx(measure_steady_offset(), abs=0.03)
