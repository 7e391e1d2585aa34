"""Runs the code of docs/own_system.md and docs/api.md as it stands there."""

import json
import re
import shlex
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from sampling_gpmpc_ros import api
from sampling_gpmpc_ros.loop.scenario import Scenario

DOCS = Path(__file__).parents[2] / "docs"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text(), re.DOTALL)


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "drone.py").write_text(blocks("own_system.md", "python")[0])
    (tmp_path / "drone.yaml").write_text(blocks("own_system.md", "yaml")[0])
    return tmp_path


def test_the_tutorials_commands_control_a_third_system(folder):
    for line in blocks("own_system.md", "bash")[0].splitlines():
        command = [sys.executable, "-m", "sampling_gpmpc_ros.cli", *shlex.split(line)[1:]]
        subprocess.run(command, cwd=folder, check=True)
    simulated, verified = (
        json.loads((folder / "out" / name / "summary.json").read_text())
        for name in ("simulate", "verify")
    )
    assert 0.2 < simulated["final_state"]["height"] < 0.3
    assert simulated["learned"]["mass"]["mean"] == pytest.approx(1.1, abs=0.05)
    assert verified["sampling"]["runs"] == 4


def test_the_tutorials_gp_is_learned_beside_the_unknowns():
    names = {}
    for block in blocks("own_system.md", "python")[:2]:
        exec(block, names)
    plain = names["drone"]()
    fields = {
        "gp": names["gp"],
        "gp_input": plain.problem.state[0],
        "residual_map": [0.05**2 / 2, 0.05],
    }
    system = replace(
        plain, problem=replace(plain.problem, **fields), true_residual=lambda z: 2 * np.exp(-2 * z)
    )
    values = {"learn": True, "feedback_riccati": True, "horizon": 20, "margin": 0.02, "steps": 100}
    run = api.simulate(Scenario(api.load_settings("drone:drone", values), system))
    assert run.succeeded and run.final_state[0] < 0.3
    _, mean, std = run.learned["g[0]"][-1]
    assert abs(mean - 2 * np.exp(-2 * run.final_state[0])) < 2.5 * std < 2


def test_the_python_examples_run(folder):
    code = "\n".join(blocks("api.md", "python"))
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=folder, text=True).split()
    assert 0.2 < float(printed[0]) < 0.35
    assert printed[1] == "0"
    assert float(printed[2]) > 57


def test_every_public_name_exists_and_is_documented():
    page = (DOCS / "api.md").read_text()
    for name in api.__all__:
        assert getattr(api, name).__doc__
        assert f"`{name}" in page
