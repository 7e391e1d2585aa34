"""Parameters and lifecycle transitions of a controller process that is driving."""

import dataclasses
import math

import numpy as np
import pytest
import ros_bend
from lifecycle_msgs.msg import Transition
from ros_bend import assert_drives_on, is_ok
from ros_rig import DT

from sampling_gpmpc_ros.gp.posterior import GaussianProcess
from sampling_gpmpc_ros.ros.controller.diagnostics import OK, WARN
from sampling_gpmpc_ros.ros.conversion import seconds
from sampling_gpmpc_ros.vehicles.car.model.car_file import save_car
from sampling_gpmpc_ros.vehicles.car.model.car_model import CarModel

rig, shared_rig = ros_bend.rig, ros_bend.shared_rig


def test_deactivation_sends_a_last_stopping_command(rig):
    steer = rig.inputs[-1, 0]
    assert rig.transition("deactivate")
    rig.until(lambda: rig.statuses[-1].reason == "deactivated")
    rig.assert_twist_stops_and_holds(steer)
    rig.until(lambda: rig.inputs[-1].tolist() == [steer, -rig.settings.max_brake])
    sent = len(rig.controls)
    rig.send(rig.time, rig.odometry())
    rig.pause(0.1)
    assert len(rig.controls) == sent


def test_live_parameters_take_effect_and_take_integers(rig):
    assert rig.set(max_speed=2, lateral_weight=120, margin=0.3).successful
    rig.steps(60)
    assert rig.plant.state[3] == pytest.approx(2, abs=0.1)
    assert rig.set(max_speed=6.0, lateral_weight=100.0, margin=0.2).successful


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"margin": -1.0}, "margin: expected at least 0"),
        ({"margin": math.nan}, "margin: expected a finite number"),
        ({"margin": "wide"}, "margin: expected a finite number"),
        ({"samples": 5}, "read-only"),
        ({"use_sim_time": False}, "read-only"),
        ({"max_sped": 1.0}, "undeclared"),
        ({"model": "absent.model"}, "absent.model"),
        ({"record": "/proc/drive.csv"}, "record: cannot create"),
    ],
)
def test_refused_parameter_changes_nothing(rig, change, reason):
    result = rig.set(max_speed=1.0, **change)
    assert not result.successful
    assert reason in result.reason
    assert rig.get("max_speed") == 6
    rig.steps(10)
    assert rig.plant.state[3] > 4.9


def test_speed_command_leads_by_the_speed_lag(rig):
    assert rig.set(speed_lag=0.2).successful
    speed = rig.plant.state[3]
    rig.step()
    assert rig.set(speed_lag=0).successful
    assert rig.inputs[-1, 1] > 0.1
    steer, accel = rig.inputs[-1]
    side_slip = math.atan(rig.settings.lr * math.tan(steer) / rig.settings.wheelbase)
    at_rear_axle = (speed + (DT + 0.2) * accel) * math.cos(side_slip)
    assert rig.twists[-1].twist.linear.x == pytest.approx(at_rear_axle)


def test_model_is_swapped_between_two_steps_and_warns_outside_its_data(rig, tmp_path):
    prior, model = CarModel.prior(DT, rig.settings.lf, rig.settings.lr), tmp_path / "slow.model"
    known = ([0.0, 0.5], [3.0, 0.6])  # of speed and steering: far from the bend's
    gp = GaussianProcess([[1.0, 0.0]], np.zeros((1, 3)), prior.gp.hyperparameters, domain=known)
    save_car(dataclasses.replace(prior, gp=gp), model)
    assert rig.set(model=str(model)).successful

    def step():
        assert is_ok(rig.step())

    step()
    rig.diagnosed("model", WARN, "outside the model's", again=step)
    for _ in range(10):
        step()
    stamps = [seconds(control.header.stamp) for control in rig.controls]
    np.testing.assert_allclose(np.diff(stamps), DT, atol=1e-6)
    assert np.abs(np.diff(rig.inputs[:, 0])).max() < 0.02
    assert rig.set(model="").successful
    rig.diagnostics.clear()
    rig.diagnosed("model", OK, "using the default", again=step)


def test_transition_that_the_state_lacks_is_refused_and_control_goes_on(rig):
    assert not rig.transition("configure")
    assert not rig.transition(number=Transition.TRANSITION_CONFIGURE)
    assert rig.lifecycle_state() == "active"
    assert_drives_on(rig)


def test_cleanup_and_configure_give_a_working_controller_again(rig):
    rig.reconfigure()
    rig.enter_bend()
    assert_drives_on(rig)
