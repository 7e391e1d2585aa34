"""The picture of a reachable-set study."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from sampling_gpmpc_ros.analysis.reach.regions import Hull
from sampling_gpmpc_ros.analysis.reach.study import Study

_PANELS = {
    "linearisation": ("Linearisation (Hewing et al.)", "tab:orange"),
    "robust_tube": ("Robust tube (Koller et al.)", "tab:red"),
    "samples": ("Hulls of the samples", "tab:green"),
}


def plot_study(study: Study, summary: dict[str, Any], path: Path) -> None:
    """The paper's three panels, above area, coverage, and coverage against N."""
    figure = Figure(figsize=(14, 8), layout="constrained")
    panels, (area, share, growth) = figure.subplots(2, 3, height_ratios=(3, 2))
    true_sets = [Hull(points).outline for points in study.truth]
    corners = np.vstack(true_sets)
    pad = 0.12 * np.ptp(corners, axis=0) + 1e-6
    low, high = corners.min(axis=0) - pad, corners.max(axis=0) + pad
    stages = np.arange(1, len(true_sets) + 1)
    area.semilogy(stages, summary["methods"]["true_set"]["area"], label="true set")
    for axes, (method, (title, colour)) in zip(panels, _PANELS.items(), strict=True):
        for outline, region in zip(true_sets, study.regions[method], strict=True):
            (shaded,) = axes.fill(*outline.T, color="lightsteelblue", linewidth=0)
            (line,) = axes.plot(*region.outline.T, color=colour, linewidth=0.8)
        shaded.set_label(f"{study.truth.shape[1]:,} sampled dynamics")
        line.set_label(f"N = {len(study.plan.states)}" if method == "samples" else method)
        if study.real is not None:
            axes.plot(*study.real.T, color="black", linewidth=1.2, label="real system")
        axes.set(title=title, xlabel=study.names[0], ylabel=study.names[1])
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
        axes.legend(loc="lower right")
        area.semilogy(stages, summary["methods"][method]["area"], color=colour, label=method)
        share.plot(stages, summary["methods"][method]["share_inside"], color=colour)
    area.set(xlabel="stage", ylabel="area")
    area.legend()
    share.set(xlabel="stage", ylabel="share of sampled dynamics inside", ylim=(0, 1.02))
    by_samples = summary["share_by_samples"]
    growth.semilogx(
        list(by_samples), [each[-1] for each in by_samples.values()], "o-", c="tab:green"
    )
    growth.set(xlabel="N", ylabel="share inside the last stage's hull", ylim=(0, 1.02))
    for axes in (area, share, growth):
        axes.grid(alpha=0.3)
    figure.savefig(path, dpi=100)
