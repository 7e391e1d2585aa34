"""The topic `cmd_vel_applied` of a robot."""

import numpy as np
import pytest
from geometry_msgs.msg import TwistStamped
from ros_client import Client

from sampling_gpmpc_ros import api
from sampling_gpmpc_ros.ros.controller.applied import AppliedInputs
from sampling_gpmpc_ros.ros.controller.diagnostics import Diagnostics
from sampling_gpmpc_ros.ros.conversion import to_header
from sampling_gpmpc_ros.ros.process.isolation import private_domain


def test_applied_twists_are_averaged_by_their_stamps_and_expire():
    values = {"motion_model": "differential", "state_timeout": 5.0}
    scenario = api.make_scenario(api.load_settings("track", values))
    dt = scenario.dt
    with private_domain(), Client() as client:
        applied = AppliedInputs(client.node, scenario, Diagnostics(client.node))
        publisher = client.node.create_publisher(TwistStamped, "cmd_vel_applied", 10)
        client.until(publisher.get_subscription_count)
        start = 1e-9 * client.node.get_clock().now().nanoseconds
        assert applied.compute_mean(start, start + dt) is None
        for offset, speed, yaw_rate in ((0.0, 0.4, 1.0), (0.1, np.nan, 0.0), (0.25, 0.0, -1.0)):
            message = TwistStamped(header=to_header(start + offset * dt))
            message.twist.linear.x, message.twist.angular.z = speed, yaw_rate
            publisher.publish(message)

        def has_last_message():
            mean = applied.compute_mean(start, start + dt)
            return mean is not None and mean[1] < 0

        client.until(has_last_message)
        assert applied.compute_mean(start, start + dt) == pytest.approx([0.1, -0.5], abs=1e-4)
        assert applied.compute_mean(start + dt, start + 2 * dt) == pytest.approx([0.0, -1.0])
        assert applied.compute_mean(start + 2 * dt, start + 3 * dt) is None
