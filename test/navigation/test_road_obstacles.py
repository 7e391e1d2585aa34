"""The closed loop among obstacles, judged by the true outlines."""

import numpy as np
import pytest
from road_driving import Drive, circle, shipped

from sampling_gpmpc_ros.navigation.roads.circuit import circuit
from sampling_gpmpc_ros.navigation.roads.geometry import Road

CAR = (2.3, 0.9, 0)
WALL = (1, 6, 0)
LATE = {"plant_model": "dynamic", "delay": 0.24, "plant_delay": 0.24}


def clear(drive, by=0.15):
    return drive.gap > by and drive.edge > by


@pytest.mark.long(quick=1)
@pytest.mark.parametrize("speed", [3, 10, 20])
def test_an_obstacle_dead_ahead_is_passed_without_slowing(speed):
    drive = Drive(start=(0, 0, 0, speed), max_speed=speed)
    drive.see([x := 12 + 3 * speed, 0, *CAR])
    drive.run(30, lambda drive: drive.state[0] > x + 15 + 3 * speed)
    assert clear(drive)
    assert drive.outcomes == {"ok"}
    assert drive.speeds.min() > 0.8 * speed
    assert abs(drive.offsets[-1]) < 0.1


@pytest.mark.parametrize("side", [1, -1])
def test_the_side_with_room_is_taken(side):
    drive = Drive(start=(0, 0, 0, 10), max_speed=10)
    drive.see([35, -0.3 * side, *CAR], [35, 2.8 * side, *CAR])
    drive.run(5)
    assert drive.state[0] > 42
    assert clear(drive)
    assert min(side * np.array(drive.offsets)) < -2


@pytest.mark.long(quick=3)
@pytest.mark.parametrize(
    "obstacle",
    [
        pytest.param([30, 0, *CAR, 5, 0], id="slower"),
        pytest.param([150, 0, *CAR, -10, 0], id="oncoming"),
        pytest.param([60, -10, 0.4, 0.4, 0, 0, 1.4], id="walking across"),
        pytest.param([60, -65, 2.3, 0.9, 1.57, 0, 10], id="driving across"),
    ],
)
def test_a_moving_obstacle_is_left_behind(obstacle):
    drive = Drive()
    drive.see(obstacle)
    drive.run(12)
    assert clear(drive)
    assert drive.state[0] > drive.obstacles.at(drive.time)[0, 0] + 20


def test_a_car_that_keeps_the_next_lane_in_a_bend_does_not_slow_ours():
    drive = Drive(circle(30), start=(0, 0, 0, 7), road_width=3.5, max_speed=7)
    while drive.time < 5:
        facing = np.exp(1j * (1.6 - 7 * drive.time / 26.5))
        at = 30j - 26.5j * facing
        drive.see(
            [at.real, at.imag, 2.3, 0.9, np.angle(facing), -7 * facing.real, -7 * facing.imag]
        )
        drive.run(0.06)
    assert drive.speeds.min() > 6.5 and clear(drive)


def test_the_car_follows_what_it_cannot_pass():
    drive = Drive()
    drive.see([30, 0, 2.3, 3, 0, 5, 0])
    drive.run(14)
    assert drive.state[3] == pytest.approx(5, abs=0.1)
    assert drive.gap > 5
    assert drive.status.startswith("blocked: no room to pass")


@pytest.mark.long(quick=3)
@pytest.mark.parametrize("values", [{}, LATE])
@pytest.mark.parametrize("speed", [2, 12, 30])
def test_the_car_stops_short_of_a_road_blocked_from_edge_to_edge(speed, values):
    drive = Drive(start=(0, 0, 0, speed), max_speed=speed, **values).run(0.6)
    needed = drive.body.stopping_distance(speed) + speed * (drive.settings.delay + 0.06)
    x = round(drive.state[0] + drive.body.front + needed + 1.8)
    drive.see([x, 0, *WALL])
    drive.run_to_rest().run(0.5)
    assert drive.state[3] == 0
    assert clear(drive)
    assert drive.status == f"blocked: no room to pass the obstacle at ({x:.1f}, 0.0)"


@pytest.mark.parametrize("distance", [8, 14, 22])
def test_a_block_too_near_to_stop_for_gets_full_braking_in_a_straight_line(distance):
    drive = Drive(start=(0, 0, 0, 15)).run(0.3)
    drive.see([drive.state[0] + distance, 0, *WALL])
    assert drive.run(0.06).status.startswith("terminal_input: no room to pass")
    assert drive.status.endswith("too near to be sure of stopping in time")
    assert drive.run(0.36).last[1] == -drive.settings.max_brake
    assert drive.error < 0.1


@pytest.mark.long(quick=1)
@pytest.mark.parametrize("left", [[], [[30, 0, 1, 1, 0]]], ids=["gone", "one left"])
def test_the_car_waits_where_neither_side_fits_and_goes_on_when_one_does(left):
    drive = Drive()
    drive.see(*([30, y, 1, 1, 0] for y in (-3, 0, 3)))
    assert drive.run_to_rest().run(1).status.startswith("blocked")
    drive.see(*left)
    assert drive.run(7).state[0] > 45
    assert clear(drive)


def test_a_start_inside_an_obstacle_stands_and_recovers():
    drive = Drive()
    drive.see([0, 0, 3, 3, 0])
    assert drive.run(1).outcomes == {"blocked"}
    assert not drive.state.any()
    drive.see()
    assert drive.run(2).state[3] > 4


def test_obstacles_come_and_go_and_change_order_with_no_rebuild():
    drive, random = Drive(start=(0, 0, 0, 10), max_speed=10), np.random.default_rng(0)
    controller = drive.driver.controller
    for _ in range(100):
        others = [[x, 9, 1, 1, 0] for x in random.uniform(0, 90, random.integers(30))]
        drive.see(*random.permutation([[40, random.normal(0, 0.05), *CAR], *others]))
        drive.run(0.06)
    assert drive.driver.controller is controller
    assert drive.state[0] > 55
    assert clear(drive)


def test_a_lane_of_a_thousand_cones_is_driven_through():
    drive = Drive(start=(0, 0, 0, 10))
    drive.see(*([0.3 * i, 1 + 1.9 * (-1) ** i + 9 / (1 + i), 0.2, 0.2, 0] for i in range(60, 1060)))
    assert drive.run(4).state[0] > 35
    assert clear(drive)


@pytest.mark.long
def test_an_obstacle_in_a_bend_is_passed_lap_after_lap():
    drive = Drive(circle(20), plant_model="dynamic")
    drive.see([20, 20, 1, 2, 0])
    assert drive.run(24).judge.travelled > 1.35 * drive.judge.length
    assert clear(drive)


@pytest.mark.long(quick=2)
@pytest.mark.parametrize("seed", range(6))
def test_no_random_traffic_is_hit_by_the_shipped_cars(seed):
    random = np.random.default_rng(seed)
    name, speed = [("full_size", 10), ("one_tenth", 3)][seed % 2]
    drive = Drive(None, **{**shipped(name), "max_speed": speed, "seed": seed})
    size = drive.body.wheelbase
    drive.follow(points := circuit(size))
    road = Road(points, drive.body).stretch(0, 150 * size)
    starts, axes = size * random.uniform(9, 35, 5), size * random.uniform(0.1, [0.8, 0.4], (5, 2))
    offsets = drive.settings.road_width * random.uniform(-0.4, 0.4, 5)
    speeds = speed * random.uniform(0.1, 0.4, 5) * (random.random(5) < 0.4)
    while drive.time < 45 * size / speed:
        stations = starts + speeds * drive.time
        facing = road.at(stations, road.tangents)
        at, moving = road.at(stations, road.points) + 1j * offsets * facing, speeds * facing
        columns = [at.real, at.imag, axes, np.angle(facing), moving.real, moving.imag]
        drive.see(*np.column_stack(columns))
        drive.run(0.12)
    assert clear(drive, by=0.02 * size)
    assert drive.judge.travelled > starts.min() - 5 * size


def test_a_barrier_that_drops_out_now_and_then_is_not_crept_into():
    drive = Drive(obstacle_memory=1.0)
    for step in range(100):
        drive.see(*([] if step % 12 >= 8 else [[20, 0, *WALL]]))
        drive.run(0.12)
    assert drive.state[3] == 0
    assert 19 - drive.state[0] - drive.body.front > 0.9 * drive.body.standoff


@pytest.mark.parametrize(("seed", "y"), [(0, -2.6), (1, -1.0)])
def test_noise_on_a_parked_car_causes_no_hard_braking(seed, y):
    drive, random = Drive(start=(0, 0, 0, 10), max_speed=10), np.random.default_rng(seed)
    for _ in range(60):
        drive.see(random.normal([50, y, *CAR, 0, 0], [0.04, 0.04, 0.02, 0.02, 0.01, 0.2, 0.2]))
        drive.run(0.12)
    assert drive.state[0] > 65
    assert drive.inputs[:, 1].min() > -1.5
    assert clear(drive)
