"""The nodes' command lines."""

import subprocess
import sys

import pytest

from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.ros.process.arguments import read_settings, ros_context
from sampling_gpmpc_ros.ros.process.isolation import private_domain


@pytest.fixture(autouse=True)
def domain():
    with private_domain():
        yield


def settings_from(*arguments):
    arguments = ["controller", "--ros-args", *map(str, arguments)]
    with ros_context(arguments) as context:
        return read_settings("controller", context, arguments)


def test_integers_are_taken_for_reals_alone_and_in_lists(tmp_path):
    file = tmp_path / "car.yaml"
    file.write_text("/**:\n  ros__parameters: {max_speed: 9, obstacles: [10, 1, 7.5, 2, 0]}")
    settings = settings_from("--params-file", file, "-p", "initial_state:=[0, 1.5, 0, 1e-3]")
    assert (settings.max_speed, settings.obstacles) == (9.0, (10.0, 1.0, 7.5, 2.0, 0.0))
    assert settings.initial_state == (0.0, 1.5, 0.0, 0.001)
    assert settings_from("-p", "obstacles:=[10,1,7,2,0]").obstacles == (10.0, 1.0, 7.0, 2.0, 0.0)


def test_empty_list_and_empty_text_override_the_preset():
    assert settings_from("-p", "obstacles:=[]").obstacles == ()
    assert settings_from("-p", "scenario:=track", "-p", "track:=''").track == ""


def test_each_namespace_gets_its_own_section(tmp_path):
    file = tmp_path / "fleet.yaml"
    file.write_text(
        "/a/controller: {ros__parameters: {seed: 1}}\n"
        "/b/controller: {ros__parameters: {seed: 2}}\n"
        "/b/planner: {ros__parameters: {name: null, shape: [[0, 1], [2, 3]]}}\n"
    )
    for namespace, seed in (("/a", 1), ("/b", 2)):
        assert settings_from("--params-file", file, "-r", f"__ns:={namespace}").seed == seed


def test_scenario_may_be_a_parameter_file(tmp_path):
    file = tmp_path / "my run.yaml"
    file.write_text("controller: {ros__parameters: {scenario: pendulum, seed: 4}}")
    settings = settings_from("-p", f"scenario:={file}", "-p", "samples:=7")
    assert (settings.scenario, settings.seed, settings.samples) == ("pendulum", 4, 7)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["-p", "samples:=0"], "samples: expected at least 1"),
        (["-p", "samples:=1000000"], "samples: expected at most"),
        (["-p", "samples:=many"], "samples: expected an integer"),
        (["-p", "obstacles:=[1, a]"], "obstacles: expected a list of finite numbers"),
        (["-p", "margin:=null"], "margin: expected a finite number"),
        (["-p", "use_sim_time:=1"], "use_sim_time: expected true or false"),
        (["-p", "samples"], "expected KEY:=VALUE"),
        (["--params-file", "absent.yaml"], "absent.yaml"),
        (["--no-such-flag"], "no-such-flag"),
    ],
)
def test_bad_arguments_are_refused_with_their_cause(arguments, message):
    with pytest.raises(InputError, match=message):
        settings_from(*arguments)


@pytest.mark.parametrize("more", [[], ["-p", "autostart:=true"]], ids=["alone", "with an override"])
def test_file_with_no_section_for_the_node_is_refused(tmp_path, more):
    file = tmp_path / "car.yaml"
    file.write_text("controller: {ros__parameters: {max_speed: 1.0}}")
    with pytest.raises(InputError, match="no parameter for the node /car/controller"):
        settings_from("--params-file", file, "-r", "__ns:=/car", *more)


OURS = "/**: {ros__parameters: {scenario: track, max_speed: 1.5}}"


def settings_from_files(folder, *texts, more=()):
    files = [folder / f"{number}.yaml" for number in range(len(texts))]
    for file, text in zip(files, texts, strict=True):
        file.write_text(text)
    return settings_from(*(word for file in files for word in ("--params-file", file)), *more)


@pytest.mark.parametrize(
    "other",
    [
        "amcl: {ros__parameters: {max_beams: 60, use_sim_time: true}}",
        "local_costmap: {local_costmap: {ros__parameters: {plugins: [a, b], a: {range: 2}}}}",
        "teleop: {ros__parameters: {max_speed: 9.0}}",
        "controller_server: {ros__parameters: {controller_frequency: 20.0}}",
        "/**: {ros__parameters: {robot_name: rover, use_sim_time: false}}",
        "/**: {ros__parameters: {robot_name: rover}}",
        "ekf: {ros__parameters: {frequency: 30.0, frequency: 50.0}}",
        "driver: {ros__parameters: }",
    ],
)
def test_files_of_other_nodes_change_nothing(tmp_path, other):
    alone = settings_from_files(tmp_path, OURS)
    assert settings_from_files(tmp_path, other, OURS) == alone
    assert settings_from_files(tmp_path, OURS, other) == alone


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        ([OURS, "controler: {ros__parameters: {max_speed: 1.0}}"], "1.yaml: has no parameter"),
        ([OURS, "/car/controller: {ros__parameters: {margin: 1}}"], "1.yaml: has no parameter"),
        ([OURS, "/**: {ros__parameters: {max_sped: 1.0}}"], "did you mean max_speed"),
        ([OURS, "controller: {ros__parameters: {robot_name: rover}}"], "no such parameter"),
        (["/**: {ros__parameters: {margin: 1, margin: 2}}"], "margin is given twice"),
        (["amcl: {ros__parameters: {max_beams: 60}}"], "0.yaml: has no parameter"),
        (["/**: {ros__parameters: {use_sim_time: true}}"], "0.yaml: has no parameter"),
        (["mpc: {ros__parameters: {scenario: track}}"], "0.yaml: has no parameter"),
    ],
)
def test_file_that_was_meant_for_the_node_and_misses_it_is_refused(tmp_path, texts, message):
    with pytest.raises(InputError, match=message):
        settings_from_files(tmp_path, *texts)


def test_scenario_on_the_command_line_needs_no_file_of_its_own(tmp_path):
    other = "amcl: {ros__parameters: {max_beams: 60}}"
    assert settings_from_files(tmp_path, other, more=["-p", "scenario:=track"]).scenario == "track"


@pytest.mark.parametrize(
    ("node", "assignment", "line"),
    [
        ("controller", "sampels:=5", "sampels: no such parameter; did you mean samples?"),
        ("controller", "model:=absent.model", "absent.model"),
        ("controller", "samples:=0", "samples: expected at least 1"),
        ("plant", "samples:=1000000", "samples: expected at most"),
        ("plant", "horizon:=1.5", "horizon: expected an integer"),
    ],
)
def test_executable_exits_with_status_2_and_one_line(node, assignment, line):
    command = [sys.executable, "-m", "sampling_gpmpc_ros.ros", node, "--ros-args", "-p", assignment]
    result = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert result.returncode == 2
    assert len(result.stderr.splitlines()) == 1
    assert line in result.stderr
