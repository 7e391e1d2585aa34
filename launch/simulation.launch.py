"""The controller and the simulated plant."""

from pathlib import Path

from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, GroupAction, OpaqueFunction, Shutdown
from launch.conditions import IfCondition
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node

CONFIG = Path(__file__).parent.parent / "config"


def nodes(context):
    arguments = context.launch_configurations
    shipped = CONFIG / f"{arguments['scenario']}.yaml"
    parameters = {
        "scenario": str(shipped) if shipped.is_file() else arguments["scenario"],
        "use_sim_time": IfCondition(LaunchConfiguration("use_sim_time")).evaluate(context),
    }
    return [
        Node(
            package="sampling_gpmpc_ros",
            executable=executable,
            namespace=arguments["namespace"],
            parameters=[parameters],
            output="screen",
            on_exit=Shutdown(),
        )
        for executable in ("controller", "plant")
    ]


def generate_launch_description():
    # In a group, so that the defaults do not reach what a parent declares or includes later.
    actions = [
        DeclareLaunchArgument(
            "scenario",
            default_value="overtake_stop",
            description="A shipped name, package.module:function or a parameter file.",
        ),
        DeclareLaunchArgument("namespace", default_value=""),
        DeclareLaunchArgument(
            "use_sim_time",
            default_value="false",
            description="Lock step: the plant publishes /clock and waits for each command.",
        ),
        DeclareLaunchArgument("rviz", default_value="false", description="Start rviz2."),
        Node(
            package="rviz2",
            executable="rviz2",
            namespace=LaunchConfiguration("namespace"),
            arguments=["-d", str(CONFIG / "controller.rviz")],
            condition=IfCondition(LaunchConfiguration("rviz")),
        ),
        OpaqueFunction(function=nodes),  # last, so that a missing rviz2 starts nothing
    ]
    return LaunchDescription([GroupAction(actions)])
