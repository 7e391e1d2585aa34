"""Simulated drives, and the files that people would keep them in."""

import math
from pathlib import Path

import numpy as np
from rosbags.rosbag2 import CompressionFormat, CompressionMode, StoragePlugin, Writer

from sampling_gpmpc_ros.cli.main import main
from sampling_gpmpc_ros.logs.bag_log import CONTROL, ODOMETRY, known_types
from sampling_gpmpc_ros.logs.reading import Choices, read_logs
from sampling_gpmpc_ros.settings.loading import load_settings
from sampling_gpmpc_ros.vehicles.car.simulated.plants import CarPlant
from sampling_gpmpc_ros.vehicles.steps import cut

LF, LR = 1.105, 1.738
GEOMETRY = ("--lf", LF, "--lr", LR)
HEADER = "t,x,y,yaw,v,steer"
EPOCH = 1_700_000_000
VERSION_1 = Path(__file__).parents[1] / "learning" / "version_1.model"
SHARED = Path(__file__).resolve().parents[3] / "shared" / "data"


def drive(seconds=20.0, period=0.02, offset=0.0, phase=0.0, speed=10.0, **plant):
    """Rows of t, x, y, wrapped yaw, v and steer, as CommonRoad's car weaves and circles."""
    values = {f"plant.{key}": value for key, value in {"model": "dynamic", **plant}.items()}
    car = CarPlant(load_settings("track", values), np.array([3.0, -2.0, 2.5, speed]), period)
    rows = []
    for t in period * np.arange(-round(1 / period), round(seconds / period)):
        steer = 0.02 + 0.05 * math.sin(0.9 * t + phase) + 0.02 * math.sin(3.1 * t)
        rows.append([t, *car.measure(), steer])
        car.step(np.array([steer + offset, 1.5 * math.sin(0.55 * t + 2 * phase)]))
    return np.round([row for row in rows if row[0] >= 0], 9)


def csv_text(rows, header=HEADER, delimiter=","):
    lines = [delimiter.join(f"{value:.9f}" for value in row) for row in rows]
    return "\n".join([header.replace(",", delimiter), *lines]) + "\n"


def write_csv(path, rows, header=HEADER):
    path.write_text(csv_text(rows, header), encoding="utf-8")
    return path


def write_bag(
    path,
    rows,
    storage="MCAP",
    odometry=("/odom",),
    steering=("/control", CONTROL),
    compression=None,
    twist_in_map=False,
):
    """Each message is received 3 ms after its stamp."""
    store = known_types()

    def make(name, *fields):
        return store.types[name.replace("/", "/msg/") if "/msg/" not in name else name](*fields)

    def vector(x=0.0, yaw=0.0):
        return make("geometry_msgs/Vector3", x * math.cos(yaw), x * math.sin(yaw), 0.0)

    writer = Writer(path, version=9, storage_plugin=StoragePlugin[storage])
    if compression:
        writer.set_compression(CompressionMode[compression], CompressionFormat.ZSTD)
    with writer:
        poses = [writer.add_connection(each, ODOMETRY, typestore=store) for each in odometry]
        commands = writer.add_connection(*steering, typestore=store)
        for t, x, y, yaw, speed, steer in rows:
            stamp = EPOCH * 10**9 + round(t * 1e9)
            time = make("builtin_interfaces/Time", *divmod(stamp, 10**9))
            header = make("std_msgs/Header", time, "map")
            turn = make("geometry_msgs/Quaternion", 0, 0, math.sin(yaw / 2), math.cos(yaw / 2))
            pose = make("geometry_msgs/Pose", make("geometry_msgs/Point", x, y, 0.0), turn)
            twist = make("geometry_msgs/Twist", vector(speed, yaw * twist_in_map), vector())
            state = make(
                ODOMETRY,
                header,
                "base_link",
                make("geometry_msgs/PoseWithCovariance", pose, np.zeros(36)),
                make("geometry_msgs/TwistWithCovariance", twist, np.zeros(36)),
            )
            if steering[1] == CONTROL:
                command = make(CONTROL, header, ["accel", "steer"], np.array([0.0, steer]))
            elif "Ackermann" in steering[1]:
                angles = make("ackermann_msgs/AckermannDrive", steer, 0.0, speed, 0.0, 0.0)
                command = make(steering[1], header, angles)
            elif "Vector3" in steering[1]:
                command = make(steering[1], header, vector(steer))
            else:
                command = make(steering[1], steer)
            for connection, message in [*((each, state) for each in poses), (commands, command)]:
                data = store.serialize_cdr(message, connection.msgtype)
                writer.write(connection, stamp + 3_000_000, data)
    return path


def stretches(*paths, **choices):
    return cut(read_logs(paths, LF + LR, Choices(**choices)), 0.06, LF + LR, 1.0)


def steps(*paths, **choices):
    """All that a fit sees of the logs: each moving step's motion, speed and commands."""
    return np.vstack(
        [
            np.column_stack([each.motion, each.states[:-1, 3], each.commands(0.0)])[each.moving]
            for each in stretches(*paths, **choices)
        ]
    )


def gpmpc(*arguments):
    return main([str(each) for each in arguments])
