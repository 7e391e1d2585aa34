"""Pictures of a closed-loop run."""

import math
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure

from sampling_gpmpc_ros.analysis.simulation import Run
from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.loop.obstacles import outlines
from sampling_gpmpc_ros.loop.scenario import Scenario, Scene

_SNAPSHOTS = 8
_BAND_DEVIATIONS = 2
_DRIVEN, _SAMPLES, _CAR, _SLIPPERY = "tab:blue", "tab:green", "tab:brown", "tab:purple"
_UNITS = {"v": "m/s", "steer": "rad", "accel": "m/s²", "speed": "m/s", "yaw_rate": "rad/s"}


def plot_run(scenario: Scenario, run: Run, path: Path) -> None:
    """A car from above like the paper's Fig. 3, or any other system over time."""
    series = dict(zip(scenario.state_names, run.states.T, strict=True))
    inputs = dict(zip(scenario.input_names, run.inputs.T, strict=True))
    scene = scenario.scene(0.0)
    if scene is None:
        figure = Figure(figsize=(9, 0.6 + 1.8 * (len(series) + len(inputs))), layout="constrained")
        axes = list(figure.subplots(len(series) + len(inputs), sharex=True))
        for step, states in _snapshots(run):
            times = run.times[step] + scenario.dt * np.arange(states.shape[1])
            for index, each in enumerate(axes[: len(series)]):
                each.plot(times, states[..., index].T, color=_SAMPLES, linewidth=0.4)
    else:
        series = {"v": series["v"]}
        extent = np.ptp(np.vstack([scene.left, scene.right]), axis=0)
        height = float(np.clip(12 * extent[1] / max(extent[0], 1e-9) + 1.5, 2.8, 8))
        figure = Figure(figsize=(13, height + 2), layout="constrained")
        grid = figure.add_gridspec(2, 3, height_ratios=(height, 1.8))
        _from_above(figure.add_subplot(grid[0, :]), scene, run)
        axes = [figure.add_subplot(grid[1, column]) for column in range(3)]
    for each, (name, values) in zip(axes, {**series, **inputs}.items(), strict=True):
        each.plot(run.times, values, color=_DRIVEN)
        unit = f" [{_UNITS[name]}]" if scene else ""
        each.set(xlabel="t [s]" if scene or each is axes[-1] else "", ylabel=name + unit)
        each.grid(alpha=0.3)
    settings = scenario.settings
    figure.suptitle(
        f"{settings.scenario}: N = {settings.samples}, H = {settings.horizon}, "
        f"L = {settings.sqp_iterations}, {run.violations} violations"
    )
    figure.savefig(path, dpi=110)


def plot_learned(run: Run, path: Path) -> None:
    """Each learned quantity's mean over time, in its band."""
    columns = math.ceil(math.sqrt(len(run.learned)))
    rows = math.ceil(len(run.learned) / columns)
    figure = Figure(figsize=(1 + 3 * columns, 0.8 + 1.9 * rows), layout="constrained")
    for place, (name, history) in enumerate(run.learned.items(), start=1):
        times, mean, deviation = history.T
        axes = figure.add_subplot(rows, columns, place)
        band = _BAND_DEVIATIONS * deviation
        axes.fill_between(times, mean - band, mean + band, color=_SAMPLES, alpha=0.3, linewidth=0)
        axes.plot(times, mean, color=_DRIVEN)
        axes.set_title(f"{name}: {mean[-1]:.3g} ± {band[-1]:.2g}", fontsize="medium")
        axes.grid(alpha=0.3)
    figure.supxlabel("t [s]", fontsize="medium")
    figure.suptitle(f"Learned while driving: mean ± {_BAND_DEVIATIONS}σ")
    figure.savefig(path, dpi=110)


def _snapshots(run: Run) -> list[tuple[int, Array]]:
    recorded = list(run.predictions.items())
    return recorded[:: max(1, round(len(recorded) / _SNAPSHOTS))]


def draw_scene(axes: Axes, scene: Scene) -> None:
    """The road and its obstacles."""
    axes.set(xlabel="x [m]", ylabel="y [m]", aspect="equal")
    for edge in (scene.left, scene.right):
        axes.plot(*edge.T, color="black", linewidth=1)
    axes.plot(*scene.centre.T, "--", color="tab:cyan", linewidth=1, label="reference")
    if not len(scene.obstacles):
        return
    shapes = list(outlines(scene.obstacles))
    if scene.parked is None:
        axes.add_collection(PolyCollection(shapes, color="0.3", alpha=0.35, label="obstacles"))
        return
    zones = PolyCollection(
        shapes,
        facecolors="0.96",
        edgecolors="0.55",
        linestyles=":",
        label="keep-out zones of the car's centre",
    )
    axes.add_collection(zones)
    cars = [_rectangle(*car) for car in scene.parked]
    axes.add_collection(PolyCollection(cars, color="0.35", label="parked cars"))


def _rectangle(x: float, y: float, length: float, width: float, yaw: float) -> Array:
    corners = np.array([[1, 1], [-1, 1], [-1, -1], [1, -1]]) * [length / 2, width / 2]
    return np.asarray(corners @ [[np.cos(yaw), np.sin(yaw)], [-np.sin(yaw), np.cos(yaw)]] + [x, y])


def _from_above(axes: Axes, scene: Scene, run: Run) -> None:
    draw_scene(axes, scene)
    if snapshots := _snapshots(run):
        lines = [line for _, states in snapshots for line in states[..., :2]]
        axes.add_collection(
            LineCollection(lines, colors=_SAMPLES, linewidths=0.4, label="sampled predictions")
        )
    poses = [run.final_state]
    for step, _ in snapshots:  # outlines that overlap would read as a collision
        if all(math.dist(run.states[step, :2], pose[:2]) > scene.car_length for pose in poses):
            poses.append(run.states[step])
    ahead, size = scene.car_middle, np.array([scene.car_length, scene.car_width])
    rows = np.array(
        [
            (x + ahead * math.cos(yaw), y + ahead * math.sin(yaw), *size, yaw)
            for x, y, yaw, _ in poses
        ]
    )
    halved = rows / [1, 1, 2, 2, 1]
    bodies = list(outlines(halved)) if scene.car_round else [_rectangle(*row) for row in rows]
    axes.add_collection(PolyCollection(bodies, facecolors="none", edgecolors=_CAR, label="outline"))
    for index, (trail, friction) in enumerate(run.slippery):
        label = "" if index else "where it slid, with the friction"
        axes.plot(*trail.T, color=_SLIPPERY, linewidth=7, alpha=0.4, label=label)
        axes.annotate(f"{friction:.2f}", trail[len(trail) // 2].tolist(), color=_SLIPPERY)
    driven = np.vstack([run.states, run.final_state])
    axes.plot(*driven[:, :2].T, color=_DRIVEN, linewidth=1.6, label="driven path")
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1.0), ncol=7, frameon=False)
