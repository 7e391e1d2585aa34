"""Parameters of the simulated plant."""

from dataclasses import dataclass
from typing import ClassVar

from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.settings.field import Group, setting
from sampling_gpmpc_ros.settings.scenarios import ROAD, road_number


@dataclass(frozen=True, kw_only=True)
class PlantSettings(Group):
    """The simulated system."""

    prefix: ClassVar[str] = "plant."
    delay: float = setting(
        0.0, "Time until a command acts [s].", minimum=0, maximum=2, maximum_steps=32
    )
    noise: tuple[float, ...] = setting(
        (),
        "Standard deviation of each measured value, or one for all. Empty for the problem's "
        "`sensor_noise`, or a road car's three settings below.",
        minimum=0,
    )
    sample_steps: tuple[float, ...] = setting(
        (),
        "The steps from one sample of each measured value to the next, or one number for all. "
        "The value is NaN in between, so the state must be estimated. Not for vehicles.",
        minimum=1,
    )
    gusts: tuple[float, ...] = setting(
        (),
        "Standard deviation of a push on each state, in its unit per second, or one for all.",
        minimum=0,
    )
    gust_time: float = setting(2.0, "How long such a gust lasts [s]; 0 for white noise.", minimum=0)
    model: str = setting(
        "kinematic",
        "kinematic: a bicycle that never slips. dynamic: CommonRoad's single track with linear "
        "tyres. drift: its drift model, whose Pacejka tyres can lose their grip. engine: a car in "
        "MuJoCo, whose hard tyres lose it without warning.",
        choices=("kinematic", "dynamic", "drift", "engine"),
        only=ROAD,
    )
    grip: float = road_number(
        1.0, "A factor on the friction of `plant.model` drift or engine.", 0.05, 3
    )
    wheelbase: float = road_number(0.0, "The true wheelbase [m]. 0 for lf + lr.", 0, 20)
    steer_lag: float = road_number(0.0, "The true time constant of the steering [s].", 0, 2)
    position_noise: float = road_number(0.0, "Standard deviation of measured x and y [m].", 0, 10)
    yaw_noise: float = road_number(0.0, "Standard deviation of the measured yaw [rad].", 0, 1)
    speed_noise: float = road_number(0.0, "Standard deviation of the measured speed [m/s].", 0, 10)

    @property
    def pose_noise(self) -> tuple[float, ...]:
        """Of a vehicle's (x, y, yaw, v)."""
        return self.position_noise, self.position_noise, self.yaw_noise, self.speed_noise

    def __post_init__(self) -> None:
        super().__post_init__()
        if any(steps % 1 for steps in self.sample_steps):
            raise InputError(f"plant.sample_steps: expected integers, got {self.sample_steps}")
        if 0 < self.wheelbase < 0.05:
            raise InputError("plant.wheelbase: expected 0 or at least 0.05 m")
        if self.grip != 1 and self.model not in ("drift", "engine"):
            raise InputError(
                f"plant.grip: the tyres of plant.model={self.model} never lose their grip; "
                "set plant.model=drift or engine"
            )
