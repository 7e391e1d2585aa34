"""The closed loop among things that only a laser or a map shows, judged by their true outlines."""

import numpy as np
import pytest
from road_driving import circle, hairpin, xy
from scipy.ndimage import distance_transform_edt
from sensing_drives import BEAMS, SensingDrive, box, grid_of, wall

from sampling_gpmpc_ros.api import Grid

BARRIER = wall(5 - 3j, 5 + 3j)
BLOCKED = "blocked: no room to pass the obstacle at (5.0, "


def clear(drive):
    return min(drive.touch, drive.edge) > 0.6 * drive.settings.margin


def by(sensor, *things, **values):
    drive = SensingDrive(*things, laser=sensor == "scan", **values)
    if sensor == "map":
        drive.driver.set_map(grid_of(drive.sides))
    return drive


@pytest.mark.parametrize(("sensor", "y"), [("scan", 0), ("map", -0.25)])
def test_a_box_is_passed_and_the_line_rejoined(sensor, y):
    drive = by(sensor, box(5, y)).run_past(9)
    assert clear(drive)
    assert drive.outcomes == {"ok"}
    assert drive.speeds[30:].min() > 1.5
    assert abs(drive.offsets[-1]) < 0.05


@pytest.mark.parametrize("sensor", ["scan", "map"])
def test_the_car_waits_before_a_barrier_until_it_is_gone(sensor):
    drive = by(sensor, BARRIER).run_to_rest(8).run(0.5)
    assert drive.status.startswith(BLOCKED)
    assert 1 < drive.touch < 2
    assert drive.error < 0.05
    drive.place(box(5, 0))
    if sensor == "map":
        drive.driver.set_map(grid_of(drive.sides))
    assert drive.run_past(6, 5).state[0] > 6
    assert clear(drive)


def test_the_car_waits_on_its_line_before_a_slanting_wall():
    drive = SensingDrive(wall(3.5 - 1.2j, 6 + 1.2j)).run(4.5)
    assert {command.outcome.value for command in drive.commands[-20:]} == {"blocked"}
    assert drive.error < 0.05


@pytest.mark.parametrize(("gap", "passes"), [(0.38, False), (0.6, True)])
def test_a_doorway_beside_the_line_is_taken_if_it_is_wide_enough(gap, passes):
    drive = SensingDrive(wall(5 - 3j, 5 + 0.2j), wall(5 + (0.2 + gap) * 1j, 5 + 3j)).run_past(6, 6)
    assert (drive.state[0] > 6) == passes
    assert clear(drive)


def test_a_box_in_a_hairpin_is_passed_on_the_outside_after_one_passed_on_the_inside():
    path = hairpin(1.0, leg=4.0)
    drive = by("map", box(3, -0.2), box(4.9, 1.4), path=path, road_width=2.2)
    assert drive.run(9, lambda drive: drive.state[2] > 2.8).state[2] > 2.8
    assert clear(drive)


def test_a_slalom_is_driven():
    drive = SensingDrive(*(box(4 + 2 * i, 0.5 * (-1) ** i, 0.3, 1.1) for i in range(3)))
    assert drive.run_past(9).state[0] > 9
    assert clear(drive)


def test_a_slalom_too_tight_to_steer_through_is_not_entered():
    drive = SensingDrive(box(4, 0.4, 0.1, 1.6), box(4.75, -0.4, 0.1, 1.6), laser=False)
    drive.driver.set_map(grid_of(drive.sides))
    assert drive.run_to_rest(6).run(1).status.startswith("blocked: no room to pass")
    assert drive.touch > 0.5


def test_the_side_that_leads_on_is_taken_rather_than_the_nearer_one():
    pocket = wall(4 + 0.1j, 6 + 0.1j, 6 - 2j)
    drive = by("map", pocket)
    assert drive.run_past(7).state[0] > 7
    assert clear(drive)


@pytest.mark.parametrize("half_width", [1.0, 0.45])
def test_walls_on_or_inside_the_edges_cost_no_speed(half_width):
    angles = np.linspace(0, 2 * np.pi, 120)
    walls = [wall(*(3j + (3 + side) * np.exp(1j * angles))) for side in (-half_width, half_width)]
    noise = np.random.default_rng(0)
    seeing = SensingDrive(*walls, path=circle(3), max_speed=4)
    seeing.spoil = lambda ranges: ranges + noise.normal(0, 0.01, len(ranges))
    blind = SensingDrive(path=circle(3), max_speed=4, laser=False)
    assert seeing.run(4).judge.travelled > 0.99 * blind.run(4).judge.travelled
    assert seeing.outcomes == {"ok"}


def test_a_box_is_remembered_once_it_has_left_a_narrow_field_of_view():
    drive = SensingDrive(box(4, 0, 1.5), beams=np.linspace(-0.5, 0.5, 100), mount=(0.45, 0.0, 0.0))
    assert drive.run_past(6).state[0] > 6
    assert clear(drive)


def test_a_laser_mounted_askew_and_upside_down_sees_the_same_barrier():
    drive = SensingDrive(BARRIER, beams=BEAMS[::-1], mount=(0.3, -0.1, 1.0)).run_to_rest(8)
    assert drive.status.startswith(BLOCKED)


def test_dust_lost_beams_and_hits_on_the_body_change_nothing():
    def spoil(ranges):
        dust, lost = random.random((2, len(ranges))) < 0.02
        ranges = np.where(dust, random.uniform(0.3, 5, len(ranges)), ranges)
        ranges[lost] = random.choice([np.nan, 0.0, -np.inf], lost.sum())
        ranges[100:120] = 0.14
        return ranges

    random, drive = np.random.default_rng(1), SensingDrive()
    drive.spoil = spoil
    assert drive.run(4).outcomes == {"ok"}
    assert drive.error < 0.05


def test_a_car_parked_within_the_margin_of_a_wall_pulls_away():
    drive = SensingDrive(wall(-1 + 0.195j, 9 + 0.195j))
    assert drive.run_past(4, 6).state[0] > 4
    assert drive.touch > 0.01


def test_a_scanned_wall_beyond_the_goal_does_not_block_arrival():
    drive = SensingDrive(BARRIER, path=xy([0, 4.35])).run_to_rest(8).run(0.3)
    assert drive.status == "arrived: the end of the path"
    assert drive.state[0] == pytest.approx(4.35, abs=0.05)


def test_a_reported_obstacle_and_a_scanned_box_are_passed_on_the_side_that_both_leave():
    drive = SensingDrive(box(5, -0.05))
    drive.see([5, 0.65, 0.2, 0.3, 0])
    assert drive.run_past(6).state[0] > 6
    assert clear(drive)
    assert drive.gap > 0.05


def test_a_moving_obstacle_that_the_laser_also_sees_is_followed_at_its_speed():
    """The road ends at the walls: 5 m ahead their hits are 0.65 m apart, and look like a gap."""
    drive = SensingDrive(wall(-1 + 0.5j, 30 + 0.5j), wall(-1 - 0.5j, 30 - 0.5j), road_width=1.0)
    walls = drive.sides
    while drive.time < 5:
        drive.see([x := 3 + 1.2 * drive.time, 0, 0.25, 0.15, 0, 1.2, 0])
        drive.sides = np.vstack([walls, box(x, 0, 0.5, 0.3)])
        drive.run(0.06)
    assert drive.state[3] == pytest.approx(1.2, abs=0.15)
    assert clear(drive)


def test_a_box_is_passed_while_the_path_is_replaced_at_every_step():
    drive = SensingDrive(box(5, 0))
    while drive.state[0] < 7 and drive.time < 6:
        drive.driver.set_path(xy([drive.state[0] - 0.01, drive.state[0] + 9]))
        drive.run(0.06)
    assert drive.state[0] > 7
    assert clear(drive)


@pytest.mark.parametrize("period", [0.3, 0.7])
def test_a_planner_that_keeps_changing_sides_does_not_strand_the_car(period):
    drive, side = SensingDrive(box(5, 0, 0.4, 0.5), road_width=1.5), 1
    while drive.state[0] < 7 and drive.time < 9:
        x, y = drive.state[:2]
        ahead, side = np.linspace(x, x + 9, 60), -side
        corners = [(x, y), (4.5, 0.55 * side), (5.5, 0.55 * side), (7.5, 0), (30, 0)]
        known = np.array([corners[0], *(each for each in corners[1:] if each[0] > x)])
        drive.driver.set_path(np.column_stack([ahead, np.interp(ahead, *known.T)]))
        drive.run(period)
    assert drive.state[0] > 7 and drive.touch > 0.03


def test_a_silent_laser_stops_the_car_until_it_speaks_again():
    drive = SensingDrive().run(1.5)
    drive.laser = False
    assert drive.run(2).status == "stopping: no scan for 0.5 s"
    assert drive.state[3] == 0
    drive.laser = True
    assert drive.run(1.5).state[3] > 1


def test_the_inflation_of_a_rolling_costmap_is_no_obstacle():
    drive = SensingDrive(wall(3 - 3j, 3 - 0.33j), wall(3 + 0.33j, 3 + 3j), laser=False)
    while drive.state[0] < 4 and drive.time < 5:
        origin = (round(drive.state[0], 1) - 3, -3.0, 0.0)
        lethal = grid_of(drive.sides, origin, (120, 120)).cells > 0
        distance = 0.05 * distance_transform_edt(~lethal) if lethal.any() else 9.0
        costs = np.where(lethal, 100, np.minimum(99, 99 * np.exp(3 * (0.3 - distance))))
        costs[:, -5:] = -1
        drive.driver.set_map(Grid(costs.astype(np.int8), 0.05, origin))
        drive.run(0.18)
    assert drive.state[0] > 4
    assert clear(drive)


def test_the_road_and_the_map_follow_their_frame_as_it_is_corrected():
    drive = SensingDrive(laser=False)
    drive.judge = None
    drive.driver.set_map(grid_of(wall(11 - 3j, 11 + 3j), origin=(16.0, -3.0, np.pi / 2)))
    for pose in [(0, 0.02, 0.0), (-0.6, 0.3, 0.05), (1.0, 1.0, -0.1)]:
        drive.driver.set_frame("path", pose)
        drive.driver.set_frame("map", pose)
        drive.run(1.2)
    drive.run_to_rest(8)
    on_map = (complex(*drive.state[:2]) - (1 + 1j)) * np.exp(0.1j)
    assert 8.5 < on_map.real < 10
    assert abs(on_map.imag) < 0.05
    assert drive.status.startswith("blocked")
    assert "stopping" not in drive.outcomes
