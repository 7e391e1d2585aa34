"""What scans and maps are taken to show, and when a sensor counts as silent."""

import numpy as np
import pytest
from road_driving import shipped
from sensing_drives import BEAMS, box, cast, dotted, wall

from sampling_gpmpc_ros.api import Grid, InputError, Obstacles, Scan, load_settings
from sampling_gpmpc_ros.navigation.picture.standing import Box
from sampling_gpmpc_ros.navigation.sensing.grids import occupied_cells
from sampling_gpmpc_ros.navigation.sensing.sensors import Sensors
from sampling_gpmpc_ros.vehicles.car.body import Body

BODY = Body(load_settings("track", shipped("one_tenth")))
VIEW = Box(-99 - 99j, 99 + 99j)
WALL = wall(3 - 1j, 3 + 1j)
NOTHING = np.zeros((0, 2), complex)


def scan(sides, stamp, x=0.0, yaw=0.0):
    return Scan(cast(sides, x, yaw + BEAMS), BEAMS[0], BEAMS[1] - BEAMS[0], stamp, 0.02, 10.0)


def shown(sensors):
    sensors.update(np.zeros(4), Obstacles.standing(), BODY)
    return sensors.pieces(VIEW)[:, 0]


def look(sensors, sides, stamp, x=0.0, yaw=0.0):
    sensors.add_scan(scan(sides, stamp, x, yaw))
    sensors.add_pose(stamp, np.array([x, 0, yaw, 2]))
    return shown(sensors)


@pytest.fixture
def sensors():
    return Sensors(BODY.wheelbase)


def test_a_scan_is_placed_by_the_pose_at_its_stamp_and_waits_for_that_pose(sensors):
    sensors.add_pose(1.0, np.array([0, 0, 3.1, 2]))
    sensors.add_scan(scan(-WALL, 1.025, x=-0.05, yaw=3.15))
    assert not len(shown(sensors))
    sensors.add_pose(1.1, np.array([-0.2, 0, 3.3 - 2 * np.pi, 2]))
    assert len(points := shown(sensors)) > 40
    assert points.real == pytest.approx(-3)


def test_a_scan_before_any_state_is_placed_at_the_first(sensors):
    sensors.add_scan(scan(WALL, 0.0))
    assert shown(sensors).real.mean() == pytest.approx(3)


def test_what_is_hidden_or_unmeasured_is_kept_and_what_is_seen_through_is_forgotten(sensors):
    count = len(look(sensors, WALL, 0.0))
    for step in range(3):
        assert (look(sensors, wall(1 - 1j, 1 + 1j), 0.1 + step / 10).real > 2).sum() == count
    for step in range(3):
        sensors.add_scan(Scan([np.inf] + 359 * [np.nan], BEAMS[0], 0.013, 0.3 + step / 1e4))
        assert (shown(sensors).real > 2).sum() == count
    assert len(look(sensors, NOTHING, 0.5))
    assert not len(look(sensors, NOTHING, 0.6))


def test_what_lies_behind_is_kept_for_a_bounded_distance(sensors):
    counts = [len(look(sensors, box(1, 0.5), x / 2, x)) for x in np.arange(0, 9, 0.2)]
    assert counts[25] > 10
    assert counts[-1] == 0


def test_a_single_beam_is_believed_once_it_persists(sensors):
    pole = box(3 * np.cos(BEAMS[200]), 3 * np.sin(BEAMS[200]), 0.01, 0.01)
    assert [len(look(sensors, pole, step / 10)) for step in range(4)] == [0, 0, 1, 1]


def test_remembered_points_jump_with_the_pose(sensors):
    look(sensors, WALL, 0.0)
    sensors.add_pose(0.0, np.array([50, 0, np.pi / 2, 0]))
    assert shown(sensors).imag == pytest.approx(3)


def test_two_lasers_on_one_topic_both_count(sensors):
    for yaw in (0.0, np.pi):
        sensors.add_scan(Scan(np.full(9, 2.0), -0.04, 0.01, 0.0, mount=(0.0, 0.0, yaw)))
    assert sorted(set(shown(sensors).real.round())) == [-2, 2]


@pytest.mark.parametrize(
    ("row", "changes", "occupied"),
    [
        ([0, 30, 70, 0, 100, 0, -1], {}, [2, 4]),
        ([0, 70, 99, 100, 99, 70, -1], {}, [3]),
        ([0, 70, 99, 100, 99, 0, 0], {"map_occupied": 99}, [2, 3, 4]),
        ([0, 0, 0, 100, 0, 0, -1], {"unknown_is_free": False}, [3, 6]),
    ],
)
def test_which_cells_are_occupied(row, changes, occupied):
    found = occupied_cells(Grid(np.tile(row, (3, 1)), 1.0), load_settings("track", changes))
    assert list(np.flatnonzero(found[1])) == occupied


def test_a_keep_out_zone_does_not_change_how_the_rest_of_a_costmap_is_read():
    cells = np.zeros((100, 100), np.int8)
    cells[10:20, :7] = [30, 70, 99, 100, 99, 70, 30]
    cells[40:, 20:] = 100
    assert (occupied_cells(Grid(cells, 0.05), BODY.settings) == (cells == 100)).all()
    blurred = np.random.default_rng(0).integers(0, 101, cells.shape)
    assert (occupied_cells(Grid(blurred, 0.05), BODY.settings) == (blurred >= 65)).all()


def test_a_map_s_rim_runs_between_its_occupied_cells_and_the_others(sensors):
    occupied = np.random.default_rng(0).random((20, 30)) < 0.3
    sensors.add_map(Grid(100 * occupied, 0.1, (-1.0, -3.0, 0.4)), BODY.settings)
    pieces = (sensors.pieces(VIEW) + 1 + 3j) * np.exp(-0.4j) / 0.1
    padded = np.pad(occupied, 1)
    sides = (padded[1:] != padded[:-1]).sum() + (padded[:, 1:] != padded[:, :-1]).sum()
    assert np.abs(np.diff(pieces)).sum() == pytest.approx(sides)
    along = np.diff(pieces)[:, 0] / np.abs(np.diff(pieces)[:, 0])
    either = pieces[:, 0] + along * (0.5 + np.array([[0.5j], [-0.5j]])) + 1 + 1j
    first, second = padded[either.imag.astype(int), either.real.astype(int)]
    assert (first != second).all()


@pytest.mark.parametrize("other", [{"mount": (0.1, 0.0, 0.0)}, {"source": "roof"}])
def test_one_laser_does_not_erase_what_another_sees(sensors, other):
    count = len(look(sensors, WALL, 0.0))
    for step in range(1, 9):
        sensors.add_scan(Scan(**{**vars(scan(NOTHING, step / 20)), **other}))
        sensors.add_pose(step / 20, np.zeros(4))
        assert len(shown(sensors)) == count


@pytest.mark.parametrize("nothing", [np.nan, 0.0])
def test_a_thing_that_gives_no_echo_any_more_is_forgotten_in_two_seconds(sensors, nothing):
    counts = [len(look(sensors, WALL, 0.0))]
    for step in range(1, 24):
        sensors.add_scan(Scan([np.inf] + 359 * [nothing], BEAMS[0], BEAMS[1] - BEAMS[0], step / 10))
        sensors.add_pose(step / 10, np.zeros(4))
        counts.append(len(shown(sensors)))
    assert counts[15] == counts[0] and counts[-1] == 0


def test_each_beam_of_a_spinning_laser_is_placed_at_its_own_time(sensors):
    room, times = box(0, 0, 8, 6), np.arange(360) / 3000
    for start in (0.0, 0.12, 0.24):
        ranges = [cast(room, 3 * t, 2 * t + BEAMS[[i]])[0] for i, t in enumerate(start + times)]
        step = BEAMS[1] - BEAMS[0]
        sensors.add_scan(Scan(ranges, BEAMS[0], step, start, time_increment=times[1]))
        for time in (start, start + 0.06, start + 0.12):
            sensors.add_pose(time, np.array([3 * time, 0, 2 * time, 3]))
        points = shown(sensors)
        assert 360 <= len(points) < 450
        assert np.abs(points[:, None] - dotted(room)).min(axis=1).max() < 0.01


@pytest.mark.parametrize(
    ("sent", "silent"), [([0], False), ([0, 1, 6, 11], False), ([0, 1, 2], True)]
)
def test_only_a_map_that_kept_coming_can_fall_silent(sensors, sent, silent):
    for now in range(20):
        if now in sent:
            sensors.add_map(Grid([[0]], 1.0), BODY.settings)
        reason = sensors.silence(now, BODY.settings)
    assert reason == ("no map for 2 s" if silent else "")


def test_why_a_laser_does_not_count(sensors):
    settings = BODY.settings
    assert sensors.silence(9, settings) == ""
    assert sensors.silence(9, load_settings("track", {"wait_for_scan": True})) == "no scan yet"
    sensors.add_scan(scan(NOTHING, 9.0))
    assert sensors.silence(9.4, settings) == ""
    assert sensors.silence(9.6, settings) == "no scan for 0.5 s"
    assert sensors.silence(2, settings) == "the scan's stamp lies in the future"
    sensors.add_scan(Scan([np.nan, 0.0], 0.0, 0.1, 9.6))
    assert sensors.silence(9.6, settings) == "the scan holds no valid range"


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Scan(np.ones(10_001), 0, 1e-4, 0), "expected 1 to 10000 beams, got 10001"),
        (lambda: Scan([], 0, 0.1, 0), "expected 1 to 10000 beams, got 0"),
        (lambda: Scan(["a"], 0, 0.1, 0), "ranges: expected an array of numbers"),
        (lambda: Scan(np.ones(360), -180, 1, 0), "angle_increment: expected radians"),
        (lambda: Scan([1], 0, 0.1, np.nan), "stamp: holds a value that is not finite"),
        (lambda: Scan([1], 0, 0.1, 0, 0, 0), "range_min < range_max"),
        (lambda: Scan([1], 0, 0.1, 0, mount=(0, 0)), "mount: expected shape"),
        (lambda: Grid(np.zeros((5001, 10_000), np.int8), 1), "cells, got 10000 x 5001"),
        (lambda: Scan([1, 1], 0, 0.1, 0, time_increment=25), "time_increment: expected seconds"),
        (lambda: Grid([0, 0], 1), r"expected shape \(rows, columns\)"),
        (lambda: Grid([[254]], 1), "from -1 to 100, got 254"),
        (lambda: Grid([[0.9]], 1), "got fractions"),
        (lambda: Grid([[True]], 1), "got bool"),
        (lambda: Grid([[0]], 0), "resolution: expected above 0"),
    ],
)
def test_a_bad_scan_or_grid_is_refused_with_the_cause(make, message):
    with pytest.raises(InputError, match=message):
        make()
