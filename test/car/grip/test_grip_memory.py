"""What the car concludes from the grip that it holds and from its slides."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import truncnorm

from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.vehicles.car.grip.memory import MOST, GripMemory, Slide
from sampling_gpmpc_ros.vehicles.car.grip.meter import GripMeter, Moment, Signs
from sampling_gpmpc_ros.vehicles.car.model.car_file import load_car, save_car
from sampling_gpmpc_ros.vehicles.car.model.car_model import CarModel

SIZE, DT = 0.33, 0.06
CALM = Signs(alarm=False, sideways=False, timely=True, levels_off=20.0, load_transfer=0.04)
SLIDING = CALM._replace(alarm=True, sideways=True)


def slide(x, grip):
    return Slide(np.array([x, x + 1.0], complex), grip)


def hope(memory):
    return memory.usual(np.array([0.95]))[0]


def test_without_slides_the_grip_is_the_prior_cut_off_at_what_was_shown():
    quantiles, centre = np.array([0, 0.05, 0.5, 0.9]), np.log(0.8 * 9.81)
    ends = (np.log([6.0, 1.01 * MOST]) - centre) / 0.35
    expected = np.exp(truncnorm.ppf(quantiles, *ends, loc=centre, scale=0.35))
    assert GripMemory().holding(6.0).holding(5.0).usual(quantiles) == pytest.approx(expected, 1e-3)


def test_one_slide_may_be_a_slippery_place_but_several_are_the_road():
    once = GripMemory(shown=4.9).sliding(slide(0, 5.0), SIZE)
    assert hope(once) > 8
    assert hope(once.sliding(slide(0, 5.0), SIZE)) == hope(once)
    assert hope(once.sliding(slide(20, 5.0), SIZE).sliding(slide(40, 5.0), SIZE)) < 5.5


def test_only_a_slide_that_no_place_explains_takes_back_what_was_shown():
    wet = GripMemory(shown=9.0).sliding(slide(0, 5.0), SIZE)
    assert wet.shown == 5.0
    dry = wet.holding(9.0)
    assert dry.sliding(slide(0.5, 4.8), SIZE).shown == 9.0
    assert dry.sliding(slide(30, 4.8), SIZE).shown == 4.8
    assert dry.limits(np.array([0.5 + 1j, 30]), SIZE) == pytest.approx([5.0, 5.0 * 29 / (6 * SIZE)])


def test_a_slide_fades():
    memory = GripMemory().sliding(slide(0, 5.0), SIZE)
    assert memory.faded(60).slides[0].grip == pytest.approx(5.26, abs=0.01)
    assert not memory.faded(1800).slides


def circling(meter, start, seconds, signs, radius=2.0, speed=3.5, spin=1.0):
    for time in np.arange(start, start + seconds, DT):
        angle = speed * time / radius
        meter.note(Moment(time, radius * np.exp(1j * angle), spin * angle, speed), signs)
    return meter.memory


@pytest.mark.parametrize("spin", [1.0, 3.0])
def test_a_circle_shows_its_centripetal_acceleration_however_the_car_spins(spin):
    memory = circling(GripMeter(GripMemory(), SIZE), 0, 2, CALM, spin=spin)
    assert memory.shown == pytest.approx(3.5**2 / 2) and not memory.slides


def test_what_ends_in_an_alarm_is_not_shown_but_measures_the_limit():
    meter = GripMeter(GripMemory(shown=5.0), SIZE)
    circling(meter, 0, 0.6, CALM)
    circling(meter, 0.6, 0.5, SLIDING)
    assert meter.slides_at == pytest.approx(3.5**2 / 2)
    memory = circling(meter, 1.14, 0.9, CALM)
    assert memory.shown == 5.0 and meter.slides_at == np.inf
    assert np.abs(memory.slides[0].trail) == pytest.approx(2.0)


@pytest.mark.parametrize("signs", [CALM._replace(alarm=True), SLIDING._replace(timely=False)])
def test_an_alarm_of_the_drive_or_under_a_wrong_delay_is_no_slide(signs):
    memory = circling(GripMeter(GripMemory(shown=5.0), SIZE), 0, 2, signs)
    assert memory.shown == 5.0 and not memory.slides


@pytest.fixture
def saved(tmp_path):
    memory = GripMemory(shown=7.0, slides=(slide(3 + 4j, 5.0),))
    save_car(replace(CarModel.prior(DT, 0.16, 0.17), grip=memory), tmp_path / "car.model")
    return tmp_path / "car.model"


def test_it_is_kept_in_the_model_file(saved):
    memory = load_car(saved).grip
    assert (memory.shown, memory.slides[0].grip) == (7.0, 5.0)
    assert memory.slides[0].trail.tolist() == [3 + 4j, 4 + 4j]
    assert "grip" in json.loads(saved.read_text())["car"]


@pytest.mark.parametrize(
    "memory",
    [
        GripMemory(shown=99.0),
        GripMemory(slides=(slide(0, -1.0),)),
        GripMemory(slides=(Slide(np.zeros(0, complex), 5.0),)),
    ],
)
def test_a_file_with_an_impossible_one_is_refused(saved, memory):
    save_car(replace(load_car(saved), grip=memory), saved)
    with pytest.raises(InputError, match=r"grip: expected|trail: is empty"):
        load_car(saved)
