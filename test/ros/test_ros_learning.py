"""What the node tells of its learning, and the file in which it keeps that."""

from dataclasses import replace

import numpy as np
import pytest
from ros_rig import Rig
from visualization_msgs.msg import MarkerArray

from sampling_gpmpc_ros.api import Driver, load_settings
from sampling_gpmpc_ros.ros.controller.diagnostics import OK, WARN
from sampling_gpmpc_ros.ros.process.isolation import private_domain
from sampling_gpmpc_ros.vehicles.car.grip.memory import GripMemory, Slide
from sampling_gpmpc_ros.vehicles.car.model.car_file import car_model, save_car


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    file = tmp_path_factory.mktemp("learned") / "car.model"
    first, wet = (
        tmp_path_factory.mktemp("first") / "car.model",
        Slide(np.array([500j, 520j]), 4.905),
    )
    save_car(replace(car_model(load_settings("track")), grip=GripMemory(slides=(wet,))), first)
    with private_domain(), Rig(model=str(first), learned_model=str(file)) as rig:
        rig.file = file
        rig.enter_bend()
        yield rig
        assert "Traceback" not in rig.printed()


def shown(rig):
    rig.diagnostics.clear()
    return {each.key: each.value for each in rig.diagnosed("model", OK, again=rig.step).values}


def test_learned_quantities_show_and_are_saved_at_cleanup(rig):
    name = "steer_ratio"
    _, prior = Driver(rig.settings).learned()[name]
    rig.enter_bend()
    rig.steps(40)
    shown(rig)  # one that was on its way may date from before those steps
    values = shown(rig)
    assert float(values[f"{name} deviation"]) < prior
    assert "CPU" in values["device"] and values["device"] in rig.printed()
    rig.diagnosed("learned_model", OK, rig.file.name)
    assert rig.transition("deactivate") and rig.transition("cleanup")
    mean, deviation = Driver(load_settings("track", {"model": str(rig.file)})).learned()[name]
    assert deviation < prior and mean == pytest.approx(float(values[name]), abs=deviation)
    assert rig.transition("configure")
    rig.pause(0.5)


def test_a_slippery_place_is_drawn_with_its_friction(rig):
    arrays = rig.listen(MarkerArray, "controller/markers")
    rig.enter_bend()
    rig.until(lambda: arrays, again=rig.step)
    band, label = (each for each in arrays[-1].markers if each.ns == "slippery")
    assert (band.pose.position.y, band.points[1].y) == (500, 20)
    assert float(label.text) == pytest.approx(0.5, abs=0.02)


def test_car_that_does_not_obey_is_a_warning_with_its_reason(rig):
    rig.enter_bend()
    rig.steps(20)

    def pushed(status):
        rig.plant.state[2] += 0.02
        return status.outcome == "mismatch"

    reason = rig.step_until(pushed, 30).reason
    rig.diagnosed("control", WARN, "mismatch: ")
    rig.diagnosed("model", WARN, reason)


def test_model_that_cannot_be_saved_is_a_warning_and_control_goes_on(rig):
    rig.file.parent.rename(rig.file.parent.with_name("moved"))
    rig.file.parent.write_text("a file in place of the folder")
    rig.enter_bend()
    rig.diagnosed("learned_model", WARN, "not saved", again=rig.step)
    rig.step_until(lambda status: status.outcome == "ok", 50)
