"""One controller process for a file of tests, each of which finds its car in a bend."""

import math

import pytest
from ros_rig import CIRCLE, RADIUS, Rig

from sampling_gpmpc_ros.ros.process.isolation import private_domain


@pytest.fixture(scope="module")
def shared_rig():
    with private_domain(), Rig() as rig:
        rig.step()
        rig.first_status = rig.step_until(lambda status: status.outcome == "ok")
        yield rig
        assert "Traceback" not in rig.printed()


@pytest.fixture
def rig(shared_rig):
    shared_rig.send_obstacles()
    shared_rig.follow(CIRCLE)
    shared_rig.enter_bend()
    yield shared_rig
    shared_rig.assert_commands_were_bounded()


def is_ok(status):
    return status.outcome == "ok"


def off_circle(rig, centre=(0, RADIUS)):
    return abs(math.dist(rig.plant.state[:2], centre) - RADIUS)


def assert_drives_on(rig):
    rig.step_until(is_ok, most=100)
    assert all(map(is_ok, rig.steps(15)))
    assert rig.plant.state[3] > 0.5
    assert off_circle(rig) < 0.5
