"""Parameters of the road."""

from dataclasses import dataclass

from sampling_gpmpc_ros.settings.field import Group, setting
from sampling_gpmpc_ros.settings.scenarios import ROAD, road_number

CIRCUIT = "circuit"
CENTRE, FASTEST = "centre", "fastest"


@dataclass(frozen=True, kw_only=True)
class RoadSettings(Group):
    """Where the car may drive, and which line it follows there."""

    track: str = setting(
        "",
        f"A track file, {CIRCUIT} for the generated one, or empty to wait for the path topic.",
        only=ROAD,
    )
    line: str = setting(
        CENTRE, f"What to follow inside the edges: {CENTRE}, {FASTEST}, or a line file.", only=ROAD
    )
    map: str = setting(
        "", "A map_server YAML file, whose walls are the road's edges; or empty.", only=ROAD
    )
    path_shape: str = setting(
        "auto",
        "Whether a track or path is a loop. auto: if its end leads into its start.",
        choices=("auto", "open", "closed"),
        only=ROAD,
    )
    road_width: float = road_number(
        8.0, "Edge to edge, where the path gives no widths [m].", 0.05, 1e3
    )
