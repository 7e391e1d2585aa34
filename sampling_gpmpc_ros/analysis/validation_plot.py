"""The picture of `gpmpc validate`."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sampling_gpmpc_ros.vehicles.validation import BAND, MARGIN_SHARE, OUTPUTS, Validation

_CAR, _MODEL, _NOMINAL = "black", "tab:green", "tab:orange"
_MOST_POINTS = 5000


def plot_validation(result: Validation, path: Path) -> None:
    """The multi-step error, the samples' spread, and each output's one-step band."""
    summary = result.summary()
    figure = Figure(figsize=(12, 9), layout="constrained")
    rows: Any = [["error", "margin", "example"], *([name] * 3 for name in OUTPUTS)]
    axes = figure.subplot_mosaic(rows, height_ratios=[1.7, 1, 1, 1])
    _draw_error(axes["error"], result)
    _draw_margin(axes["margin"], result, summary["proposed_margin_m"])
    _draw_example(axes["example"], result)
    shown = slice(None, None, len(result.errors) // _MOST_POINTS + 1)
    times = result.dt * np.arange(len(result.errors))[shown]
    for output, (name, unit) in enumerate(zip(OUTPUTS, ("mm", "mm", "mrad"), strict=True)):
        error, mean, band = (
            1e3 * each[shown, output] for each in (result.errors, result.predicted, result.band)
        )
        panel = axes[name]
        panel.fill_between(times, mean - band, mean + band, color=_MODEL, alpha=0.25, linewidth=0)
        panel.plot(times, error, ".", color=_CAR, markersize=1.5, label="logged")
        panel.plot(times, mean, color=_MODEL, linewidth=1, label=f"model ± {BAND}σ")
        panel.set_title(f"{name} residual of a step: {summary['coverage'][name]:.1%} in the band")
        panel.set_ylabel(unit)
    axes[OUTPUTS[0]].legend(loc="upper right", ncols=2)
    axes[OUTPUTS[-1]].set_xlabel("time in motion [s]")
    figure.savefig(path, dpi=110)


def _draw_error(axes: Axes, result: Validation) -> None:
    ahead = result.dt * np.arange(len(result.rmse))
    axes.plot(ahead, result.nominal_rmse, color=_NOMINAL, label=result.nominal)
    axes.plot(ahead, result.rmse, color=_MODEL, label="model")
    axes.set(title="open-loop position error", xlabel="time ahead [s]", ylabel="RMS [m]")
    axes.legend()


def _draw_margin(axes: Axes, result: Validation, margin: float) -> None:
    distance = np.sort(np.hypot(*result.excess.T))
    axes.step(distance, np.arange(1, len(distance) + 1) / len(distance), color=_MODEL, where="post")
    axes.axvline(margin, color=_CAR, linestyle=":", label=f"{MARGIN_SHARE:.0%} at {margin:.3f} m")
    axes.set(title="roll-outs within the samples' spread", xlabel="margin [m]", ylim=(0, 1.02))
    axes.locator_params(nbins=5)
    axes.legend(loc="lower right")


def _draw_example(axes: Axes, result: Validation) -> None:
    driven, nominal, samples = result.example
    mean = samples.mean(axis=0)
    direction = np.exp(-1j * np.angle(np.gradient(mean)))
    for paths, colour, width, label in (
        (samples, _MODEL, 0.6, "samples"),
        (nominal[None], _NOMINAL, 1.5, result.nominal),
        (driven[None], _CAR, 1.5, "logged"),
    ):
        offsets = (paths - mean) * direction
        axes.plot(offsets.real.T, offsets.imag.T, color=colour, linewidth=width)[0].set_label(label)
        axes.plot(offsets.real[:, -1], offsets.imag[:, -1], ".", color=colour)
    axes.set(title="the worst roll-out, against the mean", xlabel="along [m]", ylabel="across [m]")
    axes.locator_params(nbins=5)
    axes.legend(fontsize="small")
