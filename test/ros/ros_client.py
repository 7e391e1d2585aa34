"""A node that listens to a controller and calls its services, as a user's tools would."""

import contextlib
import os
import tempfile
from pathlib import Path

import rclpy.node
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import TwistStamped
from lifecycle_msgs.srv import ChangeState, GetState
from rcl_interfaces.srv import GetParameters, SetParametersAtomically
from rclpy.parameter import Parameter, parameter_value_to_python

from sampling_gpmpc_ros.msg import Control, Status
from sampling_gpmpc_ros.ros.process.arguments import ros_context
from sampling_gpmpc_ros.ros.process.isolation import node_process
from sampling_gpmpc_ros.ros.process.spinning import Spinner

NAMESPACE = "/gpmpc_test"
PATIENCE = 400
"""Seconds until a wait fails: enough to compile every kernel on a busy machine."""
_SERVICES = {
    ChangeState: "change_state",
    GetState: "get_state",
    GetParameters: "get_parameters",
    SetParametersAtomically: "set_parameters_atomically",
}


class Client(contextlib.ExitStack):
    def __init__(self):
        super().__init__()
        context = self.enter_context(ros_context())
        self.node = rclpy.node.Node("client", namespace=NAMESPACE, context=context)
        self._spinner = self.enter_context(Spinner(self.node))
        self._logs, self.processes = [], []
        # Made early: a reply is lost if the server has not found its client yet.
        self._services = {
            kind: self.node.create_client(kind, f"controller/{name}")
            for kind, name in _SERVICES.items()
        }
        self.controls = self.listen(Control, "control")
        self.twists = self.listen(TwistStamped, "cmd_vel")
        self.statuses = self.listen(Status, "controller/status")
        self.diagnostics = self.listen(DiagnosticArray, "/diagnostics")

    def start(self, name, parameters, *arguments):
        """Run an executable until this client is closed."""
        log = self.enter_context(tempfile.NamedTemporaryFile("a+"))  # noqa: SIM115
        arguments = ["-r", f"__ns:={NAMESPACE}", *arguments]
        self._logs.append(log)
        self.processes.append(self.enter_context(node_process(name, parameters, arguments, log)))
        return self.processes[-1]

    def printed(self):
        for log in self._logs:
            log.seek(0)
        return "".join(log.read() for log in self._logs)

    def listen(self, kind, topic):
        """A list that grows with the topic's messages."""
        messages = []
        self.node.create_subscription(kind, topic, lambda each: messages.append(each), 1000)
        return messages

    def until(self, done, again=lambda: None):
        """Wait for `done()`, calling `again` now and then."""
        for _ in range(4 * PATIENCE):
            if self._spinner.until(done, timeout=0.25):
                return
            assert not any(process.poll() for process in self.processes), self.printed()
            again()
        raise AssertionError(f"timed out; last status {self.statuses[-1:]}\n{self.printed()}")

    def await_controller(self):
        """Wait until the controller has started, and has found this node."""
        self.until(lambda: self.diagnostics)

    def pause(self, seconds):
        self._spinner.until(lambda: False, timeout=seconds)

    def busy_share(self):
        """The share of a core that the first process takes while nothing is sent."""
        stat = Path(f"/proc/{self.processes[0].pid}/stat")
        ticks = []
        for wait in (0.2, 0.5):
            self.pause(wait)
            ticks.append(sum(map(int, stat.read_text().rpartition(")")[2].split()[11:13])))
        return (ticks[1] - ticks[0]) / os.sysconf("SC_CLK_TCK") / wait

    def call(self, kind, request):
        self.until(self._services[kind].service_is_ready)
        future = self._services[kind].call_async(request)
        self.until(future.done)
        return future.result()

    def lifecycle_state(self):
        return self.call(GetState, GetState.Request()).current_state.label

    def transition(self, label="", number=0):
        request = ChangeState.Request()
        request.transition.label, request.transition.id = label, number
        return self.call(ChangeState, request).success

    def set(self, **values):
        messages = [Parameter(key, value=value).to_parameter_msg() for key, value in values.items()]
        request = SetParametersAtomically.Request(parameters=messages)
        return self.call(SetParametersAtomically, request).result

    def get(self, key):
        reply = self.call(GetParameters, GetParameters.Request(names=[key]))
        return parameter_value_to_python(reply.values[0])

    def diagnosed(self, subject, level, text="", again=lambda: None):
        """Wait for such an entry, among those received since `diagnostics` was cleared."""

        def seen():
            return [
                each
                for array in self.diagnostics
                for each in array.status
                if each.name.endswith(f"controller: {subject}")
                and each.level == level
                and text in each.message
            ]

        self.until(seen, again)
        return seen()[-1]
