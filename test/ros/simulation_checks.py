"""Checks of a running `overtake_stop`, for launch_testing and for plain pytest alike.

A subclass provides `client`, made by `watch` before the nodes start.
"""

import unittest

import numpy as np
from nav_msgs.msg import Odometry
from ros_client import Client
from visualization_msgs.msg import MarkerArray

from sampling_gpmpc_ros.msg import Samples
from sampling_gpmpc_ros.ros.controller.commands import AckermannDriveStamped
from sampling_gpmpc_ros.ros.controller.diagnostics import OK
from sampling_gpmpc_ros.ros.conversion import from_odometry
from sampling_gpmpc_ros.scenarios import make_scenario
from sampling_gpmpc_ros.settings.loading import load_settings


def watch():
    client = Client()
    client.odometry = client.listen(Odometry, "odom")
    client.samples = client.listen(Samples, "controller/samples")
    client.markers = client.listen(MarkerArray, "controller/markers")
    if AckermannDriveStamped:
        client.drives = client.listen(AckermannDriveStamped, "drive")
    return client


class SimulationChecks:
    def states_until_parked(self):
        def parked():
            last = [from_odometry(each).state for each in self.client.odometry[-1:]]
            return last and last[0][0] > 60 and abs(last[0][3]) < 0.05

        self.client.until(parked)
        return np.array([from_odometry(each).state for each in self.client.odometry])

    def test_controller_activates_itself(self):
        self.client.diagnosed("control", OK, "ok")
        assert self.client.lifecycle_state() == "active"

    def test_car_parks_at_the_goal_without_a_violation(self):
        states = self.states_until_parked()
        scenario = make_scenario(load_settings("overtake_stop"))
        assert 68.5 <= states[-1, 0] <= 70
        assert min(min(scenario.margins(x, np.zeros(2), 0.0).values()) for x in states) > -1e-6

    def test_commands_are_named_and_bounded(self):
        self.states_until_parked()
        assert {tuple(each.names) for each in self.client.controls} == {("steer", "accel")}
        assert (np.abs([each.values for each in self.client.controls]) <= [0.6, 2.0]).all()

    def test_cmd_vel_gives_the_commanded_steering(self):
        self.states_until_parked()
        steering = {str(each.header.stamp): each.values[0] for each in self.client.controls}
        pairs = [
            (np.arctan(2.843 * each.twist.angular.z / each.twist.linear.x), steering[stamp])
            for each in self.client.twists
            if each.twist.linear.x > 0 and (stamp := str(each.header.stamp)) in steering
        ]
        assert len(pairs) > 50
        np.testing.assert_allclose(*np.transpose(pairs), atol=1e-9)

    @unittest.skipUnless(AckermannDriveStamped, "ackermann_msgs is not installed")
    def test_drive_gives_the_command_and_the_target_speed(self):
        self.states_until_parked()
        inputs = {str(each.header.stamp): each.values for each in self.client.controls}
        speeds = {str(each.header.stamp): each.twist.linear.x for each in self.client.twists}
        pairs = [
            (
                (each.drive.steering_angle, each.drive.acceleration, each.drive.speed),
                (inputs[stamp][0], abs(inputs[stamp][1]), speeds[stamp]),
            )
            for each in self.client.drives
            if (stamp := str(each.header.stamp)) in inputs and stamp in speeds
        ]
        assert len(pairs) > 50
        np.testing.assert_allclose(*np.swapaxes(pairs, 0, 1), atol=1e-5)

    def test_status_gives_outcome_times_and_margin(self):
        self.states_until_parked()
        solved = [each for each in self.client.statuses if each.outcome == each.OK]
        assert len(solved) > 50
        assert all(each.prepare_ms > 0 and each.feedback_ms > 0 for each in solved)
        assert all(each.margin > -1e-6 and each.constraint for each in solved)

    def test_samples_start_together_and_spread(self):
        self.states_until_parked()
        message = self.client.samples[40]
        states = np.reshape(message.states, (message.samples, message.horizon + 1, -1))
        assert states.shape == (20, 17, 4)
        assert np.ptp(states[:, 0], axis=0).max() < 1e-9 < np.ptp(states[:, -1, 1])

    def test_markers_show_the_scene_in_the_odometry_frame(self):
        def drawn():
            arrays = [array.markers for array in self.client.markers]
            return [each for each in arrays if {"samples", "driven"} <= {m.ns for m in each}]

        self.client.until(drawn)
        names = [marker.ns for marker in drawn()[-1]]
        expected = {"samples": 20, "car": 1, "road": 2, "obstacles": 4, "parked": 4, "driven": 1}
        assert {name: names.count(name) for name in expected} == expected
        assert {marker.header.frame_id for marker in drawn()[-1]} == {"map"}
        assert len({(marker.ns, marker.id) for marker in drawn()[-1]}) == len(names)
        for marker in drawn()[-1][1:]:  # what rviz2 would not show, or would warn of
            assert marker.color.a > 0 and marker.scale.x > 0
            if marker.type == marker.LINE_STRIP:
                assert len(marker.points) > 1 and marker.scale.y == marker.scale.z == 0
            else:
                assert min(marker.scale.y, marker.scale.z) > 0 and not marker.points
