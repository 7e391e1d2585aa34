"""What navigation needs to know of a vehicle."""

from typing import NamedTuple, Protocol

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.settings.schema import Settings


class Shape(NamedTuple):
    """All within `radius` of a rectangle, whose `middle` lies so far ahead of the pose [m]."""

    middle: float = 0.0
    half_length: float = 0.0
    half_width: float = 0.0
    radius: float = 0.0


class Vehicle(Protocol):
    """Lengths are from the point that follows the line.

    Attributes:
        wheelbase: the length that tolerances scale with [m].
        lead: by which that point lies ahead of the one that odometry reports [m].
        pivot: back to the point that never moves sideways [m].
        spin: the radius at which a turn on the spot is measured [m]; 0 if it cannot turn so.
        front: to the front bumper [m]; `rear` likewise.
        levers: the rear, middle and front of the body along its axis, (3,).
        max_curvature: of the tightest turn [1/m]; `tightest` likewise, on the pivot's path.
        curvature_rate: how fast the curvature can change [1/(m s)].
        planned_lateral: the lateral acceleration of planned bends [m/s²].
        swerving_lateral: the most for a swerve that there is no time to slow for [m/s²].
        planned_brake: the deceleration of planned stops [m/s²].
        brake_time: what the jerk limit adds to a stop, as time at constant speed [s].
        creep: a speed that counts as standing [m/s].
        arrival: how near to a goal with a heading counts as there [m].
        play: the least spare width that counts as room to pass [m].
        clearance: what a line keeps from an obstacle beyond the margin, given room [m].
        standoff: the gap to wait at behind an obstacle, enough to pull out round it [m].
    """

    settings: Settings
    shape: Shape
    wheelbase: float
    lead: float
    pivot: float
    spin: float
    front: float
    rear: float
    length: float
    half_width: float
    levers: Array
    max_curvature: float
    tightest: float
    curvature_rate: float
    planned_lateral: float
    swerving_lateral: float
    planned_brake: float
    brake_time: float
    creep: float
    arrival: float
    play: float
    clearance: float
    standoff: float

    def stopping_distance(self, speed: float) -> float:
        """The distance in which it can surely stop from `speed` [m]."""
