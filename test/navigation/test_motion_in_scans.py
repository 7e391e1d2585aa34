"""What moves in a scan is told from what stands, and foreseen."""

import numpy as np
import pytest
from road_driving import shipped
from scenes import WALKER
from sensing_drives import BEAMS, SensingDrive, box, cast, wall

from sampling_gpmpc_ros.api import Obstacles, Scan, load_settings
from sampling_gpmpc_ros.navigation.picture.standing import Box
from sampling_gpmpc_ros.navigation.sensing.sensors import Sensors
from sampling_gpmpc_ros.navigation.sensing.tracks import TRACK, followed
from sampling_gpmpc_ros.vehicles.car.body import Body

BODY = Body(load_settings("track", shipped("one_tenth")))
ROOM = np.vstack([box(3, 0, 12, 6), *(box(x, y, 0.2, 0.3) for x in (1, 2.5, 4) for y in (-1, 2))])


def watched(sides_at, seconds=1.5):
    """From a noisy laser on a car that drives along x."""
    sensors, random, found = Sensors(BODY.wheelbase), np.random.default_rng(0), []
    for time in np.arange(0, seconds, 0.06):
        ranges = cast(sides_at(time), time, BEAMS) + random.normal(0, 0.01, len(BEAMS))
        sensors.add_scan(Scan(ranges, BEAMS[0], BEAMS[1] - BEAMS[0], time, 0.02, 10.0))
        sensors.add_pose(time, np.array([time, 0, 0, 1]) + random.normal(0, 0.005, 4))
        sensors.update(np.zeros(4), Obstacles.standing(), BODY)
        found.append(sensors.movers())
    return sensors, found


def test_nothing_moves_while_the_car_passes_things_that_stand():
    assert not any(watched(lambda _: ROOM, 5)[1])


@pytest.mark.parametrize("velocity", [0.5j, -1.4j, -1.0, 1.5, 0.7 + 0.7j])
def test_a_walker_has_its_velocity_and_leaves_no_trail(velocity):
    def place(time):
        return 3 + 0.5j + (time - 0.75) * velocity

    sensors, found = watched(lambda time: np.vstack([ROOM, wall(*(place(time) + WALKER))]))
    (walker,) = found[-1]
    assert walker.velocities @ (1, 1j) == pytest.approx([velocity], abs=0.2)
    assert abs(complex(*walker.ellipses[0, :2]) - place(walker.stamp)) < 0.2
    standing = sensors.pieces(Box(-9 - 9j, 9 + 9j))[:, 0]
    assert np.abs(standing[:, None] - place(np.linspace(0, 1.44, 9))).min() > 0.2


def test_the_car_waits_for_a_walker_who_is_about_to_cross():
    drive = SensingDrive()
    while drive.time < 6.5:
        drive.place(wall(*(5 + 1j * (drive.time - 2.9) + WALKER)))
        drive.run(0.06)
    assert drive.touch > 0.15 and drive.state[0] > 6 and drive.error < 0.05


@pytest.mark.parametrize("screened", [True, False])
def test_a_walker_who_is_lost_is_foreseen_unless_that_place_is_seen_free(screened):
    screen = wall(4.5 + 1.7j, 4.5 - 1.7j) if screened else wall(9 + 1j, 9 - 1j)
    found = watched(lambda t: wall(*(5 + 1j * (3 - t) + WALKER)) if t < 1.4 else screen, 3.6)[1]
    assert found[20] and bool(found[-1]) == screened
    for walker in found[-1]:
        assert walker.at(3.54)[0, :2] == pytest.approx([5, -0.54], abs=0.5)


def test_a_walker_who_stops_stands_and_is_foreseen_no_further():
    def place(time):
        return 4 + 1.5j - 1j * min(time, 1.0)

    sensors, found = watched(lambda time: wall(*(place(time) + WALKER)), 1.7)
    assert found[15] and not found[-1]
    assert np.abs(sensors.pieces(Box(-9 - 9j, 9 + 9j))[:, 0] - place(2)).min() < 0.15


def test_a_walker_keeps_their_velocity_behind_a_post_and_is_one_thing():
    post = box(4.2, 0.3, 0.1, 0.3)
    found = watched(lambda t: np.vstack([post, wall(*(5 + 1.5j - 0.7j * t + WALKER))]), 2.6)[1]
    for (walker,) in found[12:]:
        assert walker.velocities @ (1, 1j) == pytest.approx([-0.7j], abs=0.25)


def test_a_track_s_velocity_is_the_least_squares_fit_of_its_places():
    """Over a short time, in which the velocity hardly wanders."""
    times, tracks = 0.01 * np.arange(12), np.zeros(0, TRACK)
    places = (1 - 0.5j) * times + np.random.default_rng(0).normal(0, 0.005, (12, 2)) @ [1, 1j]
    for place in places:
        group = np.array([[place.real, place.imag, 0.1, 0.1, 0]])
        tracks = followed(tracks, group, np.full(1, 0.01), 0.01, 30.0, 0)
    assert tracks["velocity"] == pytest.approx([np.polyfit(times, places, 1)[0]], abs=0.01)
    assert tracks["vv"] == pytest.approx([0.01**2 / (12 * times.var())], rel=0.25)
