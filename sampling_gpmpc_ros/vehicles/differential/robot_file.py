"""A robot's model file: its `Response`, its GP and its delay. It holds for any period and size."""

from pathlib import Path
from typing import NamedTuple

from sampling_gpmpc_ros.arrays import checked
from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.gp.model_file import damaged, read_model, write_model
from sampling_gpmpc_ros.learning.knowledge import Lessons
from sampling_gpmpc_ros.learning.stored import stored_lessons, unknowns_section
from sampling_gpmpc_ros.settings.schema import Settings
from sampling_gpmpc_ros.vehicles.differential.model import Response, first_lessons

SECTION = "robot"
_LONGEST_DELAY = 2.5


class RobotModel(NamedTuple):
    """What is known of a robot, whose commands act after `delay` seconds."""

    lessons: Lessons
    delay: float


def robot_model(settings: Settings) -> RobotModel:
    """That of the `model` parameter, or else the prior."""
    if settings.model:
        return load_robot(Path(settings.model))
    return RobotModel(first_lessons(settings.speed_lag), settings.delay)


def save_robot(model: RobotModel, path: Path) -> None:
    """An earlier file stays whole if that fails."""
    section = {**unknowns_section(model.lessons), "delay": model.delay}
    write_model(path, model.lessons.gp, {SECTION: section})


def load_robot(path: Path) -> RobotModel:
    """InputError if the file is damaged, or is not a robot's."""
    gp, sections = read_model(path)
    if SECTION not in sections:
        kind = "a car's" if "car" in sections else "another system's"
        raise InputError(f"model {path}: {kind}, but motion_model is differential")
    try:
        lessons, delay = stored_lessons(sections[SECTION], gp), sections[SECTION]["delay"]
        if lessons.names != Response._fields or not gp or (gp.input_size, gp.output_size) != (2, 2):
            raise ValueError("its unknowns or its GP are not a robot's")
        if not 0 <= checked("delay", delay, ()) <= _LONGEST_DELAY:
            raise ValueError(f"a delay of {delay} s")
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        raise damaged(path, error) from None
    return RobotModel(lessons, float(delay))
