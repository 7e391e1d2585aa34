"""Parameters of cars and robots."""

from dataclasses import dataclass, field
from typing import Any

from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.settings.field import setting
from sampling_gpmpc_ros.settings.obstacles import ObstacleSettings
from sampling_gpmpc_ros.settings.plant import PlantSettings
from sampling_gpmpc_ros.settings.road import CIRCUIT, RoadSettings
from sampling_gpmpc_ros.settings.scenarios import CARS, ROAD, road_number

ACKERMANN, DIFFERENTIAL = "ackermann", "differential"
_ROBOT_ONLY = ("max_yaw_rate", "max_yaw_accel", "robot_radius", "body_offset")

TRACK_PRESET: dict[str, Any] = {
    "track": CIRCUIT,
    "steps": 1_000_000,
    "margin": 0.2,
    "sampler": "pathwise",
    "learn": True,
    "feedback_riccati": True,
}
PARK_PRESET: dict[str, Any] = {
    **TRACK_PRESET,
    "track": "",
    "steps": 1000,
    "margin": 0.1,
    "max_speed": 2.0,
    "max_reverse_speed": 1.0,
    "lf": 2.8,
    "lr": 0.0,
    "road_width": 9.0,
    "obstacles": tuple(number for x in (2.0, 7.4, 19.2) for number in (x, -2.7, 2.4, 0.95, 0.0)),
}
ROBOT_PRESET: dict[str, Any] = {
    "track": "",
    "period": 0.05,
    "margin": 0.03,
    "road_width": 4.0,
    "car_length": 0.5,
    "car_width": 0.4,
    "max_speed": 0.5,
    "max_accel": 1.0,
    "max_brake": 2.0,
    "max_lateral_accel": 1.5,
    "wait_for_goal": True,
}
"""What `motion_model` differential changes in the preset of `track`."""
_POSTS = (
    *((1.6, 0.1), (1.9, 1.2), (2.1, -1.1), (3.2, 0.7), (3.3, -0.5), (3.9, 1.5), (4.5, -1.3)),
    *((4.7, 0.0), (5.6, 0.9), (6.1, -0.6), (6.9, 1.4), (7.1, 0.3)),
)
CLUTTER_PRESET: dict[str, Any] = {
    **TRACK_PRESET,
    **ROBOT_PRESET,
    "motion_model": DIFFERENTIAL,
    "steps": 1000,
    "max_speed": 1.0,
    "obstacles": tuple(number for post in _POSTS for number in (*post, 0.18, 0.18, 0.0)),
    "plant.delay": 0.1,
}


def _live(default: float, description: str, minimum: float = 0, maximum: float = 1e4) -> float:
    return setting(default, description, minimum=minimum, maximum=maximum, live=True, only=ROAD)


@dataclass(frozen=True, kw_only=True)
class CarSettings(ObstacleSettings, RoadSettings):
    """A car or a robot, and what it is asked to do."""

    motion_model: str = setting(
        ACKERMANN,
        "ackermann: a car. differential: a robot that turns on the spot, also by skidding.",
        choices=(ACKERMANN, DIFFERENTIAL),
        only=ROAD,
    )
    max_speed: float = setting(
        15.0, "Speed limit [m/s].", minimum=0, maximum=100, live=True, only=CARS
    )
    max_reverse_speed: float = road_number(
        0.0, "Speed limit in reverse [m/s]. At 0 the car never reverses.", 0, 100
    )
    period: float = road_number(0.06, "The control period [s].", 0.01, 0.2)

    lf: float = road_number(
        1.105, "From the odometry's point forward to the front axle [m].", 0, 10
    )
    lr: float = road_number(1.738, "From the odometry's point back to the rear axle [m].", 0, 10)
    car_length: float = road_number(
        4.5, "Bumper to bumper, centred between the axles [m].", 0.05, 30
    )
    car_width: float = road_number(1.8, "The body's width [m].", 0.02, 5)
    robot_radius: float = road_number(
        0.0, "Above 0, a robot's outline is a circle of this radius [m].", 0, 5
    )
    body_offset: float = road_number(
        0.0, "From a robot's point of turning forward to the middle of its outline [m].", -5, 5
    )
    driven_share: float = road_number(
        0.5, "The share of the weight on driven wheels: 1 with all-wheel drive.", 0.1, 1
    )
    steer_lag: float = road_number(0.0, "Time constant of the steering, to be modelled [s].", 0, 2)

    max_steer: float = _live(0.6, "Largest steering angle at the tyre [rad].", 0.01, 1.2)
    max_steer_rate: float = _live(0.8, "Fastest change of the steering [rad/s].", 0.01, 100)
    max_yaw_rate: float = _live(1.5, "A robot's fastest turning [rad/s].", 0.01, 20)
    max_yaw_accel: float = _live(3.0, "The fastest change of that [rad/s²].", 0.01, 200)
    max_accel: float = _live(3.0, "Largest acceleration [m/s²].", 0.01, 30)
    max_brake: float = _live(6.0, "Hardest braking [m/s²].", 0.01, 30)
    brake_share: float = _live(
        0.5, "The share of max_brake that planned stops and bends use.", 0.05, 0.95
    )
    max_jerk: float = _live(15.0, "Fastest change of the acceleration [m/s³].", 0.1, 1e3)
    max_lateral_accel: float = _live(
        4.0, "Caps the speed in bends, besides the grip that the samples have [m/s²].", 0.01, 30
    )

    lateral_weight: float = _live(100.0, "Cost of distance from the line, in wheelbases.")
    heading_weight: float = _live(100.0, "Cost of travelling across the line.")
    speed_weight: float = _live(20.0, "Cost of speed error, in wheelbases a second.", 1e-3)
    steer_weight: float = _live(20.0, "Cost of turning other than the bend needs.")
    steer_rate_weight: float = _live(0.3, "Cost of the steering's rate.", 1e-3)
    accel_weight: float = _live(2.0, "Cost of accelerating other than the speed plan needs.")
    jerk_weight: float = _live(0.05, "Cost of jerk.", 1e-4)

    plant: PlantSettings = field(default_factory=PlantSettings)

    @property
    def wheelbase(self) -> float:
        """The length that tolerances scale with [m]: a car's lf + lr, or a robot's size."""
        if self.motion_model == DIFFERENTIAL:
            return 2 * self.robot_radius or max(self.car_length, self.car_width)
        return self.lf + self.lr

    def __post_init__(self) -> None:
        super().__post_init__()
        if 0 < self.robot_radius < 0.025:
            raise InputError(
                f"robot_radius: expected 0 or at least 0.025 m, got {self.robot_radius:g}"
            )
        if self.motion_model == ACKERMANN:
            for name in _ROBOT_ONLY:
                if getattr(self, name) != getattr(CarSettings, name):
                    raise InputError(
                        f"{name}: has no effect on a car; set motion_model: differential"
                    )
        elif self.plant.model != PlantSettings.model:
            raise InputError(f"plant.model: {self.plant.model} is a car, and this is a robot")
        if self.wheelbase < 0.05:
            raise InputError(f"lf + lr: expected at least 0.05 m, got {self.wheelbase:g}")
