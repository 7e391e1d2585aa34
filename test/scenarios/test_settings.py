"""Parameters from files and from --set."""

from pathlib import Path

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.settings.loading import (
    flatten,
    load_settings,
    parameters,
    parse_overrides,
    updated,
)
from sampling_gpmpc_ros.settings.reference import reference_page
from sampling_gpmpc_ros.settings.schema import PRESETS

ROOT = Path(__file__).parents[2]
HEAD = "/**:\n  ros__parameters:\n"


def loaded(tmp_path, text, encoding="utf-8"):
    (tmp_path / "my.yaml").write_text(text, encoding)
    return load_settings(tmp_path / "my.yaml")


def test_the_manuals_table_is_the_schemas():
    page = (ROOT / "docs/parameters.md").read_text()
    assert page == reference_page(), "run the command at the end of that page"
    assert all(f"| `{key}` |" in page for key in parameters())


@pytest.mark.parametrize("name", PRESETS)
def test_a_shipped_file_gives_what_its_name_gives(name):
    assert load_settings(ROOT / "config" / f"{name}.yaml") == load_settings(name)


def test_every_parameter_can_be_stored_and_read_again(tmp_path):
    original = load_settings("track", {"plant.delay": 0.1, "obstacles": [1, 2, 3, 4, 5]})
    values = {k: list(v) if isinstance(v, tuple) else v for k, v in flatten(original).items()}
    assert loaded(tmp_path, yaml.dump({"/**": {"ros__parameters": values}})) == original


def test_an_integer_is_accepted_for_a_real_alone_or_in_a_list(tmp_path):
    found = loaded(tmp_path, HEAD + "    max_speed: 3\n    obstacles: [1, 2.5, 3, 4, 0]\n")
    assert found == load_settings(
        "overtake", parse_overrides(["max_speed=3", "obstacles=1,2.5,3,4,0"])
    )
    assert {type(each) for each in (found.max_speed, *found.obstacles)} == {float}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_is_read_as_ros_reads_it(tmp_path, encoding):
    text = (
        "/car/controller:\n  ros__parameters:\n    samples: 7\n    use_sim_time: true\n"
        "other_node:\n  ros__parameters:\n    wheels: 4\n"
        f"{HEAD}    samples: 5\n    margin: 1e-3\n    plant:\n      delay: 0.2\n"
    )
    found = loaded(tmp_path, text, encoding)
    assert (found.samples, found.margin, found.plant.delay) == (7, 0.001, 0.2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "expected parameters below"),
        ("samples: 5\n", "expected parameters below"),
        (HEAD + "    sample: 5\n", "sample: no such parameter; did you mean samples"),
        (HEAD + "    samples: 5.5\n", "samples: expected an integer, got 5.5"),
        (HEAD + "    samples: 5\n    samples: 6\n", "line 4: samples is given twice"),
        (HEAD + "    margin: .nan\n", "margin: expected a finite number"),
        (HEAD + "    obstacles: [1, 2\n", "not valid YAML"),
        (HEAD + "    samples: &n 5\n    horizon: *n\n", "ROS does not accept aliases"),
    ],
)
def test_a_bad_file_is_refused_with_its_name_and_the_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=rf"my\.yaml: .*{message}"):
        loaded(tmp_path, text)


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(st.sampled_from(list(parameters())), st.text("0123456789.,-+e[]{}:' tnx", max_size=8))
def test_any_text_gives_a_value_of_the_right_type_or_a_line_that_names_the_key(key, text):
    try:
        changed = updated(load_settings("track"), parse_overrides([f"{key}={text}"]))
    except InputError as error:
        assert key in str(error)
        assert "\n" not in str(error)
    else:
        assert type(flatten(changed)[key]) is type(parameters()[key].default)
