"""What a kind of system can tell the learner of itself, beyond its equations."""

from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.learning.belief import Belief
from sampling_gpmpc_ros.learning.equations import Piece


class Acting(NamedTuple):
    """What would have acted in a step under other delays.

    Attributes:
        pieces: under one delay.
        means: the mean input (C, nu) under each of the delays (C,).
    """

    pieces: Callable[[float], Sequence[Piece]]
    means: Callable[[Array], Array]


class Late(NamedTuple):
    """A delay that is to be found.

    Attributes:
        stated: the first guess [s].
        shown_by: 1 for each input whose effect is evidence of it, and else 0, (nu,).
    """

    stated: float
    shown_by: Array


class Terms(NamedTuple):
    """How one measured step is to be taken. A number stands for all entries.

    Attributes:
        teaches: 1 for each unknown that it shows, and else 0, (nθ,).
        teaches_gp: whether it shows g.
        judged: how far each axis's error says something of the model, from 0 to 1, (ny,).
        ages: the share of each unknown's prior variance that returns, (nθ,).
        slack: the variance of motion that the equations leave out, (nx,).
        alarm: a reason to distrust the belief that no error shows.
        acting: without it, the step says nothing of the delay.
    """

    teaches: Array | float = 1.0
    teaches_gp: bool = True
    judged: Array | float = 1.0
    ages: Array | float = 0.0
    slack: Array | float = 0.0
    alarm: str = ""
    acting: Acting | None = None


class Traits:
    """The defaults suit a system of which nothing more is known.

    Attributes:
        beat: the time in which surprises are counted [s]; 0 for a step.
        disturbances: the least and the most deviation of each unknown, by name, whose `std` is a
            first guess. Without any, the learner gives each state disturbances of its own.
        points: the most inducing points, unless the GP to start from needs more.
        revised: how many first steps are learned again, once more is known of the noise.
        late: None if the delay is as stated.
        stepwise: whether a delay or a gap between measurements is predicted step by step. If not,
            the unknowns are held over all of it, which is faster and suits a short one.
        local_gp: whether, at capacity, distant inducing points are evicted for those that the
            present z needs. If not, the points cover all z that were visited.
    """

    beat = 0.0
    disturbances: Mapping[str, tuple[float, float]] = MappingProxyType({})
    points, revised = 80, 128
    late: Late | None = None
    stepwise = True
    local_gp = True

    def axes(self, state: Array) -> Array | None:
        """The rotation (ny, ny) from the measured states to the axes on which errors are judged."""
        return None

    def wording(self, axis: int, deviations: float) -> str:
        """Says that the motion is so many `deviations` off on `axis`; empty for the usual words."""
        return ""

    def suspects(self, axis: int | None, numbers: Array) -> Array | None:
        """The share (nθ,) of each unknown's prior variance that an alarm on `axis` brings back.

        The axis is None when a lesson is taken back, and `numbers` (nθ,) are the means. By default
        the unknowns and the GP widen by as much as explains the error.
        """
        return None

    def unseen(self, state: Array, numbers: Belief) -> Array | None:
        """The variances (nx,) of the hidden states at a start from `state`.

        By default a state is as uncertain as the inputs and the unknowns could soon make it.
        """
        return None

    def doubted(self, state: Array) -> Array | float:
        """1 for each state (nx,) of which the samples carry the error at `state`, and else 0."""
        return 1.0

    def admit(self, before: Belief, after: Belief, free: Array, duration: float) -> None:
        """Change `after` in place, where an update from `before` has left what is possible."""
