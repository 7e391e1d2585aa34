"""Draws docs/images/learning.gif: a 1:10 car with no model, on the generated circuit."""

from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from sampling_gpmpc_ros.api import load_settings, make_scenario

ROOT = Path(__file__).parents[1]
LAPS, STEPS_PER_FRAME = 3, 4
CAR = {"track": "circuit", "line": "fastest", "max_speed": 8.0, "max_lateral_accel": 10.0}
CAR.update({"max_accel": 6.0, "max_brake": 8.0, "max_jerk": 60.0, "plant.model": "drift"})
CAR["plant.grip"] = 0.8

scenario = make_scenario(load_settings(ROOT / "config" / "one_tenth.yaml", CAR))
driver, plant, scene = scenario.make_driver(), scenario.make_plant(), scenario.scene(0.0)
line = scene.centre @ [1, 1j]
plans, grips, lap_ends, progress, nearest = [], [], [0.0], 0, 0
while len(lap_ends) <= LAPS:
    now = scenario.dt * len(plans)
    driver.prepare()
    plant.step(driver.feedback(plant.measure(), now).input)
    plans.append(driver.plan.states[..., :2] @ [1, 1j])
    usual = driver._grip.meter.memory.usual(np.arange(20) / 20)
    grips.append(np.minimum(usual, driver._posterior.levels_off(1.0)) / 9.81)
    before, nearest = nearest, np.abs(line - complex(*plant.state[:2])).argmin()
    progress += (nearest - before + len(line) // 2) % len(line) - len(line) // 2
    if progress >= len(lap_ends) * len(line):
        lap_ends.append(now)
times, grips = scenario.dt * np.arange(len(plans)), np.array(grips)

figure = Figure(figsize=(8, 3.4), dpi=90, layout="constrained")
axes = figure.subplot_mosaic([["road", "spread"], ["road", "grip"]], width_ratios=(1.15, 1))
for edge in (scene.left, scene.right):
    axes["road"].plot(*edge.T, color="black", linewidth=0.8)
axes["road"].set_aspect("equal")
axes["road"].set_axis_off()
ahead = scenario.dt * np.arange(plans[0].shape[1])
on_road = axes["road"].plot(np.zeros((1, len(plans[0]))), color="tab:green", linewidth=0.8)
apart = axes["spread"].plot(ahead, np.zeros(plans[0].T.shape), color="tab:green", linewidth=0.8)
(car,) = axes["road"].plot([], [], "o", color="black", markersize=5)
title = axes["road"].set_title("lap", fontsize="medium")
axes["spread"].set(xlabel="time ahead [s]", ylabel="samples [cm]", ylim=(-8, 8))
axes["grip"].set(xlabel="t [s]", ylabel="samples' grip", xlim=(0, times[-1]), ylim=(0.3, 1.5))
axes["grip"].axhline(1.05 * CAR["plant.grip"], color="black", linestyle="--", linewidth=1, zorder=3)
history = axes["grip"].plot(times, grips, color="tab:green", linewidth=0.6)
canvas, frames = FigureCanvasAgg(figure), []
canvas.draw()
figure.set_layout_engine("none")

for step in [*range(1, len(plans), STEPS_PER_FRAME), len(plans) - 1]:
    paths, mean, past = plans[step], plans[step].mean(axis=0), slice(step + 1)
    across = ((paths - mean) * np.exp(-1j * np.angle(np.gradient(mean)))).imag
    for path, offsets, first, second in zip(paths, across, on_road, apart, strict=True):
        first.set_data(path.real, path.imag)
        second.set_ydata(100 * offsets)
    car.set_data([mean[0].real], [mean[0].imag])
    laps = np.diff([end for end in lap_ends if end <= times[step]])
    title.set_text(
        "laps: " + ", ".join(f"{lap:.1f} s" for lap in laps) if len(laps) else "no model"
    )
    for curve, values in zip(history, grips.T, strict=True):
        curve.set_data(times[past], values[past])
    canvas.draw()
    frames.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))

palette = frames[-1].quantize(16)
first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
durations = [80] * len(rest) + [2500]
out = ROOT / "docs" / "images" / "learning.gif"
first.save(out, save_all=True, append_images=rest, duration=durations, loop=0, optimize=True)
print("laps [s]:", np.diff(lap_ends).round(1))
