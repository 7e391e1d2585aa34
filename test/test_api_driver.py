"""`api.Driver`, as docs/api.md shows it."""

import re
from pathlib import Path

import numpy as np
import pytest

from sampling_gpmpc_ros import api


def test_the_documented_loop_drives_to_the_end_of_its_path(capsys):
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text()
    (code,) = (
        each for each in re.findall(r"```python\n(.*?)```", page, re.DOTALL) if "Driver" in each
    )
    exec(code, {})
    outcome, x, y = capsys.readouterr().out.split()
    assert outcome == "arrived"
    assert (float(x), float(y)) == pytest.approx((40, 5), abs=0.5)


@pytest.mark.parametrize("name", ["track", "overtake", "pendulum"])
def test_a_loop_of_one_s_own_gets_the_commands_of_simulate(name):
    settings = api.load_settings(name, {"steps": 20})
    run, driver = api.simulate(api.make_scenario(settings)), api.Driver(settings)
    assert isinstance(driver, api.Driver)
    for now, state, expected in zip(run.times, run.measured, run.inputs, strict=True):
        driver.prepare()
        command = driver.feedback(state, now)
        assert command.input == pytest.approx(expected, abs=1e-6)
    assert np.isnan(command.speed) == (name == "pendulum")


def test_anything_but_settings_is_refused():
    with pytest.raises(api.InputError, match="load_settings"):
        api.Driver("track")
