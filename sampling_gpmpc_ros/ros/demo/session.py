"""A closed loop across two processes: the plant in this one, the controller in a child."""

import contextlib
import os
import re
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import IO

from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.loop.scenario import Scenario
from sampling_gpmpc_ros.ros.demo import TIMEOUT
from sampling_gpmpc_ros.ros.plant.node import PlantNode, PlantStep
from sampling_gpmpc_ros.ros.process.arguments import ros_context
from sampling_gpmpc_ros.ros.process.isolation import node_process, private_domain
from sampling_gpmpc_ros.ros.process.signals import interruption
from sampling_gpmpc_ros.ros.process.spinning import Spinner
from sampling_gpmpc_ros.settings.loading import flatten

NAMESPACE = "/gpmpc_demo"
_PROGRESS_MESSAGE = re.compile(rb"Compiling .*")
_LOG_READ_SIZE = 1 << 16


class ControllerLostError(RuntimeError):
    """The controller's process ended or does not answer. The message has what it printed."""


@dataclass(frozen=True)
class Session:
    """The running pair, in ROS domain `domain` and in `NAMESPACE`."""

    plant: PlantNode
    domain: int
    _spinner: Spinner
    _controller: "subprocess.Popen[bytes]"
    _log: IO[str]
    _interrupted: Callable[[], bool]

    def run_until(
        self,
        done: Callable[[], bool],
        timeout: float = TIMEOUT,
        write_progress: Callable[[str], object] = lambda line: None,
    ) -> None:
        """Spin the plant until `done()`, or until it has taken no step for `timeout` seconds.

        `write_progress` gets each message of the controller about its compilation.
        A signal to end raises KeyboardInterrupt.
        """
        interrupted, status = self._interrupted, self._controller.poll
        log_offset = 0

        def forward_progress() -> None:
            nonlocal log_offset
            # pread leaves the file position, which the controller shares, unchanged.
            unread = os.pread(self._log.fileno(), _LOG_READ_SIZE, log_offset)
            lines = unread[: unread.rfind(b"\n") + 1]
            log_offset += len(lines)
            for message in _PROGRESS_MESSAGE.findall(lines):
                write_progress(message.decode(errors="replace"))

        def lost() -> bool:
            forward_progress()
            return status() is not None or time.monotonic() - self.plant.stepped > timeout

        self._spinner.until(lambda: done() or interrupted() or lost())
        if interrupted():
            raise KeyboardInterrupt
        if not done():
            self._log.seek(0)
            printed = self._log.read().strip()
            if status() == 2:
                raise InputError(printed.rpartition("controller: ")[2])
            silent = f"timed out: no command from the controller for {timeout:g} s"
            cause = silent if status() is None else f"the controller ended with status {status()}"
            raise ControllerLostError(f"{cause}\n{printed}".strip())


@contextlib.contextmanager
def two_processes(
    scenario: Scenario,
    on_step: Callable[[PlantStep], None] | None = None,
    lock_step: bool = False,
) -> Iterator[Session]:
    """Start `scenario` where it can reach no other ROS node, and leave no process behind."""
    arguments = ["-r", f"__ns:={NAMESPACE}", "-p", f"use_sim_time:={str(lock_step).lower()}"]
    parameters = {**flatten(scenario.settings), "autostart": True}
    with contextlib.ExitStack() as stack:
        interrupted = stack.enter_context(interruption())
        domain = stack.enter_context(private_domain())
        log = stack.enter_context(tempfile.TemporaryFile("w+"))
        controller = stack.enter_context(node_process("controller", parameters, arguments, log))
        context = stack.enter_context(ros_context(["--ros-args", *arguments]))
        plant = PlantNode(scenario, context, on_step)
        spinner = stack.enter_context(Spinner(plant))
        yield Session(plant, domain, spinner, controller, log, interrupted)
