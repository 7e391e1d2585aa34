"""A system that is no car, on the `state` topic."""

import math
import signal

import numpy as np
import pytest
from ros_cart import DT, drag
from ros_client import Client
from rosgraph_msgs.msg import Clock
from visualization_msgs.msg import MarkerArray

from sampling_gpmpc_ros.msg import Control, Samples, State
from sampling_gpmpc_ros.ros.controller.diagnostics import ERROR, WARN
from sampling_gpmpc_ros.ros.conversion import seconds, to_header, to_stamp
from sampling_gpmpc_ros.ros.process.isolation import private_domain


class Bench(Client):
    def __init__(self, parameter_file):
        super().__init__()
        self.time, self.position, self.speed = 50.0, 0.0, 0.0
        self.clock = self.node.create_publisher(Clock, "/clock", 10)
        self.states = self.node.create_publisher(State, "state", 10)
        self.applied = self.node.create_publisher(Control, "control_applied", 10)
        self.samples = self.listen(Samples, "controller/samples")
        self.force_override = None
        self.markers = self.listen(MarkerArray, "controller/markers")
        self.controller = self.start(
            "controller", {"use_sim_time": True}, "--params-file", str(parameter_file)
        )

    def step(self, late=0.0, **state):
        """One period with `state`, or else the true one in another order than the problem's."""
        state, time = state or {"speed": self.speed, "position": self.position}, self.time + late

        def send():
            self.clock.publish(Clock(clock=to_stamp(time)))
            self.states.publish(
                State(header=to_header(time), names=list(state), values=list(state.values()))
            )

        def answered():
            lasts = self.controls[-1:] + self.statuses[-1:]
            return [round(seconds(each.header.stamp) - time, 6) for each in lasts] == [0, 0]

        send()
        self.until(answered, again=send)
        (force,) = self.controls[-1].values
        assert abs(force) <= 2
        if self.force_override is not None:
            force = self.force_override
            self.applied.publish(Control(header=to_header(time), names=["force"], values=[force]))
        self.position += DT * self.speed
        self.speed += DT * force + float(drag(self.speed))
        self.time += DT
        return self.statuses[-1]


@pytest.fixture
def bench(tmp_path, request):
    # Under nohup the controller would inherit, and respect, an ignored SIGHUP.
    inherited = signal.signal(signal.SIGHUP, signal.SIG_DFL)
    request.addfinalizer(lambda: signal.signal(signal.SIGHUP, inherited))
    file = tmp_path / "cart.yaml"
    scenario = getattr(request, "param", "ros_cart:cart")
    file.write_text(f"/**/controller: {{ros__parameters: {{scenario: '{scenario}'}}}}")
    with private_domain(), Bench(file) as bench:
        bench.await_controller()
        yield bench


def test_own_system_is_controlled_stopped_without_states_and_stopped_on_hangup(bench):
    assert [bench.step().outcome for _ in range(6)] == ["ok"] * 6
    assert 0.5 < bench.speed <= 0.8
    assert list(bench.controls[-1].names) == ["force"]
    assert not bench.twists

    bench.step(late=0.55 * DT, position=math.nan, speed=0.0)
    bench.diagnosed("state", WARN, "NaN")
    for _ in range(30):  # the last plan runs out, and the terminal input brakes
        status = bench.step(late=0.55 * DT, place=0.0, speed=0.0)
    assert status.outcome == "stopping"
    bench.diagnosed("state", ERROR, "it names place, speed; expected position, speed")
    assert abs(bench.speed) < 0.02 and abs(bench.position - 1) < 0.1

    for _ in range(30):
        status = bench.step()
    assert status.outcome == "ok"
    np.testing.assert_allclose([bench.position, bench.speed], [1, 0], atol=0.03)

    def drawn():
        return {each.ns for array in bench.markers for each in array.markers}

    # Markers need a period with time to spare, which steps sent back to back may not leave.
    bench.until(lambda: {"samples", "driven"} <= drawn(), again=bench.step)

    bench.controller.send_signal(signal.SIGHUP)
    bench.until(lambda: bench.statuses[-1].reason == "shutting down")
    assert bench.controller.wait(60) == 0
    assert "Traceback" not in bench.printed()


@pytest.mark.parametrize("bench", ["ros_cart:cart_with_range_sensor"], indirect=True)
def test_missing_samples_applied_inputs_and_a_missing_state(bench):
    def step_and_get_estimation_error(has_range):
        true_state = np.array([bench.position, bench.speed])
        status = bench.step(y0=3 - bench.position if has_range else math.nan, speed=bench.speed)
        assert status.outcome == "ok", status.reason
        bench.until(lambda: bench.samples and bench.samples[-1].header == status.header)
        return np.abs(bench.samples[-1].states[:2] - true_state).max()

    bench.position = -2.0
    bench.until(lambda: bench.applied.get_subscription_count())
    assert max(step_and_get_estimation_error(step % 3 == 0) for step in range(7)) < 0.01

    bench.force_override = -0.5  # against the command, which the filter would take for an outlier
    for _ in range(6):
        assert step_and_get_estimation_error(has_range=False) < 0.01
        bench.pause(0.05)  # the applied input must arrive before the next state
    bench.force_override = None
    bench.applied.publish(Control(header=to_header(bench.time), names=["torque"], values=[0.0]))
    bench.diagnosed("applied", WARN, "it names torque; expected force")

    # Messages without a sample run into state_timeout, and then the last plan continues.
    outcomes = [bench.step(y0=math.nan, speed=math.nan).outcome for _ in range(2)]
    assert "stopping" not in outcomes
    bench.until(lambda: bench.samples[-1].header.stamp == bench.statuses[-1].header.stamp)
    plan = bench.samples[-1]
    for stage in range(1, 4):
        assert bench.step(y0=math.nan, speed=math.nan).outcome == "stopping"
        expected = np.reshape(plan.inputs, (plan.samples, plan.horizon))[0, stage]
        assert bench.controls[-1].values[0] == pytest.approx(expected, abs=1e-6)
    assert "Traceback" not in bench.printed()
