"""Parameters of the action `follow_path`. Where Nav2 has the same one, the name is Nav2's."""

from dataclasses import dataclass

from sampling_gpmpc_ros.settings.field import Group, setting
from sampling_gpmpc_ros.settings.scenarios import ROAD


def _live(default: float, description: str) -> float:
    return setting(default, description, minimum=0.001, maximum=1e6, live=True, only=ROAD)


@dataclass(frozen=True, kw_only=True)
class Nav2Settings(Group):
    """When a goal succeeds, and when it fails."""

    controller_ids: str = setting(
        "FollowPath", "What a goal's controller_id may be, if not empty; commas between.", only=ROAD
    )
    wait_for_goal: bool = setting(
        False,
        "Where nav2_msgs is installed, send nothing on cmd_vel and drive until a goal or a path.",
        only=ROAD,
    )
    xy_goal_tolerance: float = _live(0.25, "A goal succeeds at rest within this distance [m].")
    yaw_goal_tolerance: float = _live(0.25, "And within this angle of its heading [rad].")
    required_movement_radius: float = _live(0.5, "Moving this far is progress towards a goal [m].")
    movement_time_allowance: float = _live(
        10.0, "A goal fails this long after the last progress [s]."
    )
