"""Transforms, scans, maps and twists as numbers. The rotations are checked against SciPy's."""

import cmath
import math

import numpy as np
import pytest
from nav_msgs.msg import OccupancyGrid
from scipy.spatial.transform import Rotation

from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.loop.obstacles import Obstacles, outlines
from sampling_gpmpc_ros.loop.sensing import Scan
from sampling_gpmpc_ros.loop.twist_frame import TwistFrame
from sampling_gpmpc_ros.ros import conversion
from sampling_gpmpc_ros.ros.geometry import Placement


def random_transform(seed, roll):
    """Its placement, and the function that applies it in space to points (..., 2)."""
    x, y, yaw, length = np.random.default_rng(seed).uniform((-50, -50, -4, 0.5), (50, 50, 4, 2))
    rotation = Rotation.from_euler("ZX", [yaw, roll])

    def apply(points):
        return points @ rotation.as_matrix()[:2, :2].T + (x, y)

    return Placement.of(x, y, tuple(length * rotation.as_quat())), apply


@pytest.mark.parametrize("roll", [0, math.pi], ids=["upright", "upside down"])
@pytest.mark.parametrize("seed", range(4))
class TestPlacement:
    def test_moving_ellipses_keep_their_outline(self, seed, roll):
        placement, apply = random_transform(seed, roll)
        random = np.random.default_rng(seed)
        given = Obstacles(random.uniform(0.1, 5, (3, 5)), random.normal(size=(3, 2)), 4.0)
        rim = outlines(placement.obstacles(given).at(6.5))
        expected = apply(outlines(given.at(6.5)))
        np.testing.assert_allclose(rim, expected[:, :: int(placement.sense)], atol=1e-9)

    def test_hits_of_a_mounted_laser_are_where_the_transform_puts_them(self, seed, roll):
        placement, apply = random_transform(seed, roll)
        ranges = np.random.default_rng(seed).uniform(0.1, 9, 50)

        def hits(scan):
            angles = scan.mount[2] + scan.angle_min + scan.angle_increment * np.arange(50)
            beams = np.column_stack([np.cos(angles), np.sin(angles)])
            return scan.mount[:2] + scan.ranges[:, None] * beams

        given = Scan(ranges, -1.0, 0.07, 3.0, 0.05, 10.0)
        scan = conversion.from_scan(conversion.to_scan(given), 3.0, placement)
        np.testing.assert_allclose(hits(scan), apply(hits(given)), atol=1e-5)


def test_slight_tilt_keeps_the_heading():
    rotation = Rotation.from_euler("ZYX", [2.0, 0.1, -0.15])
    assert Placement.of(1, 2, tuple(rotation.as_quat())) == pytest.approx((1, 2, 2.0, False))


@pytest.mark.parametrize(
    ("rotation", "message"),
    [
        (Rotation.from_euler("Y", 90, degrees=True).as_quat(), "tilted by 90°"),
        ((0, 0, 0, 0), "zero quaternion"),
        ((0, 0, math.nan, 1), "NaN"),
    ],
)
def test_transform_without_a_plane_is_refused(rotation, message):
    with pytest.raises(InputError, match=message):
        Placement.of(0, 0, tuple(rotation))


def test_special_ranges_keep_their_meaning():
    ranges = [1.0, math.inf, -math.inf, math.nan]
    message = conversion.to_scan(Scan(np.array(ranges), 0.0, 0.1, 1.0, 0.0, 9.0))
    np.testing.assert_array_equal(conversion.from_scan(message, 1.0, Placement()).ranges, ranges)


def test_map_has_its_rows_along_y_and_its_origin():
    message = OccupancyGrid(data=[0, 1, 2, 100, -1, 5])
    info = message.info
    info.width, info.height, info.resolution = 3, 2, 0.5
    info.origin.position.x, info.origin.orientation = 4.0, conversion.to_quaternion(0.3)
    grid = conversion.from_grid(message)
    assert grid.cells.tolist() == [[0, 1, 2], [100, -1, 5]]
    assert (grid.resolution, *grid.origin) == pytest.approx((0.5, 4, 0, 0.3))
    info.origin.orientation.z = info.origin.orientation.w = 0.0
    assert conversion.from_grid(message).origin[2] == 0
    info.height = 3
    with pytest.raises(InputError, match="6 cells; expected 3 x 3"):
        conversion.from_grid(message)


@pytest.mark.parametrize("speed", [3.0, -1.0], ids=["forwards", "backwards"])
@pytest.mark.parametrize("fixed", [False, True], ids=["child frame", "pose's frame"])
def test_speed_keeps_its_sign_round_a_circle_in_either_frame(fixed, speed):
    twist_frame, random, speeds = TwistFrame(), np.random.default_rng(0), []
    for yaw in np.linspace(0, 4 * np.pi, 400).tolist():
        message = conversion.to_odometry(conversion.to_header(1.0), np.array([0, 0, yaw, 0.0]), 0.0)
        velocity = cmath.rect(speed, random.normal(0.1, 0.05) + fixed * yaw)
        message.twist.twist.linear.x, message.twist.twist.linear.y = velocity.real, velocity.imag
        speeds.append(conversion.from_odometry(message, twist_frame).state[3])
    np.testing.assert_allclose(speeds, speed)
    assert twist_frame.is_fixed == fixed


def test_a_moment_of_sliding_does_not_change_the_frame():
    twist_frame = TwistFrame()
    for velocity in [2] * 20 + [2j] * 3:
        twist_frame.speed(velocity, math.pi / 2)
    assert twist_frame.speed(2, math.pi) == 2
