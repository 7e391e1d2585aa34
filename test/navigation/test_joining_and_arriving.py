"""Paths that leave the car to the side, and goals that a planner keeps sending."""

import numpy as np
import pytest
from road_driving import Drive, shipped, xy

ARRIVED = "arrived: the end of the path"


@pytest.mark.long(quick=2)
@pytest.mark.parametrize(
    ("car", "degrees", "speed"),
    [("one_tenth", 80, 0), ("one_tenth", -50, 1), ("one_tenth", 140, 0), ("full_size", -90, 0)],
)
def test_a_path_to_the_side_is_joined_on_a_wide_road(car, degrees, speed):
    size = shipped(car)["lf"]
    goal = 15 * size * np.exp(1j * np.radians(degrees))
    values = {**shipped(car), "road_width": 18 * size, "max_speed": 3.5 * size**0.5}
    drive = Drive(xy([0, goal]), start=(0, 0, 0, speed), **values).run_to_rest(30)
    assert abs(complex(*drive.state[:2]) - goal) < 0.2 * size
    assert drive.status == ARRIVED
    assert drive.edge > drive.settings.margin


def test_a_path_to_the_side_is_not_joined_over_the_edge():
    drive = Drive(xy([0, 5j]), **shipped("one_tenth", with_risk=True)).run(4)
    assert drive.status.startswith("blocked")
    assert drive.edge > 0


@pytest.mark.parametrize("planner", ["from the car", "trimmed"])
def test_the_goal_is_reached_under_constant_replanning(planner):
    goal = 3 + (2j if planner == "from the car" else 0.3j)
    whole = np.linspace(0, goal, 60)
    drive = Drive(xy(whole), **{**shipped("one_tenth"), "road_width": 4.0})
    for _ in range(60):
        here = complex(*drive.state[:2])
        rest = whole[np.abs(whole - here).argmin() :]
        drive.driver.set_path(xy([here, goal] if planner == "from the car" else rest))
        drive.run(0.12)
    assert abs(complex(*drive.state[:2]) - goal) < 0.1
    assert drive.status == ARRIVED
    assert "stopping" not in drive.outcomes


@pytest.mark.parametrize(("gap", "outcome"), [(0.6, "arrived"), (0.1, "blocked")])
def test_a_wall_beyond_the_goal_blocks_only_if_the_car_would_not_fit(gap, outcome):
    drive = Drive(xy([0, 15]), **{**shipped("full_size", with_risk=True), "max_speed": 5})
    drive.see([15 + drive.body.front + gap + 0.2, 0, 0.2, 6, 0])
    assert drive.run_to_rest().status.startswith(outcome)
    assert (abs(drive.state[0] - 15) < 0.2) == (outcome == "arrived")
    assert drive.gap > 0.3
