"""What the speed plan goes by along the corridor: the bends that count, and the grip."""

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.navigation.corridor import Corridor
from sampling_gpmpc_ros.navigation.roads.geometry import Stretch
from sampling_gpmpc_ros.vehicles.car.body import Body
from sampling_gpmpc_ros.vehicles.car.grip.exploring import safe_ceilings
from sampling_gpmpc_ros.vehicles.car.grip.tyres import Tyres
from sampling_gpmpc_ros.vehicles.speed import (
    Grip,
    compile_speed_plan,
    reached,
    speed_limits,
)

_STEER_RATE_USED = 0.6
"""The share of max_steer_rate that following the line may take."""
_SLOWEST_WINDING = 0.3
"""The steering's rate never asks for less speed than this [wheelbases a second]."""
_DELAYS_TO_FULL_GRIP = 2.0
"""The lateral jerk v³ dκ/ds takes this many delays to use up the grip.

A quicker change of direction overshoots into a spin before any correction can act.
"""


def steering_limits(stretch: Stretch, curvature: Array, body: Body) -> Array:
    """The highest speed at each station on tyres that hold anything, (W,).

    A bend allows v² |κ| up to max_lateral_accel, and v |dδ/ds| up to a share of max_steer_rate. A
    file's speeds are limits too.
    """
    size, settings = np.clip(np.abs(curvature), 1e-9, body.max_curvature), body.settings
    steering = body.turning(curvature)[0]
    winding = np.abs(np.diff(steering, append=steering[-1])) / stretch.spacing
    turning = _STEER_RATE_USED * settings.max_steer_rate / (winding + 1e-9)
    limits = np.minimum(np.maximum(turning, _SLOWEST_WINDING * body.wheelbase), stretch.speed)
    return np.minimum(limits, np.sqrt(settings.max_lateral_accel / size))


def pace(corridor: Corridor, tyres: Tyres, body: Body, load_transfer: float) -> tuple[Grip, Array]:
    """The grip to count on, and the speed limits (W,) that follow.

    That is what was shown, and more wherever the samples' slides would end on the road.
    """
    stretch, curvature = corridor.way, corridor.way.curvature
    most, weakest = tyres.at_most(stretch.points, curvature), tyres.weakest
    grip = Grip(most, np.minimum(most, weakest), tyres.correction, load_transfer)
    free = np.minimum(steering_limits(stretch, curvature, body), corridor.cruise)
    winding = np.abs(np.diff(curvature, append=curvature[-1])) / stretch.spacing
    building_up = _DELAYS_TO_FULL_GRIP * float(tyres.delays.min())
    free = np.minimum(free, np.cbrt(grip.sure / (building_up * winding + 1e-9)))
    line = curvature, stretch.spacing
    if most.max() > weakest:
        speeds = reached(speed_limits(free, *line, grip, body), *line, grip, body)
        worst = (weakest, float(tyres.delays.max()), most)
        safe = safe_ceilings(*worst, speeds, curvature, corridor.sides, stretch.spacing)
        grip = grip._replace(ceilings=safe)
    return grip, speed_limits(free, *line, grip, body)


def compile_kernels() -> None:
    """Those of the speed plan, so that the first step need not."""
    two = np.ones(2)
    compile_speed_plan()
    safe_ceilings(1.0, 1.0, 2 * two, two, two, np.ones((2, 2)), 1.0)
