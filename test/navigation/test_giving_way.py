"""A vehicle waits for who crosses, and not where they are about to walk."""

import pytest
from road_driving import Drive, shipped, xy
from robot_driving import Errand, poses

from sampling_gpmpc_ros.api import Obstacles

SMALL = {**shipped("one_tenth"), "max_speed": 1.2, "road_width": 1.0}


def crossed_by(drive, start, velocity, seconds):
    """The walker heeds nothing, so the gap shows whether the car ever stood in their way."""
    drive.see([start.real, start.imag, 0.12, 0.12, 0, velocity.real, velocity.imag])
    return drive.run(seconds)


@pytest.mark.long(quick=2)
@pytest.mark.parametrize("due", [2.4, 1.8, 2.1, 2.7, 3.0, 3.5])
def test_a_slow_walker_who_comes_aslant_is_not_stopped_before(due):
    velocity = -0.3 - 0.3j
    drive = crossed_by(Drive(**SMALL), 2 - due * velocity, velocity, 8)
    assert drive.gap > 0.08 and drive.state[0] > 3


def test_a_closed_road_is_not_waited_at_in_a_walker_s_way():
    drive = Drive(**SMALL)
    drive.see([4, 0, 0.1, 1, 0], [2.3, 3, 0.12, 0.12, 0, 0, -0.5])
    drive.run(10)
    assert drive.gap > 0.15 and drive.status.startswith("blocked")
    assert drive.state[0] == pytest.approx(3.9 - drive.body.front - drive.body.standoff, abs=0.1)


def test_a_goal_that_somebody_is_about_to_cross_is_entered_after_them():
    drive = crossed_by(Drive(xy([0, 2]), **SMALL), 2.2 + 2j, -0.6j, 8)
    assert drive.gap > 0.15 and drive.status == "arrived: the end of the path"
    assert drive.state[0] == pytest.approx(2, abs=0.03)


def test_one_who_is_far_off_does_not_hold_it_up():
    drive = crossed_by(Drive(**SMALL), 2 + 5j, -1j, 4)
    assert drive.outcomes == {"ok"}


def test_a_robot_gives_way_as_a_car_does():
    errand, gaps = Errand(poses(0, 4)), []
    walker = Obstacles([[2.6, 1.2, 0.2, 0.2, 0]], [[-0.3, -0.6]])
    errand.driver.set_obstacles(walker)
    while not errand.run(0.05).arrived and errand.time < 12:
        gaps.append(abs(errand.wheels.place - complex(*walker.at(errand.time)[0, :2])))
    assert errand.arrived and min(gaps) > 0.2 + 0.32
