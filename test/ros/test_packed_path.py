"""Paths from their bytes, against rclpy's own reading, and the checks of a goal."""

import numpy as np
import pytest
from nav_msgs.msg import Path
from rclpy.serialization import deserialize_message, serialize_message

from sampling_gpmpc_ros.ros.conversion import to_header, to_path
from sampling_gpmpc_ros.ros.geometry import yaw_of
from sampling_gpmpc_ros.ros.nav2.checks import Course, is_there
from sampling_gpmpc_ros.ros.packed_path import Unpacker
from sampling_gpmpc_ros.settings.nav2 import Nav2Settings


@pytest.mark.parametrize("seed", range(12))
def test_frames_of_any_length_give_the_poses_that_rclpy_reads(seed):
    random = np.random.default_rng(seed)
    message = to_path(to_header(1.0, "/" + "m" * seed), random.normal(size=(3 * seed, 3)))
    for pose in message.poses:
        pose.header = to_header(2.0, "é" * random.integers(9))
        pose.pose.orientation.x, pose.pose.position.z = random.normal(0, 0.1, 2).tolist()
    frame, rows = Unpacker(data := serialize_message(message)).path()
    read = [each.pose for each in deserialize_message(data, Path).poses]
    turns = [yaw_of((q.x, q.y, q.z, q.w)) for q in (pose.orientation for pose in read)]
    expected = [
        (pose.position.x, pose.position.y, yaw) for pose, yaw in zip(read, turns, strict=True)
    ]
    assert frame == "m" * seed
    np.testing.assert_allclose(rows, np.reshape(expected, (-1, 3)), atol=1e-14)


def test_a_last_orientation_of_zero_gives_no_headings():
    message = to_path(to_header(1.0), np.ones((4, 2)))
    message.poses[-1].pose.orientation.w = 0.0
    assert Unpacker(serialize_message(message)).path().rows.shape == (4, 2)


@pytest.mark.parametrize("length", [0.6, 5.0])
def test_a_path_that_returns_to_its_start_is_not_done_there(length):
    out = np.linspace(0, length, 60)
    x = np.append(out, out[-2::-1])
    course = Course(np.column_stack([x, 0 * x, 0 * x]))
    there = [is_there(course.standing(complex(each, 0.02), 0.0), Nav2Settings()) for each in x]
    assert not any(there[:80]) and there[-1]
