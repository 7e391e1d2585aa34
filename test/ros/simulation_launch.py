"""The checks, on the installed simulation.launch.py. Run this file with `launch_test`."""

import atexit
import contextlib
import sys
import unittest
from pathlib import Path

import launch_testing
from ament_index_python import get_package_share_directory
from launch import LaunchDescription
from launch.actions import IncludeLaunchDescription
from launch_testing.actions import ReadyToTest

sys.path.insert(0, str(Path(__file__).parent))

from ros_client import NAMESPACE
from simulation_checks import SimulationChecks, watch

from sampling_gpmpc_ros.ros.process.isolation import private_domain


@launch_testing.parametrize("use_sim_time", ["true", "false"])
def generate_test_description(use_sim_time):
    stack = contextlib.ExitStack()
    atexit.register(stack.close)
    stack.enter_context(private_domain())
    share = Path(get_package_share_directory("sampling_gpmpc_ros"))
    arguments = {"namespace": NAMESPACE, "use_sim_time": use_sim_time}
    simulation = IncludeLaunchDescription(
        str(share / "launch" / "simulation.launch.py"), launch_arguments=arguments.items()
    )
    return LaunchDescription([simulation, ReadyToTest()])


class TestSimulation(SimulationChecks, unittest.TestCase):
    @classmethod
    def setUpClass(cls):
        cls.client = watch()
        cls.addClassCleanup(cls.client.close)


@launch_testing.post_shutdown_test()
class TestShutdown(unittest.TestCase):
    def test_nodes_exit_cleanly(self, proc_info):
        launch_testing.asserts.assertExitCodes(proc_info)
