"""The topic `reference`."""

import json

import numpy as np
import pytest
import textbook
from learning_drives import gpmpc
from ros_client import Client
from rosgraph_msgs.msg import Clock
from trajectory_msgs.msg import JointTrajectory

from sampling_gpmpc_ros import api
from sampling_gpmpc_ros.msg import State
from sampling_gpmpc_ros.ros.controller.diagnostics import WARN
from sampling_gpmpc_ros.ros.conversion import seconds, to_header, to_stamp, to_trajectory
from sampling_gpmpc_ros.ros.process.isolation import private_domain
from sampling_gpmpc_ros.ros.qos import LATCHED

NAMES = ("target_z", "target_x", "target_y")


def circle(times):
    return np.column_stack([np.sin(0.6 * times), 1 - np.cos(0.6 * times), 1 + 0.05 * times])


class Flight(Client):
    """The shipped quadrotor in lock step. Its first reference is latched before the start."""

    def __init__(self):
        super().__init__()
        self.scenario, self.time = api.make_scenario(api.load_settings("quadrotor")), 50.0
        self.plant = self.scenario.make_plant()
        self.clock = self.node.create_publisher(Clock, "/clock", 10)
        self.states = self.node.create_publisher(State, "state", 10)
        self.references = self.node.create_publisher(JointTrajectory, "reference", LATCHED)
        times = np.arange(0, 30, 0.02)
        self.references.publish(self.reference(times, circle(times), stamp=self.time))
        self.start("controller", {"scenario": "quadrotor", "use_sim_time": True})
        self.await_controller()

    def reference(self, times, positions, stamp=0.0):
        return to_trajectory(
            to_header(stamp), NAMES, np.array(times), np.roll(positions, 1, axis=1)
        )

    def send(self):
        self.clock.publish(Clock(clock=to_stamp(self.time)))
        self.states.publish(
            State(header=to_header(self.time), values=self.plant.measure().tolist())
        )

    def answered(self):
        return self.controls and abs(seconds(self.controls[-1].header.stamp) - self.time) < 1e-6

    def fly(self, steps):
        """How far it then is from the circle."""
        for _ in range(steps):
            self.send()
            self.until(self.answered, again=self.send)
            self.plant.step(np.array(self.controls[-1].values))
            self.time += self.scenario.dt
        return np.linalg.norm(self.plant.state[:3] - circle(np.array([self.time - 50]))[0])


@pytest.mark.long
def test_a_quadrotor_follows_it_and_keeps_it_when_a_malformed_one_comes():
    with private_domain(), Flight() as flight:
        assert flight.fly(80) < 0.12
        misnamed, short = (flight.reference([0.0], [[9.0, 9, 9]]) for _ in range(2))
        misnamed.joint_names = ["x", "y", "z"]
        short.points[0].positions = [1.0]
        for message, words in (
            (misnamed, "it names x, y, z; expected target_x, target_y, target_z"),
            (short, "point 0 has 1 positions; expected 3"),
            (flight.reference([0.0], [[0, np.nan, 1]]), "it holds NaN"),
            (flight.reference([1.0, 0.5], np.ones((2, 3))), "the times must increase"),
            (flight.reference([], np.ones((0, 3))), "has no points"),
        ):
            flight.references.publish(message)
            flight.diagnosed("reference", WARN, f"dropped a reference and kept the last: {words}")
            assert flight.fly(5) < 0.12

        here = flight.plant.state[:3].copy()
        flight.references.publish(flight.reference([0.0, 3.0], [here, [-1.0, 0.5, 2.0]]))
        flight.pause(0.3)
        flight.fly(30)
        assert flight.plant.state[2] == pytest.approx((here[2] + 2) / 2, abs=0.15)
        flight.fly(70)
        np.testing.assert_allclose(flight.plant.state[:3], [-1.0, 0.5, 2.0], atol=0.05)


def test_the_plant_sends_its_system_s_reference_and_only_what_is_measured(tmp_path, monkeypatch):
    monkeypatch.chdir(textbook.__file__.rpartition("/")[0])
    values = ("steps=60", "learn=true", "horizon=20", "margin=0.01")
    words = [word for each in values for word in ("--set", each)]
    assert gpmpc("demo", "textbook:cart", "--lock-step", "--out", tmp_path, *words) == 0
    final = json.loads((tmp_path / "summary.json").read_text())["final_state"]
    assert final["position"] == pytest.approx(np.sin(1.5 * 60 * textbook.DT), abs=0.1)
