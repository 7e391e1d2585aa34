"""Parameters of obstacles and of the sensors that see them."""

from dataclasses import dataclass

from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.settings.field import Group, setting
from sampling_gpmpc_ros.settings.scenarios import CARS, ROAD, road_number


@dataclass(frozen=True, kw_only=True)
class ObstacleSettings(Group):
    """What stands on the road."""

    obstacles: tuple[float, ...] = setting(
        (),
        "Standing ellipses, five numbers each: x, y, semi-axis along, semi-axis across, yaw.",
        only=CARS,
    )
    obstacle_memory: float = setting(
        0.0,
        "How long an obstacle that is no longer reported is kept [s].",
        minimum=0,
        maximum=600,
        only=CARS,
    )
    scan_timeout: float = road_number(
        0.5, "Once a scan has come, the car stops if the latest is older than this [s].", 0.01, 60
    )
    wait_for_scan: bool = setting(False, "Whether the car stands until a first scan.", only=ROAD)
    map_timeout: float = road_number(
        2.0,
        "A map that came more often than this stops the car if it ceases [s]. 0: never.",
        0,
        600,
    )
    map_occupied: int = setting(
        0,
        "The least value of an occupied cell. 0: 100 in an inflated costmap, else 65.",
        minimum=0,
        maximum=100,
        only=ROAD,
    )
    unknown_is_free: bool = setting(
        True, "Whether the car may enter the map topic's unknown cells.", only=ROAD
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.obstacles) % 5:
            raise InputError(
                "obstacles: expected five numbers each (x, y, semi-axis along, semi-axis across, "
                f"yaw), got {len(self.obstacles)} numbers"
            )
        if any(axis <= 0 for axis in self.obstacles[2::5] + self.obstacles[3::5]):
            raise InputError("obstacles: every semi-axis must be above 0")
