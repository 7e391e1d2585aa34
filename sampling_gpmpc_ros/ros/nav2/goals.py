"""Whether the node has a task, where it also takes goals from Nav2."""

from collections.abc import Callable

from rclpy.node import Node

from sampling_gpmpc_ros.loop.driver import Driver
from sampling_gpmpc_ros.mpc.command import Command
from sampling_gpmpc_ros.ros.controller.path import PathTopic
from sampling_gpmpc_ros.ros.conversion import Measurement
from sampling_gpmpc_ros.ros.nav2 import follow_path


class Goals:
    """After a goal the node is idle, so that others may drive, until the next goal or path.

    Args:
        path: None for a system that follows none.
        rest: called when it falls idle, with the reason and whether that is a failure.
        wake: called when it ceases to be.

    Attributes:
        idle: why it is; empty while it is not.
    """

    def __init__(
        self,
        node: Node,
        path: PathTopic | None,
        driver: Callable[[], Driver],
        rest: Callable[[str, bool], None],
        wake: Callable[[], None],
    ) -> None:
        self.idle, self._driver, self._rest, self._wake = "", driver, rest, wake
        self._path, self._server = path, None
        if path and follow_path.FollowPath:
            settings = driver().settings
            self.idle = "no goal yet" if settings.wait_for_goal and not settings.track else ""
            path.on_message = self._on_path
            self._server = follow_path.FollowPathServer(
                node, path, lambda: driver().settings, self._on_start, self._on_end
            )

    @property
    def active(self) -> bool:
        """Whether a goal is."""
        return bool(self._server and self._server.busy)

    def open(self) -> None:
        """Accept goals."""
        if self._server:
            self._server.accepting = True

    def shut(self, reason: str) -> None:
        """Accept none, and abort the active one."""
        if self._server:
            self._server.accepting = False
            self._server.end(follow_path.UNKNOWN, reason)

    def note(self, command: Command, state: Measurement | None, now: float, misplaced: str) -> None:
        """See `FollowPathServer.note`."""
        if self._server:
            self._server.note(command, state, now, misplaced)

    def close(self) -> None:
        """Withdraw the action."""
        if self._server:
            self._server.close()

    def _on_path(self) -> None:
        assert self._server
        self._server.release(follow_path.NONE, "preempted by a path on the topic")
        self._on_start()

    def _on_start(self) -> None:
        if self.idle:
            self.idle = ""
            self._wake()

    def _on_end(self, reason: str, failed: bool) -> None:
        assert self._path
        self.idle = reason
        self._path.withdraw()
        if failed:  # as Nav2's recoveries clear the costmaps
            self._driver().forget_scans()
        self._rest(reason, failed)
