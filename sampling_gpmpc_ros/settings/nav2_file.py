"""This node's parameters from a Nav2 parameter file, whichever stock controller it tunes."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.settings.car import ACKERMANN, DIFFERENTIAL
from sampling_gpmpc_ros.settings.loading import make_settings
from sampling_gpmpc_ros.settings.parameter_file import SECTION, dotted, parse_value

OWN = "sampling_gpmpc"
"""The key in `controller_server` whose values are this node's own parameters."""

_LIMITS = {
    # Ours: the names that MPPI, DWB, Regulated Pure Pursuit and Graceful give it, and then the
    # list and the entry that hold it for the velocity smoother.
    "max_speed": (
        "vx_max max_vel_x desired_linear_vel max_linear_vel v_linear_max",
        "max_velocity",
        0,
    ),
    "max_accel": ("ax_max acc_lim_x max_linear_accel", "max_accel", 0),
    "max_brake": ("ax_min decel_lim_x max_linear_decel", "max_decel", 0),
    "max_yaw_rate": (
        "wz_max max_vel_theta max_angular_vel v_angular_max rotate_to_heading_angular_vel",
        "max_velocity",
        2,
    ),
    "max_yaw_accel": ("az_max acc_lim_theta max_angular_accel", "max_accel", 2),
}
_PLAIN_TWIST = ("humble", "iron", "jazzy")


def section(tree: Mapping[str, Any], *names: str) -> dict[str, Any]:
    """The parameters of the node at these `names`, by dotted key; empty if it has none."""
    branch: Any = tree
    for name in (*names, SECTION):
        branch = branch.get(name) or branch.get(f"/{name}") if isinstance(branch, dict) else None
    return dict(dotted("", branch)) if isinstance(branch, dict) else {}


def controller_values(
    tree: Mapping[str, Any], base: Mapping[str, Any], distro: str
) -> dict[str, Any]:
    """`base`, then what Nav2's `tree` says, then its `OWN` section; or InputError."""
    server, costmap = (
        section(tree, "controller_server"),
        section(tree, "local_costmap", "local_costmap"),
    )
    names = server.get("controller_plugins") or ["FollowPath"]
    plugin, own = _below(server, names[0]), _below(server, OWN)
    kind = {**base, **own}.get(
        "motion_model", ACKERMANN if "lf" in {**base, **own} else DIFFERENTIAL
    )
    if str(plugin.get("motion_model", "")).lower() == ACKERMANN and kind != ACKERMANN:
        raise InputError(
            f"controller_server: {names[0]} drives a car, whose axles Nav2's file does not give; "
            f"add lf, lr and max_steer under {OWN}, or name a file as controller_params"
        )
    values = {
        **_limits(plugin, section(tree, "velocity_smoother")),
        **_outline(costmap),
        **_checks(server),
        "controller_ids": ",".join(names),
        "enable_stamped_cmd_vel": server.get("enable_stamped_cmd_vel", distro not in _PLAIN_TWIST),
    }
    if frequency := server.get("controller_frequency"):
        values["period"] = min(max(1 / _number("controller_frequency", frequency), 0.01), 0.2)
    if kind == ACKERMANN:
        radius = values.pop("robot_radius", 0.0)
        values |= {"car_length": 2 * radius, "car_width": 2 * radius} if radius else {}
        values = {k: v for k, v in values.items() if not k.startswith(("max_yaw", "body_offset"))}
    fixed = {"scenario": "track", "motion_model": kind, "track": "", "wait_for_goal": True}
    values = {**base, **values, **fixed, **own}
    make_settings(values)
    return values


def topics(tree: Mapping[str, Any]) -> dict[str, str]:
    """Nav2's name for the odometry, and for the local costmap's first laser if it has one."""
    found = {"odom": section(tree, "controller_server").get("odom_topic", "odom")}
    costmap = section(tree, "local_costmap", "local_costmap")
    for layer in costmap.get("plugins", ()):
        for source in str(costmap.get(f"{layer}.observation_sources", "")).split():
            given = _below(costmap, f"{layer}.{source}")
            if given.get("data_type", "LaserScan") == "LaserScan" and given.get("marking", True):
                found.setdefault("scan", given.get("topic", source))
    return found


def _below(values: Mapping[str, Any], name: str) -> dict[str, Any]:
    return {key[len(name) + 1 :]: v for key, v in values.items() if key.startswith(f"{name}.")}


def _limits(plugin: dict[str, Any], smoother: Mapping[str, Any]) -> dict[str, float]:
    """The lower of the controller's and the smoother's."""
    plugin = {**_below(plugin, "primary_controller"), **plugin}  # behind a rotation shim
    found = {}
    for ours, (names, listed, entry) in _LIMITS.items():
        given = [_number(name, plugin[name]) for name in names.split() if name in plugin][:1]
        given += _entry(smoother, listed, entry)
        if any(given):
            found[ours] = min(abs(each) for each in given if each)
    backwards = [-_number(name, plugin[name]) for name in ("vx_min", "min_vel_x") if name in plugin]
    if plugin.get("allow_reversing") or plugin.get("allow_backward"):
        backwards.append(found.get("max_speed", 0.0))
    if backwards:
        allowed = [-each for each in _entry(smoother, "min_velocity", 0)]
        found["max_reverse_speed"] = max(min(backwards + allowed), 0.0)
    return found


def _entry(smoother: Mapping[str, Any], name: str, entry: int) -> list[float]:
    """The yaw's is the last of three or of six."""
    values = smoother.get(name)
    return (
        [_number(name, values[-1 if entry else 0])] if isinstance(values, list) and values else []
    )


def _outline(costmap: Mapping[str, Any]) -> dict[str, float]:
    """The rectangle round the footprint, about the robot's axis; or else the radius."""
    text = costmap.get("footprint") or "[]"
    try:
        corners = np.array(parse_value("footprint", text) if isinstance(text, str) else text, float)
    except (TypeError, ValueError):
        corners = np.zeros(1)
    if not corners.size:
        return {"robot_radius": costmap["robot_radius"]} if "robot_radius" in costmap else {}
    if corners.shape[1:] != (2,) or len(corners) < 3:
        raise InputError(f"local_costmap: footprint: expected three or more [x, y], got {text!r}")
    x, y = corners.T
    sizes = np.ptp(x), 2 * np.abs(y).max(), (x.max() + x.min()) / 2, 0.0
    return dict(
        zip(
            ("car_length", "car_width", "body_offset", "robot_radius"),
            map(float, sizes),
            strict=True,
        )
    )


def _checks(server: Mapping[str, Any]) -> dict[str, Any]:
    """Of the first goal checker and the first progress checker."""
    kinds = {
        "goal_checker": ("xy_goal_tolerance", "yaw_goal_tolerance"),
        "progress_checker": ("required_movement_radius", "movement_time_allowance"),
    }

    def pairs() -> Iterator[tuple[str, Any]]:
        for kind, keys in kinds.items():
            names = server.get(f"{kind}_plugins") or [server.get(f"{kind}_plugin", kind)]
            checker = _below(server, names[0])
            yield from ((key, checker[key]) for key in keys if key in checker)

    return dict(pairs())


def _number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, (int, float)):
        raise InputError(f"{name}: expected a number, got {value!r}")
    return float(value)
