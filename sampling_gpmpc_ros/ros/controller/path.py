"""The path in use, from the topic `path` or from a goal, and the frame of the road."""

from collections.abc import Callable
from concurrent.futures import Future
from functools import partial

import numpy as np
from nav_msgs.msg import Path
from rclpy.node import Node

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.loop.driver import Driver
from sampling_gpmpc_ros.ros.controller.diagnostics import Diagnostics
from sampling_gpmpc_ros.ros.controller.frames import FrameError, Frames, upright
from sampling_gpmpc_ros.ros.controller.topics import subscribe
from sampling_gpmpc_ros.ros.conversion import Measurement
from sampling_gpmpc_ros.ros.geometry import Placement
from sampling_gpmpc_ros.ros.packed_path import Poses, Unpacker
from sampling_gpmpc_ros.ros.process.spinning import Worker
from sampling_gpmpc_ros.ros.qos import ANY_PUBLISHER
from sampling_gpmpc_ros.settings.car import DIFFERENTIAL

Job = tuple[Callable[[], None], Callable[[str], None]]
"""What hands a path over, and what to call with the reason if that fails."""


class PathTopic:
    """Hands paths to `driver()`. A worker does so, after which `after_path` is called.

    Args:
        frame: that of the road until a path comes.

    Attributes:
        on_message: called when a new path comes on the topic.
        points: those last accepted, (P, 2).
        in_use: the poses that `placement` is for.
        placement: of the road's frame in the odometry's, as of the last `update`.
        reframed: whether the last `update` found a path in a new frame, or one on its way. A plan
            may then have been prepared with the new path in the old frame.
    """

    def __init__(
        self,
        node: Node,
        frame: str,
        frames: Frames,
        diagnostics: Diagnostics,
        driver: Callable[[], Driver],
        after_path: Callable[[], None],
    ) -> None:
        self.on_message: Callable[[], None] = lambda: None
        self.points: Array | None = None
        self.placement, self.reframed = Placement(), False
        self._frames, self._diagnostics = frames, diagnostics
        self._driver, self._after_path = driver, after_path
        self._worker, self._received = Worker(node), b""
        self._next: Job | None = None
        self._accepted = self.in_use = Poses(frame.lstrip("/"), np.zeros((0, 2)))
        self._coming_frame = self.in_use.frame
        subscribe(node, Path, "path", self._on_path, ANY_PUBLISHER, raw=True)

    @property
    def pending(self) -> bool:
        """Whether a plan has to wait for the path that is being read."""
        return self._worker.busy and (self.points is None or self.reframed)

    def update(self, state: Measurement, now: float) -> str:
        """Tell the driver where the road's frame lies, or raise FrameError."""
        names = (self._coming_frame, self.in_use.frame, (accepted := self._accepted).frame)
        self.reframed = len({name or state.frame for name in names}) > 1
        self.in_use, frame = accepted, accepted.frame
        if self._frames.on_car(frame, state):
            raise FrameError(f"in frame '{frame}', which moves with the car")
        self.placement = upright(self._frames.place(frame, state.frame, now))
        self._driver().set_frame("path", self.placement.pose)
        return ""

    def go_to(self, poses: Poses, refused: Callable[[str], None]) -> None:
        """Follow the path of a goal."""
        self._received = b""
        self._submit((partial(self._hand_over, poses, True), refused))

    def withdraw(self) -> None:
        """Follow no path."""
        self.go_to(Poses("", np.zeros((0, 2))), self._warn)
        self.points = None

    def time_jumped(self, now: float) -> None:
        """A path does not age."""

    def close(self) -> None:
        """End the thread that reads paths."""
        self._worker.close()

    def _on_path(self, serialised: bytes) -> None:
        if serialised != self._received:
            self._received = serialised
            self._submit((partial(self._read, serialised), self._warn))
            self.on_message()

    def _submit(self, job: Job | None) -> None:
        """A long path takes longer than a control period. Only the newest waits for the worker."""
        self._next = job
        if job and not self._worker.busy:
            self._next = None
            self._worker.submit(job[0], partial(self._on_done, job[1]))

    def _read(self, serialised: bytes) -> None:
        poses, settings = Unpacker(serialised).path(), self._driver().settings
        posed = settings.max_reverse_speed > 0 or settings.motion_model == DIFFERENTIAL
        self._hand_over(poses if posed else poses._replace(rows=poses.rows[:, :2]), False)

    def _hand_over(self, poses: Poses, is_goal: bool) -> None:
        driver = self._driver()
        fewest = 1 if is_goal or driver.settings.motion_model == DIFFERENTIAL else 2
        if len(poses.rows) < fewest:  # it brakes along the last path, in that one's frame
            poses = poses._replace(frame=self._accepted.frame)
        self._coming_frame = poses.frame
        try:
            (driver.go_to if is_goal else driver.set_path)(poses.rows)
            self.points, self._accepted = poses.rows[:, :2], poses
        finally:
            self._coming_frame = self._accepted.frame

    def _on_done(self, refused: Callable[[str], None], job: Future[None]) -> None:
        self._submit(self._next)
        if error := job.exception():
            refused(str(error))
        self._after_path()

    def _warn(self, reason: str) -> None:
        self._diagnostics.warn("path", f"dropped a path and kept the last: {reason}")
        self._diagnostics.flush()
