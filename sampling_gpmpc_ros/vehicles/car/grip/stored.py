"""A `GripMemory` in a model file."""

from typing import Any

import numpy as np

from sampling_gpmpc_ros.arrays import checked
from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.vehicles.car.grip.memory import LEAST, MOST, GripMemory, Slide


def grip_entry(memory: GripMemory) -> dict[str, Any]:
    """For JSON."""
    slides = [
        {"grip": grip, "trail": np.column_stack([trail.real, trail.imag]).tolist()}
        for trail, grip in memory.slides
    ]
    return {"shown": memory.shown, "slides": slides}


def stored_grip(entry: dict[str, Any]) -> GripMemory:
    """The inverse. Raises what a damaged entry does."""
    slides = (Slide(_trail(each["trail"]), _grip(each["grip"])) for each in entry["slides"])
    return GripMemory(_grip(entry["shown"]), tuple(slides))


def _trail(rows: Any) -> Any:
    if not len(rows):
        raise InputError("trail: is empty")
    return checked("trail", rows, (None, 2)) @ np.array([1, 1j])


def _grip(value: Any) -> float:
    if not LEAST <= float(value) <= MOST:
        raise InputError(f"grip: expected {LEAST:.3g} to {MOST:.4g} m/s², got {value}")
    return float(value)
