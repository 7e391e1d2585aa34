"""Prints what a laser, and a rolling costmap, add to a step of the shipped 1:10 car."""

import dataclasses
import time
from pathlib import Path

import numpy as np
from scipy.ndimage import distance_transform_edt

from sampling_gpmpc_ros import api
from sampling_gpmpc_ros.loop.obstacles import outlines
from sampling_gpmpc_ros.vehicles.simulated.laser import Laser

STEPS, SCAN_RATE, MAP_RATE, CELLS, RESOLUTION = 400, 40, 5, 400, 0.05
BOX_EVERY, BOX_RADIUS, INSCRIBED = 10.0, 0.15, 0.2  # [m]

config = Path(__file__).parents[1] / "config" / "one_tenth.yaml"
settings = api.load_settings(config, {"track": "circuit", "max_speed": 3.0, "road_width": 2.0})
scenario = api.make_scenario(settings)
road = scenario.road.stretch(0, scenario.road.length)
places = road.at(np.arange(BOX_EVERY, scenario.road.length, BOX_EVERY), road.points)
boxes = np.array([[place.real, place.imag, BOX_RADIUS, BOX_RADIUS, 0] for place in places])
scene = scenario.scene(0.0)
walls = np.vstack([scene.left, scene.right, *outlines(boxes)])
laser = Laser(dataclasses.replace(scene, obstacles=boxes))


def costmap(state: np.ndarray) -> tuple[np.ndarray, float, tuple[float, float, float]]:
    """The arguments of an inflated `Grid` round the car."""
    corner = RESOLUTION * (np.round(state[:2] / RESOLUTION) - CELLS / 2)
    cells = np.floor((walls - corner) / RESOLUTION).astype(int)
    columns, rows = cells[((cells >= 0) & (cells < CELLS)).all(axis=1)].T
    free = np.ones((CELLS, CELLS), dtype=bool)
    free[rows, columns] = False
    inflated = 99 * np.exp(np.minimum(INSCRIBED - RESOLUTION * distance_transform_edt(free), 0) * 5)
    return np.where(free, inflated, 100).astype(np.int8), RESOLUTION, (*corner, 0.0)


def due(step: int, rate: float) -> int:
    """How many messages at `rate` [Hz] come in this step."""
    return int(step * settings.period * rate + 1) - int((step - 1) * settings.period * rate + 1)


# The three cars take turns, so that a busy machine slows them alike.
cars = {name: (api.Driver(settings), scenario.make_plant()) for name in ("none", "scan", "map")}
times: dict[str, list[float]] = {name: [] for name in cars}
for step in range(STEPS):
    now = step * settings.period
    for name, (driver, plant) in cars.items():
        scans = due(step, SCAN_RATE) * [vars(laser.scan(plant.state, now))] * (name == "scan")
        grids = [costmap(plant.state)] if name == "map" and due(step, MAP_RATE) else []
        start = time.thread_time()
        for scan in scans:
            driver.set_scan(api.Scan(**scan))
        for grid in grids:
            driver.set_map(api.Grid(*grid))
        command = driver.feedback(plant.measure(), now)
        driver.prepare()
        times[name].append(time.thread_time() - start)
        plant.step(command.input)

print("| Sensor | Mean step [ms] | 99th percentile [ms] | Added | Final speed [m/s] |")
print("|---|---|---|---|---|")
for name, each in times.items():
    added = np.mean(each) / np.mean(times["none"]) - 1
    print(
        f"| {name} | {1e3 * np.mean(each):.1f} | {1e3 * np.percentile(each, 99):.1f} "
        f"| {added:.0%} | {cars[name][1].state[3]:.1f} |"
    )
