"""Logs as people save them give the steps of clean ones, or a message that names the cause."""

from datetime import datetime, timedelta

import numpy as np
import pytest
from learning_drives import (
    EPOCH,
    HEADER,
    csv_text,
    drive,
    steps,
    stretches,
    write_csv,
)

from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.files.table import read_table
from sampling_gpmpc_ros.ros.recording import Recording

ROWS = drive(8.0)
TEXT = csv_text(ROWS)
LINES = TEXT.splitlines()
DEGREE = 180 / np.pi


def timed(clock, header=HEADER):
    rows = (f"{clock(float(line.split(',')[0]))},{line.partition(',')[2]}" for line in LINES[1:])
    return "\n".join([header, *rows])


def dated(form):
    """The drive passes midnight, into another month."""
    start = datetime(2024, 5, 31, 23, 59, 56)
    return timed(lambda t: (start + timedelta(seconds=t)).strftime(form))


def own_rows_for_steering():
    parts = (line.split(",") for line in LINES[1:])
    return "\n".join([HEADER, *(f"{','.join(p[:5])},\n{p[0]},,,,,{p[5]}" for p in parts)])


SAVED = {
    "semicolons and decimal commas": TEXT.replace(",", ";").replace(".", ","),
    "quoted decimal commas": "\n".join(
        ",".join(f'"{cell.replace(".", ",")}"' for cell in line.split(",")) for line in LINES
    ),
    "tabs": TEXT.replace(",", "\t"),
    "spaces": TEXT.replace(",", "  "),
    "byte-order mark and CRLF": TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16": TEXT.encode("utf-16"),
    "UTF-16 without a mark": TEXT.encode("utf-16-be"),
    "code page": ("Fahrt über den Hof\n" + TEXT).encode("cp1252"),
    "title and blank rows": "Lap 3, car 2\n\n" + TEXT.replace("\n", "\n,,,,,\n\n", 40),
    "header as a comment": "# " + TEXT,
    "header repeated": "\n".join([*LINES[:90], *LINES[:1], *LINES[90:]]),
    "no header": "\n".join(LINES[1:]),
    "letter case": TEXT.upper(),
    "synonyms in another order": csv_text(
        ROWS[:, ::-1], "Steering Angle,Speed,psi,pos_y,pos_x,Time"
    ),
    "extra columns": "\n".join(
        f"{'gear' if line == HEADER else 'D'},{line},{'note' * (line == HEADER)}" for line in LINES
    ),
    "empty cells": own_rows_for_steering(),
    "repeated rows": "\n".join([HEADER, *np.repeat(LINES[1:], 3)]),
    "newest row first": csv_text(ROWS[::-1]),
    "nanoseconds": timed(lambda t: EPOCH * 10**9 + round(t * 1e9)),
    "milliseconds": timed(lambda t: round(t * 1e3)),
    "seconds and nanoseconds": timed(
        lambda t: "{},{}".format(*divmod(EPOCH * 10**9 + round(t * 1e9), 10**9)),
        "sec,nanosec,x,y,yaw,v,steer",
    ),
    "ISO dates": dated("%Y-%m-%dT%H:%M:%S.%fZ"),
    "day first": dated("%d.%m.%Y %H:%M:%S.%f"),
    "month first": dated("%m/%d/%Y %I:%M:%S.%f %p"),
    "time of day": dated("%H:%M:%S.%f"),
    "units in the header": csv_text(
        ROWS * [1e3, 100, 100, DEGREE, 3.6, DEGREE], "t [ms],x_cm,y (cm),yaw [°],v (km/h),steer_deg"
    ),
    "a row of units": csv_text(ROWS * [1, 1, 1, DEGREE, 3.6, 1], f"{HEADER}\ns,m,m,deg,km/h,rad"),
    "unwrapped yaw": csv_text(np.column_stack([ROWS[:, :3], np.unwrap(ROWS[:, 3]), ROWS[:, 4:]])),
    "cut off in a row": TEXT + "8.0,1.5e",
    "cut off in the last cell": TEXT + "8.0,1,1,1,1,-",
    "zeros after a loss of power": TEXT.encode() + bytes(500),
}


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return steps(write_csv(tmp_path_factory.mktemp("clean") / "log.csv", ROWS))


def saved(tmp_path, content):
    path = tmp_path / "log.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def test_steps_are_the_motion_in_the_body_frame(clean):
    assert np.ptp(ROWS[:, 3]) > 6, "the yaw must wrap"
    before, after = ROWS[:-3:3], ROWS[3::3]
    east, north, turn = (after - before)[:, 1:4].T
    cos, sin = np.cos(before[:, 3]), np.sin(before[:, 3])
    wanted = [east * cos + north * sin, north * cos - east * sin, np.arctan(np.tan(turn))]
    np.testing.assert_allclose(clean[:, :3], np.transpose(wanted), atol=1e-9)
    np.testing.assert_allclose(clean[:, 4], ROWS[:-1, 5].reshape(-1, 3).mean(axis=1), atol=1e-9)


@pytest.mark.parametrize("form", SAVED)
def test_a_log_as_people_save_it_reads_like_a_clean_one(form, clean, tmp_path):
    np.testing.assert_allclose(steps(saved(tmp_path, SAVED[form])), clean, atol=1e-7)


def test_columns_can_be_named_or_numbered_with_a_unit(clean, tmp_path):
    path = write_csv(tmp_path / "log.csv", ROWS * [1, 1, 1, DEGREE, 1, 1], "t,x,y,Gier,v,Lenkung")
    found = steps(path, columns={"yaw": "gier [deg]", "steer": "6"})
    np.testing.assert_allclose(found, clean, atol=1e-7)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (csv_text(ROWS * [1, 1, 1, DEGREE, 1, 1]), "yaw looks like degrees"),
        (csv_text(ROWS * [1, 1, 1, 1, 1, DEGREE]), "steer looks like degrees"),
        (csv_text(ROWS * [1, 1, 1, 1, 3.6, 1]), "v looks like km/h"),
        (csv_text(ROWS * [1, 1, 1, 1, 1, -1]), "left must be positive"),
        (csv_text(ROWS * [1, 1, 1, 1, 1, 15]), "not the steering wheel's"),
        (csv_text(ROWS * [1, 1, 1, 1, 1, 0]), "steer is always 0"),
        (csv_text(ROWS * [1, 1e-5, 1e-5, 1, 1, 1]), "not latitude and longitude"),
        (csv_text(ROWS * [1, 1, 1, -1, 1, 1] + [0, 0, 0, np.pi / 2, 0, 0]), "compass bearing"),
        (csv_text(ROWS * [1, 0, 0, 0, 0, 0]), "no motion"),
        (csv_text(drive(20.0)[::25]), "changes every 0.5 s"),
        (timed(round), "save the time with all its digits"),
        (csv_text(ROWS[:, :5], "t,x,y,yaw,v"), "--column steer=NAME"),
        (csv_text(ROWS, "t,x,y,yaw [gon],v,steer"), "the unit is not one of"),
        (TEXT.replace(".", ","), "separate columns by ;"),
        (TEXT.replace(LINES[7], "0.12,1,1,oops,1,1"), "line 8, column 'yaw': 'oops'"),
        (TEXT.replace(LINES[7], "#DIV/0!,1,1,1,1,1"), "line 8, column 't'"),
        (HEADER, "no row of two or more numbers"),
        ("", "empty"),
        (b"PK\x03\x04", "spreadsheet"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_an_ambiguous_or_unusable_log_is_refused_with_the_cause(content, message, tmp_path):
    with pytest.raises(InputError, match=f"log.csv.*{message}"):
        steps(saved(tmp_path, content))


def test_a_first_row_with_an_empty_cell_is_data(tmp_path):
    table = read_table(saved(tmp_path, ",-0.66\n1,2\n3,4\n"), 100)
    np.testing.assert_array_equal(table.numbers(0), [np.nan, 1, 3])


def test_no_step_spans_a_gap_a_jump_or_a_glitch(clean, tmp_path):
    rows = ROWS.copy()
    rows[300:, 1] += 5.0
    rows[201, 4] = 0.0
    found = steps(write_csv(tmp_path / "log.csv", np.delete(rows, np.s_[100:150], axis=0)))
    assert len(clean) - 22 <= len(found) < len(clean) - 16
    assert np.abs(found[:, None] - clean).max(axis=2).min(axis=1).max() < 1e-7


def test_uneven_rates_are_resampled(tmp_path):
    rows = drive(8.0, period=0.005)
    kept = np.random.default_rng(0).random(len(rows)) < 0.4
    kept[[0, -1]] = True
    even = steps(write_csv(tmp_path / "even.csv", rows))
    uneven = steps(write_csv(tmp_path / "uneven.csv", rows[kept]))
    np.testing.assert_allclose(uneven[:, :5], even[:, :5], atol=3e-3)


def test_a_long_standstill_adds_no_steps(clean, tmp_path):
    standing = np.tile([0, *ROWS[0, 1:4], 0, 0], (30_000, 1))
    standing[:, 0] = 0.02 * np.arange(-30_000, 0)
    found = steps(write_csv(tmp_path / "log.csv", np.vstack([standing, ROWS])))
    np.testing.assert_allclose(found[1:], clean[1:], atol=1e-7)


def test_several_logs_and_a_clock_that_starts_again(tmp_path):
    other = drive(8.0, phase=1.0)
    apart = steps(write_csv(tmp_path / "a.csv", ROWS), write_csv(tmp_path / "b.csv", other))
    joined = steps(write_csv(tmp_path / "ab.csv", np.vstack([ROWS, other])))
    np.testing.assert_array_equal(joined, apart)


def test_parts_of_a_log_are_those_of_the_file_cut_in_two(tmp_path):
    whole = saved(tmp_path, own_rows_for_steering())
    for part, rows in (((0, 0.7), ROWS[:280]), ((0.7, 1), ROWS[280:])):
        wanted = steps(write_csv(tmp_path / "part.csv", rows))
        np.testing.assert_array_equal(steps(whole, part=part), wanted)


def test_the_nodes_recording_puts_each_command_at_its_own_time(tmp_path):
    recording = Recording(str(tmp_path / "log.csv"), [*HEADER.split(","), "accel", "command_t"])
    for t, *values in ROWS[::3]:
        recording.add([EPOCH + t, *values, 0.0, EPOCH + t + 0.025])
    recording.close()
    (stretch,) = stretches(recording.path)
    np.testing.assert_allclose(
        stretch.log.commands.times - stretch.log.pose.times, 0.025, atol=2e-6
    )
    np.testing.assert_array_equal(stretch.log.commands.values[:, 0], ROWS[::3, 5])
