"""Both executables as real processes."""

import importlib.util
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from nav_msgs.msg import Odometry
from ros_client import Client
from simulation_checks import SimulationChecks, watch

from sampling_gpmpc_ros.msg import Control
from sampling_gpmpc_ros.ros.process.isolation import private_domain


class TestSimulation(SimulationChecks):
    @pytest.fixture(scope="class", autouse=True)
    def nodes(self, request):
        parameters = {"scenario": "overtake_stop", "use_sim_time": True, "lock_step_speed": 3}
        with private_domain(), watch() as client:
            request.cls.client = client
            processes = [client.start(name, parameters) for name in ("controller", "plant")]
            yield
        assert [process.returncode for process in processes] == [0, 0]


@pytest.mark.skipif(
    not importlib.util.find_spec("launch_testing"), reason="launch_testing is not installed"
)
@pytest.mark.parametrize("name", ["simulation_launch.py", "included_launch.py"])
def test_launch_files_pass_their_checks(name):
    script = Path(__file__).with_name(name)
    subprocess.run([sys.executable, "-m", "launch_testing.launch_test", script], check=True)


def test_plant_ignores_bad_commands_and_stops_when_commands_stop():
    with private_domain(), Client() as client:
        odometry = client.listen(Odometry, "odom")
        control = client.node.create_publisher(Control, "control", 10)
        client.start("plant", {"scenario": "overtake", "command_timeout": 0.3})

        def speed():
            return odometry[-1].twist.twist.linear.x if odometry else 0.0

        def send():
            control.publish(Control(names=["accel", "steer"], values=[2.0, 0.1]))
            control.publish(Control(values=[np.nan, 1.0]))
            control.publish(Control(values=[1.0]))

        client.until(lambda: speed() > 0.5, again=send)
        client.until(lambda: abs(speed()) < 1e-9)
        speeds = [each.twist.twist.linear.x for each in odometry]
        assert min(speeds) > -1e-9
        assert np.abs(np.diff(speeds)).max() <= 2 * 0.06 + 1e-9
        assert odometry[-1].pose.pose.orientation.z > 0
