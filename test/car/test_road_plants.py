"""The simulated cars, against closed forms and SciPy's integration of CommonRoad's model."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from vehiclemodels.init_std import init_std
from vehiclemodels.parameters_vehicle2 import parameters_vehicle2
from vehiclemodels.vehicle_dynamics_st import vehicle_dynamics_st
from vehiclemodels.vehicle_dynamics_std import vehicle_dynamics_std

from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.settings.loading import load_settings
from sampling_gpmpc_ros.vehicles.car.simulated.plants import CarPlant

DT = 0.06
SMALL = {"lf": 0.16, "lr": 0.17}


def driven(values, speed, command, steps):
    plant = CarPlant(load_settings("track", values), np.array([0, 0, 0, speed], float), DT)
    for _ in range(steps):
        plant.step(np.array(command, float))
    return plant


@pytest.mark.parametrize(("lf", "lr"), [(1.1, 1.7), (2.8, 0.0)])
def test_the_kinematic_car_drives_the_bicycle_s_circle(lf, lr):
    x, y, yaw, _ = driven({"lf": lf, "lr": lr}, 5, [0.3, 0], 50).state
    centre = complex(-lr, 2.8 / np.tan(0.3))
    assert yaw == pytest.approx(5 * 3 / abs(centre))
    assert complex(x, y) == pytest.approx(centre * (1 - np.exp(1j * yaw)), abs=1e-4)


def test_the_dynamic_car_is_commonroad_s():
    car = parameters_vehicle2()
    plant = driven({"plant.model": "dynamic", "lf": car.a, "lr": car.b}, 20, [0, 0], 1)
    for _ in range(25):
        plant.step(np.array([0.03, -2.0]))
    start = [20 * DT, 0, 0.03, 20, 0, 0, 0]
    exact = solve_ivp(lambda _, x: vehicle_dynamics_st(x, [0, -2], car), (0, 1.5), start, rtol=1e-8)
    assert plant.state == pytest.approx(exact.y[[0, 1, 4, 3], -1], abs=0.02)


@pytest.mark.parametrize(
    ("grip", "steer", "accel", "behind"), [(1, 0.04, -2, 0), (1, 0.1, 1, 1), (0.4, 0.03, 0.5, 0)]
)
def test_the_drifting_car_is_commonroad_s(grip, steer, accel, behind):
    car = parameters_vehicle2()
    car.tire.p_dx1, car.tire.p_dy1 = grip * car.tire.p_dx1, grip * car.tire.p_dy1
    car.steering.v_max, lag = 10, 0.1
    values = {"plant.model": "drift", "plant.grip": grip, "plant.steer_lag": lag}
    plant = driven({**values, "lf": car.a + behind, "lr": car.b - behind}, 18, [steer, accel], 25)
    x, y, _, speed, yaw, turn, slip, *_ = solve_ivp(
        lambda _, x: vehicle_dynamics_std(list(x), [(steer - x[2]) / lag, accel], car),
        (0, 1.5),
        init_std([behind, 0, 0, 18, 0, 0, 0], car),
        method="Radau",
        rtol=1e-8,
        atol=1e-8,
    ).y[:, -1]
    speed = abs(speed * np.exp(1j * slip) - 1j * turn * behind)
    exact = [x - behind * np.cos(yaw), y - behind * np.sin(yaw), yaw, speed]
    assert plant.state == pytest.approx(exact, abs=2e-3)


@pytest.mark.parametrize("scale", [1, 0.13])
@pytest.mark.parametrize("grip", [1.0, 0.3])
def test_the_drifting_car_keeps_within_its_friction_and_comes_to_rest(scale, grip):
    random = np.random.default_rng(0)
    car = parameters_vehicle2()
    at_centre_of_mass = {"lf": scale * car.a, "lr": scale * car.b}
    plant = driven({**at_centre_of_mass, "plant.model": "drift", "plant.grip": grip}, 15, [0, 0], 1)
    states = [plant.state]
    commands = np.repeat(random.uniform([-0.5, -9], [0.5, 9], (8, 2)), 10, axis=0)
    for command in [*commands, *[np.array([0.2, -6.0])] * 130]:
        plant.step(command)
        states.append(plant.state)
    x, y, _, speed = np.transpose(states)
    accel = np.abs(np.diff(x + 1j * y, 2)) / DT**2
    fast = np.minimum(speed[:-2], speed[2:]) > 1
    assert 0.7 * grip * 9.81 < accel[fast].max() < 1.35 * grip * 9.81
    assert speed[-1] == 0


@pytest.mark.parametrize("size", [{}, SMALL])
def test_the_drifting_car_starts_from_rest(size):
    cars = [driven({**size, "plant.model": m}, 0, [0.1, 0.5], 50) for m in ("kinematic", "drift")]
    assert cars[1].state == pytest.approx(cars[0].state, rel=0.05)


@pytest.mark.parametrize("model", ["kinematic", "dynamic"])
def test_grip_is_refused_where_it_would_do_nothing(model):
    with pytest.raises(InputError, match=r"set plant\.model=drift"):
        load_settings("track", {"plant.model": model, "plant.grip": 0.5})


@pytest.mark.parametrize("model", ["dynamic", "drift"])
@pytest.mark.parametrize("size", [{}, SMALL])
def test_a_car_with_tyres_is_kinematic_when_slow_and_brakes_to_rest(size, model):
    slow = [driven({**size, "plant.model": m}, 0.5, [0.4, -0.4], 40) for m in ("kinematic", model)]
    assert slow[1].state == pytest.approx(slow[0].state, abs=0.02)
    assert slow[1].state[3] == 0


def test_delay_and_lag_hold_back_the_turn():
    rate = driven({}, 5, [0.01, 0], 1).state[2] / DT
    late = driven({"plant.delay": 0.15, "plant.steer_lag": 0.2}, 5, [0.01, 0], 50).state[2]
    assert late == pytest.approx(rate * (3 - 0.15 - 0.2), rel=2e-3)


def test_noise_is_in_the_measurement_alone():
    noise = {"plant.position_noise": 0.1, "plant.yaw_noise": 0.02, "plant.speed_noise": 0.3}
    plant = driven(noise, 0, [0, 0], 3)
    spread = np.std([plant.measure() for _ in range(2000)], axis=0)
    assert spread == pytest.approx([0.1, 0.1, 0.02, 0.3], rel=0.1)
    assert not plant.state.any()
