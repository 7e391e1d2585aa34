"""The controller alone, for a vehicle."""

from pathlib import Path

from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, GroupAction, LogInfo, OpaqueFunction
from launch.conditions import IfCondition
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node

PACKAGE = "sampling_gpmpc_ros"
CONFIG = Path(__file__).parent.parent / "config"
# Each argument's topic. `map` is no argument, since Nav2's launch files give that name to a file.
TOPICS = {
    **{name: name for name in ("odom", "state", "reference", "path", "obstacles")},
    **{name: name for name in ("control", "cmd_vel", "drive")},
    **{name: name for name in ("control_applied", "cmd_vel_applied")},
    "scan_topic": "scan",
    "map_topic": "map",
}
OVERRIDES = ("use_sim_time", "autostart", "model", "record")
MODEL_FORMAT = b"sampling_gpmpc_ros model"


def is_inherited(key, value):
    """Whether `value` was meant for another launch file: each sees the arguments of its parents."""
    if key == "record":  # a switch for a bag, not a file
        return value.lower() in ("true", "false", "0", "1")
    if key != "model" or value.endswith(".model"):
        return False
    try:  # `model` is often a URDF file or the name of a robot
        with Path(value).expanduser().open("rb") as file:
            return MODEL_FORMAT not in file.read(4 * len(MODEL_FORMAT))
    except (OSError, ValueError):
        return True


def controller(context):
    arguments = context.launch_configurations
    name = arguments["params_file"]
    file = next(
        (f for f in (CONFIG / f"{name}.yaml", Path(name).expanduser()) if f.is_file()), None
    )
    if file is None:  # launch would only warn, and the node would drive with its defaults
        shipped = ", ".join(sorted(each.stem for each in CONFIG.glob("*.yaml")))
        raise RuntimeError(f"params_file: {name} is neither a file nor one of {shipped}")
    given = {key: arguments[key] for key in OVERRIDES if arguments[key]}
    inherited = [key for key, value in given.items() if is_inherited(key, value)]
    overrides = [f"{key}:={value}" for key, value in given.items() if key not in inherited]
    return [
        *(
            LogInfo(msg=f"controller: ignores {key}:={given[key][:80]} as another node's")
            for key in inherited
        ),
        Node(
            package=PACKAGE,
            executable="controller",
            namespace=arguments["namespace"],
            ros_arguments=[
                *("--params-file", str(file)),
                *(word for override in overrides for word in ("-p", override)),
            ],
            remappings=[
                (topic, arguments[key]) for key, topic in TOPICS.items() if arguments[key] != topic
            ],
            output="screen",
        ),
    ]


def generate_launch_description():
    # In a group, so that the defaults do not reach what a parent declares or includes later.
    actions = [
        DeclareLaunchArgument(
            "params_file", description="A parameter file, or a shipped one such as one_tenth."
        ),
        DeclareLaunchArgument("namespace", default_value=""),
        DeclareLaunchArgument("rviz", default_value="false", description="Start rviz2."),
        *(
            DeclareLaunchArgument(key, default_value="", description="Overrides the file's.")
            for key in OVERRIDES
        ),
        *(
            DeclareLaunchArgument(key, default_value=topic, description="The topic's name.")
            for key, topic in TOPICS.items()
        ),
        Node(
            package="rviz2",
            executable="rviz2",
            namespace=LaunchConfiguration("namespace"),
            arguments=["-d", str(CONFIG / "controller.rviz")],
            condition=IfCondition(LaunchConfiguration("rviz")),
        ),
        OpaqueFunction(function=controller),  # last, so that a missing rviz2 starts nothing
    ]
    return LaunchDescription([GroupAction(actions)])
