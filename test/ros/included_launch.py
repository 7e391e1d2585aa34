"""The installed controller.launch.py, included in a bring-up. Run this file with `launch_test`."""

import atexit
import contextlib
import sys
import tempfile
import unittest
from pathlib import Path

import launch_testing
from ament_index_python import get_package_share_directory
from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, IncludeLaunchDescription, OpaqueFunction
from launch_ros.actions import SetParameter, SetParametersFromFile
from launch_testing.actions import ReadyToTest

sys.path.insert(0, str(Path(__file__).parent))

from ros_client import NAMESPACE, Client

from sampling_gpmpc_ros.ros.process.isolation import private_domain

OTHERS = """
amcl: {ros__parameters: {max_beams: 60}}
/**: {ros__parameters: {robot_name: rover}}
"""


def generate_test_description():
    stack = contextlib.ExitStack()
    atexit.register(stack.close)
    stack.enter_context(private_domain())
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
    (folder / "robot.urdf").write_text("<robot name='rover'/>")
    (folder / "others.yaml").write_text(OTHERS)
    share = Path(get_package_share_directory("sampling_gpmpc_ros"))
    arguments = {"params_file": "one_tenth", "namespace": NAMESPACE, "scan_topic": "front/scan"}
    parents = {"model": str(folder / "robot.urdf"), "map": "house.yaml", "record": "false"}
    afterwards = {}
    description = LaunchDescription(
        [
            *(DeclareLaunchArgument(key, default_value=value) for key, value in parents.items()),
            SetParameter("use_sim_time", True),
            SetParametersFromFile(str(folder / "others.yaml")),
            IncludeLaunchDescription(
                str(share / "launch" / "controller.launch.py"), launch_arguments=arguments.items()
            ),
            DeclareLaunchArgument("rviz", default_value="the parent's"),
            OpaqueFunction(
                function=lambda context: afterwards.update(context.launch_configurations)
            ),
            ReadyToTest(),
        ]
    )
    return description, {"afterwards": afterwards}


class TestIncluded(unittest.TestCase):
    def test_controller_runs_on_its_own_file(self):
        with Client() as client:
            client.await_controller()
            assert client.lifecycle_state() == "active"
            values = [client.get(key) for key in ("car_width", "model", "record", "use_sim_time")]
            assert values == [0.31, "", "", True]
            for topic in ("front/scan", "map"):
                name = client.node.resolve_topic_name(topic)
                client.until(lambda name=name: client.node.count_subscribers(name))

    def test_parent_keeps_its_own_defaults(self, afterwards):
        assert afterwards["rviz"] == "the parent's"


@launch_testing.post_shutdown_test()
class TestShutdown(unittest.TestCase):
    def test_node_exits_cleanly(self, proc_info):
        launch_testing.asserts.assertExitCodes(proc_info)
