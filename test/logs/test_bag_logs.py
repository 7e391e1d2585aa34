"""Bags as ROS 2 records them give the steps of the same drive as CSV."""

import gzip
import sqlite3
from contextlib import closing

import numpy as np
import pytest
import zstandard
from learning_drives import drive, steps, write_bag, write_csv
from mcap.reader import make_reader
from mcap.writer import IndexType, Writer

from sampling_gpmpc_ros.cli.main import main
from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.logs.bag_log import CONTROL, read_bag_rows

ROWS = drive(3.0)
ODD = {
    "cannot be parsed": ("ros2msg", "int32[ what ?"),
    "not found": ("unknown", ""),
    "empty": ("", ""),
    "another language": ("protobuf", "\x00\x01"),
    "refers to a missing type": ("ros2msg", "lost_msgs/Part part"),
}


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return steps(write_csv(tmp_path_factory.mktemp("clean") / "log.csv", ROWS))


def with_odd_topic(folder, storage, encoding, definition, also=(), **mcap_options):
    """A bag with a topic /odd of this definition, which the types in `also` get too."""
    bag = write_bag(folder / "bag", ROWS, storage)
    (file,) = (each for each in bag.iterdir() if each.suffix != ".yaml")
    if storage == "SQLITE3":
        with closing(sqlite3.connect(file)) as database, database:
            run = database.execute
            run("INSERT INTO topics VALUES (99, '/odd', 'odd/srv/Odd_Event', 'cdr', '', '')")
            run("INSERT INTO messages (topic_id, timestamp, data) VALUES (99, 1, x'00')")
            for kind in ("odd/srv/Odd_Event", *also):
                run("DELETE FROM message_definitions WHERE topic_type = ?", [kind])
                row = (kind, encoding, definition)
                run("INSERT INTO message_definitions VALUES (NULL, ?, ?, ?, '')", row)
        return bag
    with file.open("rb") as stream:
        messages = list(make_reader(stream).iter_messages())
    with file.open("wb") as stream:
        writer, channels = Writer(stream, **mcap_options), {}
        writer.start("ros2")
        odd = writer.register_schema("odd/srv/Odd_Event", encoding, definition.encode())
        writer.add_message(writer.register_channel("/odd", "cdr", odd), 1, b"0", 1)
        writer.add_message(writer.register_channel("/schemaless", "json", 0), 1, b"{}", 1)
        for schema, channel, message in messages:
            if channel.topic not in channels:
                own = (schema.encoding, schema.data)
                key = writer.register_schema(
                    schema.name, *((encoding, definition.encode()) if schema.name in also else own)
                )
                channels[channel.topic] = writer.register_channel(channel.topic, "cdr", key)
            writer.add_message(channels[channel.topic], message.log_time, message.data, 0)
        writer.finish()
    return bag


@pytest.mark.parametrize(
    ("kind", "topic"),
    [
        (CONTROL, ""),
        ("ackermann_msgs/msg/AckermannDriveStamped", ""),
        ("std_msgs/msg/Float64", "steering"),
        ("geometry_msgs/msg/Vector3Stamped", "/steering:vector.x"),
    ],
)
def test_a_bags_steering_may_be_of_any_type(kind, topic, clean, tmp_path):
    bag = write_bag(tmp_path / "bag", ROWS, steering=("/steering", kind))
    np.testing.assert_allclose(steps(bag, steer_topic=topic), clean, atol=1e-7)


@pytest.mark.parametrize(("storage", "suffix"), [("MCAP", "mcap"), ("SQLITE3", "db3")])
def test_a_bags_file_is_read_without_its_folder(storage, suffix, clean, tmp_path):
    (file,) = write_bag(tmp_path / "bag", ROWS, storage).glob(f"*.{suffix}")
    np.testing.assert_allclose(steps(file.rename(tmp_path / file.name)), clean, atol=1e-7)


def test_a_choice_of_topics_is_asked_for(clean, tmp_path):
    bag = write_bag(tmp_path / "bag", ROWS, odometry=("/odom", "/filtered"))
    with pytest.raises(InputError, match="choose one of /filtered, /odom with --odom-topic"):
        steps(bag)
    with pytest.raises(InputError, match="no messages on /gps; its topics: /control, /filtered"):
        steps(bag, odom_topic="/gps")
    np.testing.assert_allclose(steps(bag, odom_topic="filtered"), clean, atol=1e-7)


@pytest.mark.parametrize("storage", ["MCAP", "SQLITE3"])
@pytest.mark.parametrize("odd", ODD)
def test_an_odd_definition_matters_only_for_an_unknown_type_that_is_read(
    odd, storage, clean, tmp_path
):
    bag = with_odd_topic(tmp_path, storage, *ODD[odd], also=[CONTROL])
    np.testing.assert_allclose(steps(bag), clean, atol=1e-7)
    with pytest.raises(InputError, match="no usable definition of odd/srv/Odd_Event"):
        steps(bag, steer_topic="/odd:angle")


@pytest.mark.parametrize(
    "options",
    [
        {"use_chunking": False},
        {"index_types": IndexType.NONE, "use_statistics": False, "repeat_schemas": False},
    ],
)
def test_an_mcap_file_needs_no_index(options, clean, tmp_path):
    bag = with_odd_topic(tmp_path, "MCAP", "", "", **options)
    np.testing.assert_allclose(steps(bag), clean, atol=1e-7)


@pytest.mark.parametrize("storage", ["MCAP", "SQLITE3"])
@pytest.mark.parametrize("compression", ["FILE", "MESSAGE"])
def test_a_compressed_bag_is_read_as_a_folder_or_a_file(compression, storage, clean, tmp_path):
    bag = write_bag(tmp_path / "bag", ROWS, storage, compression=compression)
    np.testing.assert_allclose(steps(bag), clean, atol=1e-7)
    (file,) = (each for each in bag.iterdir() if each.suffix != ".yaml")
    np.testing.assert_allclose(steps(file.rename(tmp_path / file.name)), clean, atol=1e-7)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("drive.mcap.gz", gzip.compress(b"any"), "compressed with gzip; unpack it"),
        ("drive.csv.zst", zstandard.compress(b"t,x,y"), "compressed with zstd, and no bag"),
        ("drive.db3", b"t,x,y", "neither an mcap nor a sqlite3 file"),
        ("drive.mcap", b"", "cut off"),
        ("metadata.yaml", b"files: [", "does not describe a bag"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_that_is_no_bag_is_called_what_it_is(name, content, message, tmp_path):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=message):
        steps(tmp_path / name)


@pytest.mark.parametrize("twist_in_map", [False, True])
def test_a_twist_is_read_in_either_frame_with_its_sign(twist_in_map, tmp_path):
    rows = ROWS.copy()
    rows[:, 3] += 2.0
    rows[-20:, 4] *= -1
    read = read_bag_rows(write_bag(tmp_path / "bag", rows, twist_in_map=twist_in_map), "", "")
    assert read[np.isfinite(read[:, 4]), 4] == pytest.approx(rows[:, 4])


def test_fit_says_that_it_leaves_reversing_out(tmp_path, capsys):
    rows = ROWS.copy()
    rows[:, 4] *= -1
    log, out = write_csv(tmp_path / "log.csv", rows), tmp_path / "car.model"
    assert main(["fit", str(log), "--lf", "1", "--lr", "1", "--out", str(out)]) == 2
    assert "s of reversing" in capsys.readouterr().err
