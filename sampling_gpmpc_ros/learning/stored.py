"""`Lessons` in a model file."""

from sampling_gpmpc_ros.arrays import Array, checked
from sampling_gpmpc_ros.gp.model_file import Section, packed, unpacked
from sampling_gpmpc_ros.gp.posterior import GaussianProcess
from sampling_gpmpc_ros.learning.belief import Belief
from sampling_gpmpc_ros.learning.knowledge import Lessons


def cross_entry(cross: Array | None) -> str | None:
    """The file's entry."""
    return None if cross is None else packed(cross)


def stored_cross(entry: str | None, numbers: int, gp: GaussianProcess | None) -> Array | None:
    """That of an `entry`, for so many `numbers` and this `gp`. ValueError if it does not fit."""
    if entry is None or gp is None:
        return None
    shape = (numbers, gp.output_size, len(gp.inputs))
    return checked("cross", unpacked(entry).reshape(shape), shape)


def unknowns_section(lessons: Lessons) -> Section:
    """All of `lessons` but the GP, for a model file."""
    return {
        "names": lessons.names,
        "mean": lessons.numbers.mean.tolist(),
        "covariance": lessons.numbers.covariance.tolist(),
        "cross": cross_entry(lessons.cross),
    }


def stored_lessons(section: Section, gp: GaussianProcess | None) -> Lessons:
    """From an `unknowns_section` and the file's `gp`."""
    names, size = tuple(map(str, section["names"])), len(section["names"])
    mean = checked("mean", section["mean"], (size,))
    numbers = Belief(mean, checked("covariance", section["covariance"], (size, size)))
    return Lessons(names, numbers, gp, stored_cross(section["cross"], size, gp))
