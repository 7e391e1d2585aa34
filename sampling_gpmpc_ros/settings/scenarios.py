"""Which scenarios a parameter is for."""

from sampling_gpmpc_ros.settings.field import setting

ROAD = ("track", "park", "clutter")
CARS = ("overtake", "overtake_stop", *ROAD)


def road_number(default: float, description: str, minimum: float, maximum: float) -> float:
    """A number that only the road car reads, at its start."""
    return setting(default, description, minimum=minimum, maximum=maximum, only=ROAD)
