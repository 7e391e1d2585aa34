"""Nav2's navigation servers, with this controller as `controller_server`."""

import os
import tempfile
from pathlib import Path

import yaml
from ament_index_python.packages import get_package_share_directory
from launch import LaunchDescription
from launch.actions import (
    DeclareLaunchArgument,
    GroupAction,
    IncludeLaunchDescription,
    OpaqueFunction,
    RegisterEventHandler,
)
from launch.conditions import IfCondition
from launch.event_handlers import OnShutdown
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node, PushRosNamespace
from launch_ros.descriptions import ParameterFile

from sampling_gpmpc_ros.files.text import read_text
from sampling_gpmpc_ros.settings import nav2_file
from sampling_gpmpc_ros.settings.parameter_file import MAX_BYTES, parse_value, read_parameter_file

CONFIG = Path(__file__).parent.parent / "config"
ALWAYS = ("planner_server", "behavior_server", "bt_navigator")
# With their packages, in the order of their start. The others start if the file has their section.
SERVERS = {
    "smoother_server": "nav2_smoother",
    "planner_server": "nav2_planner",
    "route_server": "nav2_route",
    "behavior_server": "nav2_behaviors",
    "velocity_smoother": "nav2_velocity_smoother",
    "collision_monitor": "nav2_collision_monitor",
    "bt_navigator": "nav2_bt_navigator",
    "waypoint_follower": "nav2_waypoint_follower",
    "docking_server": "opennav_docking",
    "following_server": "opennav_following",
}
TF = [("/tf", "tf"), ("/tf_static", "tf_static")]
COSTMAP_RATE = 5.0
# The tree's wait for a goal's acceptance [ms]. Its default of 20 is less than a busy control step,
# and one late answer aborts the whole navigation.
LEAST_WAIT = 1000


def read(arguments):
    """The user's file, with Nav2's placeholders filled in and its namespace taken off."""
    file, namespace = Path(arguments["params_file"]).expanduser(), arguments["namespace"].strip("/")
    text = read_text(file, MAX_BYTES).replace("<robot_namespace>", namespace and f"/{namespace}")
    for switch in ("KEEPOUT_ZONE_ENABLED", "SPEED_ZONE_ENABLED"):
        text = text.replace(switch, "false")
    tree = parse_value(str(file), text, repeats=True)
    if not isinstance(tree, dict) or not nav2_file.section(tree, "bt_navigator"):
        tree = tree.get(namespace) if isinstance(tree, dict) and namespace else None
    if not isinstance(tree, dict):
        raise RuntimeError(f"params_file: {file} is no Nav2 file: it has no section bt_navigator")
    return tree


def written(folder, name, tree):
    path = folder / f"{name}.yaml"
    path.write_text(yaml.safe_dump(tree), encoding="utf-8")
    return str(path)


def for_any_node(values):
    return {"/**": {"ros__parameters": values}}


def velocity_topics(tree, servers):
    """Where the controller and the behaviours send, and where the smoother does."""
    monitor = nav2_file.section(tree, "collision_monitor")
    last = monitor.get("cmd_vel_in_topic", "cmd_vel_smoothed") if monitor else "cmd_vel"
    return "cmd_vel_nav" if "velocity_smoother" in servers else last, last


def controller(arguments, tree, folder, simulated, cmd_vel):
    name, base = arguments["controller_params"], {}
    if name:
        shipped = CONFIG / f"{name}.yaml"
        base = read_parameter_file(shipped if shipped.is_file() else Path(name).expanduser())
    topics = nav2_file.topics(tree)
    values = nav2_file.controller_values(tree, base, os.environ.get("ROS_DISTRO", ""))
    values = {"use_scan": "scan" in topics, **values, "autostart": False, "use_sim_time": simulated}
    return Node(
        package="sampling_gpmpc_ros",
        executable="controller",
        name="controller_server",
        parameters=[written(folder, "controller", for_any_node(values))],
        remappings=[*TF, *topics.items(), ("cmd_vel", cmd_vel), ("map", "local_costmap/costmap")],
        output="screen",
    )


def local_costmap(tree, folder, simulated, namespace):
    """It lives in the stock server, and the recoveries and this controller need it.

    Alone it calls itself `costmap`, and forms no bond. On Humble it also fixes its own namespace.
    """
    values = nav2_file.section(tree, "local_costmap", "local_costmap")
    rate = max(values.get("publish_frequency", 0.0), COSTMAP_RATE)
    values |= {
        "always_send_full_costmap": True,
        "publish_frequency": rate,
        "use_sim_time": simulated,
    }
    humble, own = os.environ.get("ROS_DISTRO") == "humble", f"{namespace}/local_costmap"
    clearing = [f"clear_{way}_" for way in ("entirely", "around", "around_pose", "except")]
    remappings = [(topic, f"{namespace}{topic}") for topic, _ in TF]
    remappings += [(f"{each}costmap", f"{own}/{each}local_costmap") for each in clearing]
    remappings += [
        (each, f"{own}/{each}") for each in ("costmap", "costmap_raw", "published_footprint")
    ]
    return [
        Node(
            package="nav2_costmap_2d",
            executable="nav2_costmap_2d",
            name="local_costmap",
            namespace="local_costmap",
            parameters=[
                ParameterFile(written(folder, "costmap", for_any_node(values)), allow_substs=True)
            ],
            remappings=remappings,
            output="screen",
        ),
        manager(
            "local_costmap",
            ["/costmap/costmap" if humble else "local_costmap/local_costmap"],
            {"autostart": True, "bond_timeout": 0.0, "use_sim_time": simulated},
        ),
    ]


def manager(name, nodes, values):
    return Node(
        package="nav2_lifecycle_manager",
        executable="lifecycle_manager",
        name=f"lifecycle_manager_{name}",
        parameters=[{"node_names": nodes, **values}],
        output="screen",
    )


def navigation(context):
    arguments, temporary = context.launch_configurations, tempfile.TemporaryDirectory()
    simulated, autostart = (
        IfCondition(LaunchConfiguration(key)).evaluate(context)
        for key in ("use_sim_time", "autostart")
    )
    folder, root = Path(temporary.name), arguments["namespace"].strip("/")
    tree, namespace = read(arguments), root and f"/{root}"
    shared = written(folder, "nav2", {root: tree} if root else tree)
    servers = [name for name in SERVERS if name in ALWAYS or nav2_file.section(tree, name)]
    cmd_vel, smoothed = velocity_topics(tree, servers)
    own_remappings = {
        "behavior_server": [("cmd_vel", cmd_vel)],
        "velocity_smoother": [("cmd_vel", cmd_vel), ("cmd_vel_smoothed", smoothed)],
    }
    wait = max(nav2_file.section(tree, "bt_navigator").get("default_server_timeout", 0), LEAST_WAIT)
    own_values = {"bt_navigator": {"default_server_timeout": wait}}
    actions = [
        controller(arguments, tree, folder, simulated, cmd_vel),
        *local_costmap(tree, folder, simulated, namespace),
        *(
            Node(
                package=SERVERS[name],
                executable=SERVERS[name] if SERVERS[name].startswith("opennav") else name,
                name=name,
                parameters=[
                    ParameterFile(shared, allow_substs=True),
                    {"use_sim_time": simulated, **own_values.get(name, {})},
                ],
                remappings=[*TF, *own_remappings.get(name, [])],
                output="screen",
            )
            for name in servers
        ),
        manager(
            "navigation",
            ["controller_server", *servers],
            {"autostart": autostart, "use_sim_time": simulated},
        ),
    ]
    if arguments["map"]:
        file = Path(get_package_share_directory("nav2_bringup"), "launch", "localization_launch.py")
        given = {"params_file": written(folder, "localisation", tree), "use_composition": "False"}
        source = PythonLaunchDescriptionSource(str(file))
        actions.append(IncludeLaunchDescription(source, launch_arguments=given.items()))
    return [
        GroupAction([PushRosNamespace(namespace), *actions] if namespace else actions),
        RegisterEventHandler(OnShutdown(on_shutdown=lambda *_: temporary.cleanup())),
    ]


def generate_launch_description():
    # In a group, so that the defaults do not reach what a parent declares or includes later.
    actions = [
        DeclareLaunchArgument("params_file", description="Your Nav2 parameter file."),
        DeclareLaunchArgument(
            "controller_params",
            default_value="",
            description="A parameter file of this package, or a shipped one such as jackal.",
        ),
        DeclareLaunchArgument(
            "map", default_value="", description="With a map, Nav2's localisation starts too."
        ),
        DeclareLaunchArgument("namespace", default_value=""),
        DeclareLaunchArgument("use_sim_time", default_value="false"),
        DeclareLaunchArgument("autostart", default_value="true"),
        OpaqueFunction(function=navigation),
    ]
    return LaunchDescription([GroupAction(actions)])
