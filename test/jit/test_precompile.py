"""After `gpmpc precompile`, no start or drive of a shipped scenario needs another kernel."""

import ast
import itertools
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from sampling_gpmpc_ros.api import Grid, Obstacles, load_settings, make_scenario
from sampling_gpmpc_ros.cli.main import main
from sampling_gpmpc_ros.jit import numba
from sampling_gpmpc_ros.settings.scenarios import ROAD
from sampling_gpmpc_ros.settings.schema import PRESETS
from sampling_gpmpc_ros.vehicles.simulated.laser import Laser


def drive_with_sensors(settings, step_count):
    scenario = make_scenario(settings)
    plant = scenario.make_plant()
    laser = Laser(scenario.scene(0.0)) if settings.scenario in ROAD else None
    with closing(scenario.make_driver()) as driver:
        scenario.give_task(driver)
        for step in range(step_count):
            now, measured = step * scenario.dt, plant.measure()
            if laser:
                driver.set_scan(laser.scan(plant.state, now))
            if laser and step == 2:
                x, y = plant.state[:2]
                cells = 100 * (np.random.default_rng(0).random((50, 50)) < 0.02)
                driver.set_map(Grid(cells, 0.2, (x + 4.0, y - 5.0, 0.0)))
                crossing = np.array([[x + 5.0, y + 3.0, 0.3, 0.3, 0.0]])
                driver.set_obstacles(Obstacles(crossing, np.array([[0.0, -1.0]]), now))
            driver.prepare()
            command = driver.feedback(measured, now)
            plant.step(command.input, command.speed)


def find_unloaded_kernels():
    """Return the kernels that Python code in an imported module names, and that never ran."""
    names = []
    for module_name, module in list(sys.modules.items()):
        if not module_name.startswith("sampling_gpmpc_ros."):
            continue
        kernels = {
            name: value for name, value in vars(module).items() if numba.extending.is_jitted(value)
        }
        tree = ast.parse(Path(module.__file__).read_text() if kernels else "")
        for function in ast.walk(tree):
            if isinstance(function, ast.FunctionDef) and function.name not in kernels:
                used = {node.id for node in ast.walk(function) if isinstance(node, ast.Name)}
                unloaded = (name for name in used & set(kernels) if not kernels[name].signatures)
                names += [f"{module_name}.{name}" for name in unloaded]
    return names


def check_precompile(step_count):
    """Numba takes its compiler lock to compile and to load, so a warm cache hides no miss."""
    assert main(["precompile"]) == 0
    assert find_unloaded_kernels() == []
    for name, sampler, risk in itertools.product(PRESETS, ("forward", "pathwise"), (0.0, 0.05)):
        with numba.core.event.install_recorder("numba:compiler_lock") as recorder:
            drive_with_sensors(load_settings(name, {"sampler": sampler, "risk": risk}), step_count)
        assert not recorder.buffer, f"{name} with sampler={sampler} and risk={risk}"


@pytest.mark.long(quick=1)
@pytest.mark.parametrize("step_count", [6, 150])
def test_no_scenario_compiles_after_precompile(step_count):
    """In a new process, since other tests have loaded kernels into this one."""
    command = [sys.executable, __file__, str(step_count)]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert sorted(line.partition(":")[0] for line in result.stdout.splitlines()) == sorted(PRESETS)


def test_precompile_writes_no_learned_model(tmp_path):
    model_path = tmp_path / "learned.model"
    assert main(["precompile", "quadrotor", "--set", f"learned_model={model_path}"]) == 0
    assert not list(tmp_path.iterdir())


def test_bad_input_is_rejected_before_any_compilation(capsys):
    assert main(["precompile", "overtake", "no_such_scenario"]) == 2
    output = capsys.readouterr()
    assert output.out == ""
    assert "no_such_scenario" in output.err


if __name__ == "__main__":
    check_precompile(int(sys.argv[1]))
