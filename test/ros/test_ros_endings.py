"""A controller whose preparation is slow: overruns, and ways of ending in mid-solve."""

import signal

import numpy as np
import pytest
from ros_rig import CIRCLE, DT, Rig

from sampling_gpmpc_ros.ros.controller.diagnostics import WARN
from sampling_gpmpc_ros.ros.process.isolation import private_domain

SLOW = {"samples": 150, "sqp_iterations": 8, "sqp_tolerance": 0}


@pytest.fixture
def domain():
    with private_domain():
        yield


def await_stop(rig, steer):
    rig.until(lambda: rig.inputs[-1].tolist() == [steer, -rig.settings.max_brake])
    rig.assert_twist_stops_and_holds(steer)


def assert_stops_and_exits(rig, number):
    steer = rig.inputs[-1, 0]
    rig.controller.send_signal(number)
    await_stop(rig, steer)
    assert rig.controller.wait(60) == 0
    assert "Traceback" not in rig.printed()
    rig.assert_commands_were_bounded()


def test_overrun_follows_the_last_plan_then_deactivation_and_sigint_stop(domain):
    with Rig(**SLOW) as rig:
        rig.enter_bend()
        for _ in range(20):
            if (status := rig.blind_step(rig.odometry())).outcome != "ok":
                break
        assert (status.outcome, "overran" in status.reason) == ("fallback_plan", True)
        assert abs(rig.inputs[-1, 0] - rig.inputs[-2, 0]) < 0.02
        rig.diagnosed("timing", WARN, "overran")
        assert rig.step().outcome == "ok"

        steer = rig.inputs[-1, 0]
        assert rig.transition("deactivate")
        await_stop(rig, steer)
        rig.enter_bend()
        assert_stops_and_exits(rig, signal.SIGINT)


def test_first_state_waits_for_a_long_path_and_sigterm_in_mid_solve_stops_the_car(domain):
    with Rig(np.repeat(CIRCLE, 100, axis=0), **SLOW) as rig:
        rig.enter_bend()
        assert_stops_and_exits(rig, signal.SIGTERM)


def test_recording_survives_a_crash_and_spares_an_earlier_one(domain, tmp_path):
    earlier = tmp_path / "drive.csv"
    earlier.write_text("precious")
    with Rig(record=str(earlier), autostart=False) as rig:
        assert rig.lifecycle_state() == "unconfigured"
        assert rig.set(model="absent.model").successful
        assert not rig.transition("configure")
        assert rig.set(model="").successful
        assert rig.transition("configure")
        rig.pause(0.5)
        rig.enter_bend()
        expected = []
        for _ in range(30):
            row = [rig.time, *rig.plant.measure()]
            rig.step()
            expected.append([*row, *rig.inputs[-1], row[0]])
        rig.controller.kill()
        rig.controller.wait()
    assert earlier.read_text() == "precious"
    table = np.genfromtxt(tmp_path / "drive-1.csv", delimiter=",", names=True)
    assert table.dtype.names == ("t", "x", "y", "yaw", "v", "steer", "accel", "command_t")
    rows = np.array(table[table["t"] > expected[0][0] - DT / 2].tolist())
    assert len(rows) >= len(expected) - 1 / DT
    np.testing.assert_allclose(rows, expected[: len(rows)], atol=1e-9)
