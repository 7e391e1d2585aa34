"""Parameters of the ROS nodes."""

from dataclasses import dataclass

from sampling_gpmpc_ros.settings.field import Group, setting
from sampling_gpmpc_ros.settings.scenarios import CARS, ROAD

TIMEOUT_PRESET = {"state_timeout": 0.25, "command_timeout": 0.5}
"""Of every shipped scenario, and the shortest defaults of any other system [s]."""
_TIMEOUT_STEPS = 2.5


@dataclass(frozen=True, kw_only=True)
class NodeSettings(Group):
    """What only the nodes read."""

    autostart: bool = setting(True, "Configure and activate the controller at start-up.")
    state_timeout: float = setting(
        0.0,
        "The controller stops the system once its latest state is older than this [s]. "
        "0: the longer of 0.25 s and 2.5 steps. The shipped scenarios set 0.25.",
        minimum=0,
        maximum=5,
        maximum_steps=50,
        live=True,
    )
    obstacle_timeout: float = setting(
        0.0,
        "The controller stops the car once the obstacles topic is silent this long [s]. 0: never.",
        minimum=0,
        maximum=3600,
        live=True,
    )
    transform_timeout: float = setting(
        1.0,
        "The controller stops the car once a transform that it needs is older than this [s].",
        minimum=0.001,
        maximum=3600,
        live=True,
    )
    track_frame: str = setting(
        "",
        "The frame of the track, line and map files. Empty for the odometry's.",
        only=ROAD,
    )
    use_scan: bool = setting(True, "Whether the controller listens to the topic scan.")
    use_map: bool = setting(True, "Whether the controller listens to the topic map.")
    enable_stamped_cmd_vel: bool = setting(
        True, "Whether cmd_vel is a geometry_msgs/TwistStamped, and not a Twist."
    )
    command_before_state: bool = setting(
        False,
        "Command a standstill with straight wheels until the first state, for a vehicle that "
        "sends no odometry until it is commanded.",
        only=CARS,
    )
    speed_lag: float = setting(
        0.0,
        "Time constant of the vehicle's own speed control [s]. The speed in cmd_vel and drive "
        "leads by this much, so that the car accelerates as planned.",
        minimum=0,
        maximum=5,
        live=True,
    )
    record: str = setting(
        "", "A CSV file in which the controller records its drive for `gpmpc fit`.", live=True
    )
    command_timeout: float = setting(
        0.0,
        "The plant node stops the system once commands are missing this long [s]. "
        "0: the longer of 0.5 s and 2.5 steps. The shipped scenarios set 0.5.",
        minimum=0,
        maximum=60,
        maximum_steps=50,
    )
    lock_step_speed: float = setting(
        1.0,
        "With use_sim_time, the plant node's clock runs at most this many times real time.",
        minimum=0.001,
        maximum=1e6,
    )

    def get_state_timeout(self, dt: float) -> float:
        """Return `state_timeout`, or its default for a system whose step is `dt` [s]."""
        return self.state_timeout or max(TIMEOUT_PRESET["state_timeout"], _TIMEOUT_STEPS * dt)

    def get_command_timeout(self, dt: float) -> float:
        """Return `command_timeout`, or its default for a system whose step is `dt` [s]."""
        return self.command_timeout or max(TIMEOUT_PRESET["command_timeout"], _TIMEOUT_STEPS * dt)
