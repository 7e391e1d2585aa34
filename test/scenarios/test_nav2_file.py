"""This node's parameters from Nav2's."""

import pytest

from sampling_gpmpc_ros.api import InputError
from sampling_gpmpc_ros.settings.nav2_file import controller_values, topics


def tree(plugin=(), costmap=(), smoother=(), **server):
    return {
        "controller_server": {"ros__parameters": {"FollowPath": dict(plugin), **server}},
        "local_costmap": {"local_costmap": {"ros__parameters": dict(costmap)}},
        "velocity_smoother": {"ros__parameters": dict(smoother)},
    }


@pytest.mark.parametrize(
    "plugin",
    [
        {"vx_max": 0.7, "vx_min": -0.7, "wz_max": 1.2},
        {"max_vel_x": 0.7, "min_vel_x": -0.7, "max_vel_theta": 1.2},
        {"desired_linear_vel": 0.7, "allow_reversing": True, "rotate_to_heading_angular_vel": 1.2},
        {
            "rotate_to_heading_angular_vel": 9,
            "primary_controller": {"vx_max": 0.7, "vx_min": -0.7, "wz_max": 1.2},
        },
    ],
)
def test_each_stock_controller_s_limits_are_read(plugin):
    values = controller_values(tree(plugin), {}, "jazzy")
    assert [values[f"max_{name}"] for name in ("speed", "reverse_speed", "yaw_rate")] == [
        0.7,
        0.7,
        1.2,
    ]
    assert values["motion_model"] == "differential" and not values["enable_stamped_cmd_vel"]


def test_the_smoother_lowers_limits_and_the_own_section_has_the_last_word():
    smoother = {"max_velocity": [0.4, 0, 3], "min_velocity": [0, 0, -3], "max_decel": [-1.5, 0, -2]}
    given = tree(
        {"vx_max": 0.7, "vx_min": -0.3, "wz_max": 1.2}, (), smoother, controller_frequency=10
    )
    given["controller_server"]["ros__parameters"]["sampling_gpmpc"] = {"max_yaw_rate": 1.0}
    values = controller_values(given, {"max_speed": 2.0, "margin": 0.07}, "kilted")
    expected = {"max_speed": 0.4, "max_reverse_speed": 0, "max_brake": 1.5, "max_yaw_rate": 1.0}
    assert {
        **expected,
        "margin": 0.07,
        "period": 0.1,
        "enable_stamped_cmd_vel": True,
    }.items() <= values.items()


def test_a_footprint_goes_before_the_radius_and_lies_within_the_outline():
    footprint = "[ [0.3, 0.1], [0.3, -0.2], [-0.1, -0.2], [-0.1, 0.1] ]"
    values = controller_values(tree(costmap={"footprint": footprint, "robot_radius": 0.2}), {}, "")
    sizes = [values[name] for name in ("car_length", "car_width", "body_offset", "robot_radius")]
    assert sizes == pytest.approx([0.4, 0.4, 0.1, 0])
    assert (
        controller_values(tree(costmap={"footprint": "[]", "robot_radius": 0.2}), {}, "")[
            "robot_radius"
        ]
        == 0.2
    )


def test_the_first_checkers_and_the_first_laser_count():
    layer = {
        "observation_sources": "cloud front",
        "cloud": {"data_type": "PointCloud2"},
        "front": {"topic": "/laser"},
    }
    checkers = {"goal_checker_plugins": ["fine", "rough"], "fine": {"xy_goal_tolerance": 0.05}}
    given = tree(
        (),
        {"plugins": ["seen"], "seen": layer},
        (),
        progress_checker={"movement_time_allowance": 4},
        **checkers,
    )
    values = controller_values(given, {}, "")
    assert (values["xy_goal_tolerance"], values["movement_time_allowance"]) == (0.05, 4)
    assert topics(given) == {"odom": "odom", "scan": "/laser"}


def test_a_car_takes_its_axles_from_elsewhere():
    given = tree({"motion_model": "Ackermann", "wz_max": 2, "vx_max": 1}, {"robot_radius": 0.3})
    with pytest.raises(InputError, match="lf, lr"):
        controller_values(given, {}, "")
    values = controller_values(given, {"lf": 0.3, "lr": 0.0}, "")
    assert (values["motion_model"], values["car_width"], values["max_speed"]) == (
        "ackermann",
        0.6,
        1,
    )


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (tree(costmap={"footprint": "[[1, 2], [3]]"}), "footprint"),
        (tree({"vx_max": "fast"}), "vx_max"),
        (tree(sampling_gpmpc={"margn": 0.1}), "did you mean margin"),
    ],
)
def test_what_cannot_be_read_is_named(given, words):
    with pytest.raises(InputError, match=words):
        controller_values(given, {}, "")
