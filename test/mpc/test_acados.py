"""solver=acados, with a real acados: the one that scripts/test installs, or the user's own."""

import ctypes
import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import swinging
from toy import random_qp

from sampling_gpmpc_ros.analysis.simulation import simulate
from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.mpc.acados.installation import find_installation
from sampling_gpmpc_ros.mpc.acados.solver import AcadosSolver
from sampling_gpmpc_ros.mpc.condensed import CondensedSolver
from sampling_gpmpc_ros.mpc.qp import SolverError, Units
from sampling_gpmpc_ros.scenarios import make_scenario
from sampling_gpmpc_ros.settings.loading import load_settings

START = np.array([0.1, -0.2])
TINY = {"samples": 2, "horizon": 1, "rows": 0}


@pytest.fixture(scope="module", autouse=True)
def cache(tmp_path_factory):
    try:
        find_installation()
    except InputError as error:
        pytest.skip(str(error))
    home = tmp_path_factory.mktemp("caché with spaces")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(home))
        yield home / "sampling_gpmpc_ros" / "acados"


@pytest.fixture
def look_up(monkeypatch):
    """`find_installation` on a machine with no acados of the user's."""
    for name in ("ACADOS_SOURCE_DIR", "TERA_PATH"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setitem(sys.modules, "acados_template", None)
    return find_installation.__wrapped__


def prepared(qp, solver=None):
    solver = solver or AcadosSolver()
    solver.prepare(qp)
    return solver


def assert_solves(solver, qp, start=START):
    expected, found = prepared(qp, CondensedSolver()).solve(start), solver.solve(start)
    np.testing.assert_allclose(found.steps, expected.steps, atol=1e-4)
    return found


@pytest.mark.parametrize(
    ("options", "slack"),
    [
        ({}, False),
        ({"bound": np.inf}, False),
        ({"offset": -1e9}, False),
        ({"offset": 0.5}, True),
        ({"offset": 0.5, "penalty": 2.0}, True),
        ({"offset": 100.0, "bound": np.inf}, True),
    ],
)
def test_gives_the_condensed_solvers_step(options, slack):
    solver, worst = AcadosSolver(), []
    for seed in range(20):
        qp = random_qp(seed, **options)
        worst.append(assert_solves(prepared(qp, solver), qp).worst_value.max())
    assert (np.median(worst) > 1e-3) == slack


@pytest.mark.parametrize("offset", [-1.0, 0.5])
def test_units_and_bounds_on_the_first_input_mean_the_same_to_both_solvers(offset):
    units = Units(np.array([0.3, 2.0, 5.0, 0.2]), np.array([0.5, 3.0, 2.0]), 7.0)
    qp, first = (
        random_qp(0, offset=offset)._replace(units=units),
        np.array([[0.2, -0.4], [0.3, -0.4]]),
    )
    solver, other = prepared(qp), prepared(qp, CondensedSolver())
    found = solver.solve(START, tuple(first)).steps
    np.testing.assert_allclose(found, other.solve(START, tuple(first)).steps, atol=1e-4)
    np.testing.assert_allclose(np.clip(found[0, 0, 2:], *first), found[0, 0, 2:], atol=1e-6)
    assert_solves(solver, qp)


def test_one_preparation_serves_several_states():
    solver = prepared(qp := random_qp(0))
    first = assert_solves(solver, qp)
    assert_solves(solver, qp, -3 * START)
    np.testing.assert_allclose(solver.solve(START).steps, first.steps, atol=1e-12)


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("transition", np.nan),
        ("gradient", np.inf),
        ("row_value", np.nan),
        ("transition", 1e150),
        ("lower", 7.0),
    ],
)
def test_a_failure_is_told_without_printing_and_spoils_nothing(field, value, capfd):
    solver, bad = prepared(good := random_qp(1)), random_qp(2)
    getattr(bad, field)[1] = value
    with pytest.raises(SolverError):
        prepared(bad, solver).solve(START)
    with pytest.raises(SolverError):
        solver.solve(START)
    with pytest.raises(SolverError, match="initial state"):
        prepared(good, solver).solve(np.array([np.nan, 0.0]))
    assert_solves(solver, good)
    ctypes.CDLL(None).fflush(None)
    assert capfd.readouterr().out == ""


def test_processes_that_start_together_share_a_cache_and_leave_no_trace(cache, tmp_path):
    """With a horizon of 1 and no constraints."""
    code = (
        "import test_acados as t; "
        f"print(t.prepared(t.random_qp(3, **{TINY})).solve(t.START).steps.tolist())"
    )
    here = Path(__file__).parent
    search = os.pathsep.join((str(here), str(here.parent / "support"), os.environ["PYTHONPATH"]))
    options = {"cwd": tmp_path, "env": {**os.environ, "PYTHONPATH": search}, "text": True}
    with ThreadPoolExecutor() as pool:
        command = [sys.executable, "-c", code]
        runs = [pool.submit(subprocess.check_output, command, **options) for _ in range(2)]
    expected = prepared(random_qp(3, **TINY), CondensedSolver()).solve(START).steps
    for run in runs:
        np.testing.assert_allclose(json.loads(run.result()), expected, atol=1e-5)
    assert not list(tmp_path.iterdir())
    assert {each.suffix for each in cache.iterdir()} == {".zip"}


def test_solvers_in_one_process_share_no_library_and_no_state(cache):
    environment = dict(os.environ)
    qps = [random_qp(4), random_qp(5), random_qp(6, **TINY)]
    solvers = [prepared(qp) for qp in qps]
    mapped = [line.split() for line in Path("/proc/self/maps").read_text().splitlines()]
    assert len({line[4] for line in mapped if "libacados_ocp_solver" in " ".join(line)}) >= 3
    while solvers:
        assert_solves(solvers.pop(0), qps.pop(0))
    assert dict(os.environ) == environment


def test_only_a_problem_that_is_not_cached_needs_a_compiler(monkeypatch):
    prepared(qp := random_qp(7))
    monkeypatch.setenv("PATH", "")
    assert_solves(prepared(qp), qp)
    with pytest.raises(InputError, match=r"C compiler.*apt install build-essential"):
        prepared(random_qp(7, samples=9))


def test_a_damaged_cache_entry_is_compiled_again(cache):
    prepared(qp := random_qp(8, **TINY))
    whole = {entry: entry.read_bytes() for entry in cache.iterdir()}
    for entry, data in whole.items():
        entry.write_bytes(data[:500] + bytes(500) + data[1000:])
    assert_solves(prepared(qp), qp)
    for entry, data in whole.items():
        entry.write_bytes(data)


def test_a_failed_build_names_its_log(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("CC", "false")
    with pytest.raises(InputError, match="could not build") as caught:
        prepared(random_qp(0, **TINY))
    assert "make" in Path(str(caught.value).partition(" is in ")[2]).read_text()
    assert not list(tmp_path.rglob("*.zip"))


def test_a_cache_that_cannot_be_made_is_named(monkeypatch, tmp_path):
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    with pytest.raises(InputError, match="XDG_CACHE_HOME"):
        prepared(random_qp(0))


@pytest.mark.parametrize(("horizon", "most"), [(4, 200), (100, 107)])
def test_too_many_samples_are_refused_with_the_limit(horizon, most):
    with pytest.raises(InputError, match=f"samples: .* at most {most} .* got 201"):
        prepared(random_qp(0, samples=201, horizon=horizon))


def test_without_acados_the_error_says_how_to_get_it(look_up, monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "prefix", str(tmp_path))
    with pytest.raises(InputError, match=r"pip install --no-deps --target .* comma-deps-acados"):
        look_up()


def test_the_users_own_acados_wins_and_is_not_passed_over_if_broken(look_up, monkeypatch, tmp_path):
    monkeypatch.setenv("ACADOS_SOURCE_DIR", str(tmp_path))
    with pytest.raises(InputError, match=r"ACADOS_SOURCE_DIR=.* holds no built acados"):
        look_up()
    interface = tmp_path / "interfaces" / "acados_template" / "acados_template"
    interface.mkdir(parents=True)
    (tmp_path / "lib").mkdir()
    (tmp_path / "lib" / "libacados.so").touch()
    assert look_up() == (tmp_path, interface, tmp_path / "bin" / "t_renderer")


@pytest.mark.parametrize("sampler", ["forward", "pathwise"])
def test_overtakes_as_the_condensed_solver_does(sampler):
    runs = {}
    for solver in ("condensed", "acados"):
        changes = {"solver": solver, "sampler": sampler, "samples": 8}
        scenario = make_scenario(load_settings("overtake", changes))
        runs[solver] = simulate(scenario, scenario.make_driver())
    change = {name: np.abs(np.diff(run.inputs[:, 0])).mean() for name, run in runs.items()}
    assert not runs["acados"].violations
    assert runs["acados"].final_state[0] > 57
    assert change["acados"] <= min(1.1 * change["condensed"], 0.05)


def test_with_a_risk_it_plans_as_the_condensed_solver_does():
    given = {"risk": 0.03, "samples": 5}
    own, other = (
        swinging.controller(solver=solver, **given).solve(np.zeros(2))
        for solver in ("condensed", "acados")
    )
    # The last input barely affects the cost, so the solvers need not agree on the final stage.
    np.testing.assert_allclose(other.states[:5, :-1], own.states[:5, :-1], atol=0.02)
    assert swinging.Truths(5000).risk(other) < 0.03
