"""Cusps, final headings, and backing out."""

import json

import numpy as np
import pytest
from road_driving import Drive, shipped, xy
from road_maps import columns, racer
from scenes import ALL_ROUND, arcs
from sensing_drives import SensingDrive, box, wall

from sampling_gpmpc_ros.cli.main import main
from sampling_gpmpc_ros.navigation.roads.configured import RoadBuilder
from sampling_gpmpc_ros.navigation.roads.legs import cusps

ARRIVED = "arrived: the end of the path"
SMALL = {**shipped("one_tenth"), "max_reverse_speed": 0.6}
REVERSALS = {
    "straight back": [(3, 0), (-1, 0)],
    "back along the same arc": [(2, 0), (1, 1), (-1, 1)],
    "three-point turn": [(1, 0), (0.9, 1.1), (-0.9, -1.1), (0.9, 1.1), (1, 0)],
    "a short shuffle": [(3, 0), (-0.3, 0), (3, 0)],
    "parallel parking": [(2, 0), (-0.6, -1), (-0.6, 1)],
}


def to_the_end(drive, seconds=40):
    return drive.run(seconds, lambda drive: drive.status == ARRIVED and drive.state[3] == 0)


@pytest.mark.parametrize("columns_given", [2, 3])
@pytest.mark.parametrize("step", [0.01, 0.3])
@pytest.mark.parametrize("name", REVERSALS)
def test_a_path_is_cut_at_its_cusps_with_or_without_yaws(name, step, columns_given):
    body, pieces = racer(max_reverse_speed=1), REVERSALS[name]
    legs = RoadBuilder(body.settings).along(arcs(*pieces, step=step)[:, :columns_given], body).legs
    gears = np.sign([length for length, _ in pieces])
    ends = np.append(np.flatnonzero(np.diff(gears)), len(pieces) - 1)
    assert [leg.gear for leg in legs] == list(gears[ends])
    for leg, end in zip(legs, ends, strict=True):
        assert abs(leg.road.points[-1] - complex(*arcs(*pieces[: end + 1])[-1, :2])) < 0.03


def test_the_jitter_of_a_standstill_neither_makes_nor_hides_a_cusp():
    x = np.concatenate([np.arange(0, 3, 0.02), np.full(300, 3), np.arange(3, 6, 0.02)])
    noise = np.random.default_rng(0).normal(0, 0.015, (2, len(x)))
    assert cusps(x + noise[0] + 1j * noise[1], 0.165) == []
    there_and_back = np.where(x > 3, 6 - x, x) + noise[0] + 1j * noise[1]
    assert x[cusps(there_and_back, 0.165)] == pytest.approx([3], abs=0.03)


def test_yaws_that_a_planner_has_not_set_say_nothing():
    body, path = racer(max_reverse_speed=1), arcs((2, 1.2), (2, 0))
    path[:, 2] = 0
    route = RoadBuilder(body.settings).along(path, body)
    assert [leg.gear for leg in route.legs] == [1] and route.final_yaw is None
    path[-1, 2] = 2.0
    assert RoadBuilder(body.settings).along(path, body).final_yaw == 2.0


@pytest.mark.parametrize(
    ("name", "values"), [("three-point turn", {}), ("parallel parking", {"lf": 0.16, "lr": 0.17})]
)
def test_a_car_that_learns_follows_the_cusps_and_ends_on_the_last_pose(name, values):
    path = arcs(*REVERSALS[name])
    lr = values.get("lr", 0)
    path[:, :2] += lr * columns(np.exp(1j * path[:, 2]))
    drive = to_the_end(Drive(path, (*path[0], 0), known=False, **{**SMALL, **values}))
    assert drive.state[:3] == pytest.approx(path[-1], abs=0.06)
    assert drive.outcomes <= {"ok", "stopping", "arrived"}
    targets = np.array([command.speed for command in drive.commands])
    assert -0.6 <= targets.min() < -0.4 and drive.speeds.min() > -0.65
    assert (targets[drive.speeds < -0.05] <= 0).all()


def test_in_reverse_the_samples_spread_and_the_steering_is_learned():
    path = arcs((-3, 0.7), (-3, -0.7))
    drive = Drive(path, known=False, **{**SMALL, "plant.wheelbase": 0.38}).run(7)
    states, (ratio, deviation) = drive.driver.plan.states, drive.driver.learned()["steer_ratio"]
    assert states[..., 3].max() < -0.3 and np.ptp(states[:, -1, 1]) > 0.002
    assert ratio == pytest.approx(0.33 / 0.38, abs=0.05) and deviation < 0.06


@pytest.mark.parametrize("columns_given", [2, 3])
def test_without_reversing_the_car_drives_up_to_a_cusp_and_stays_there(columns_given):
    pieces = [(8, 0), (9, 1 / 6), (-9, -1 / 6)]
    drive = Drive(arcs(*pieces, step=0.25)[:, :columns_given], max_speed=4).run_to_rest().run(1)
    assert drive.status == "blocked: the path turns more tightly than the car can"
    assert np.hypot(*(drive.state[:2] - arcs(*pieces[:2])[-1, :2])) < drive.body.wheelbase
    assert "arrived" not in drive.outcomes and drive.speeds.min() == 0


def test_without_reversing_a_path_that_leads_backwards_is_named():
    drive = Drive(arcs((-9, 0), step=0.25)).run(0.3)
    assert drive.status == "stopping: the path leads backwards, but max_reverse_speed is 0"


def test_a_final_heading_across_the_path_is_reached():
    path = np.array([[0, 0, 0], [1.5, 0, 0], [3, 0, 1.5]])
    drive = to_the_end(Drive(path, **{**SMALL, "road_width": 3.0}))
    assert drive.state[:3] == pytest.approx(path[-1], abs=0.08)


@pytest.mark.parametrize("yaw", [3.1, -1.9])
def test_a_car_that_has_spun_turns_round_between_two_walls(yaw):
    walls = wall(-5 + 0.7j, 9 + 0.7j), wall(-5 - 0.7j, 9 - 0.7j)
    drive = SensingDrive(*walls, beams=ALL_ROUND, start=(1, 0, yaw, 0), max_reverse_speed=0.6)
    assert drive.run_past(3, 30).state[0] > 3 and np.cos(drive.state[2]) > 0.9
    assert drive.touch > 0.03 and drive.speeds.min() < -0.2


@pytest.mark.parametrize("driven_there", [True, False])
def test_it_backs_out_only_through_what_it_has_seen(driven_there):
    """The laser does not see behind."""
    start = (0.0 if driven_there else 2.0, 0, 0, 0)
    drive = SensingDrive(path=xy([0, 2]), start=start, max_reverse_speed=0.6).run_to_rest(5)
    drive.place(box(drive.state[0] + 0.7, 0, 0.3, 0.5))
    drive.run(0.2).follow(xy([0, 9]))
    assert (drive.run_past(4, 12 if driven_there else 3).state[0] > 4) == driven_there
    assert (drive.speeds.min() < 0) == driven_there and drive.touch > 0.04


def coasting_in_reverse(drive):
    """As in F1TENTH's simulator, where the speed then takes a second to follow its target."""
    obeying = drive.plant.step

    def coasting(command, speed):
        lack = drive.state[3] - speed
        accel = lack * (4 if lack > 0 else 1) if drive.state[3] < 0 else command[1]
        obeying(np.array([command[0], accel]), speed)

    drive.plant.step = coasting
    return drive


def test_a_drive_that_only_coasts_in_reverse_stops_short_of_a_wall():
    drive = SensingDrive(
        wall(-1.8 - 1j, -1.8 + 1j), beams=ALL_ROUND, path=arcs((-1.6, 0)), max_reverse_speed=0.6
    )
    assert coasting_in_reverse(drive).run(9).state[0] < -1.5
    assert drive.touch > 0.02 and drive.speeds.min() < -0.45


def test_a_car_that_has_coasted_past_a_cusp_goes_on():
    """It stands beside its line, so each plan would drive on, while a rule holds it."""
    path = arcs((-0.09, -0.26), (1.5, 0.5))
    limits = {"line": "centre", "road_width": 1.5, "max_speed": 1.5, "max_reverse_speed": 0.5}
    racing = {**shipped("f1tenth_race"), **limits}
    drive = coasting_in_reverse(Drive(path, (0, 0.04, -0.05, -0.38), known=False, **racing))
    assert to_the_end(drive, 20).state[:3] == pytest.approx(path[-1], abs=0.08)


def test_a_car_that_has_spun_to_rest_is_not_sent_its_last_speed():
    drive = Drive(start=(0, 0, 0, 3), **{**SMALL, "max_speed": 3}).run(0.6)
    drive.plant.state[2:] = 2.5, 0.0
    assert drive.run(0.06).status.startswith("stopping") and drive.commands[-1].speed < 0.3


def test_scenario_park(tmp_path):
    assert main(["simulate", "park", "--set", "samples=5", "--out", str(tmp_path)]) == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["goal_distance_m"] < 0.1 < summary["margins"]["obstacle"]
