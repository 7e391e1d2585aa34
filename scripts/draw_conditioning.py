"""Draws docs/images/conditioning.png: one sample, conditioned on its own earlier draws."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from sampling_gpmpc_ros.api import GaussianProcess, Hyperparameters
from sampling_gpmpc_ros.sampling.forward import ForwardSampler

DATA = np.array([[0.5], [3.5], [7.5]])
ITERATIONS = (np.array([[1.6], [5.0]]), np.array([[2.4], [6.2]]))
GRID = np.linspace(0, 8, 161)[:, None]

gp = GaussianProcess(DATA, np.sin(DATA), Hyperparameters([[1.0]], [1.0], [1e-6]))
sampler = ForwardSampler(gp, samples=1, memory=0, seed=1)
drawn = np.concatenate(
    [np.column_stack([each.ravel() for each in sampler.draw(z[None])]) for z in ITERATIONS]
)
function = sampler.draw(GRID[None])[0].ravel()

figure = Figure(figsize=(13, 3.6), layout="constrained")
for done, axes in enumerate(figure.subplots(1, 3, sharey=True)):
    known = drawn[: 2 * done].ravel()
    (mean,), (covariance,) = gp.joint(np.vstack([*ITERATIONS[:done], GRID]))
    seen, values = slice(len(known)), slice(len(known), None, 2)
    gain = np.linalg.solve(covariance[seen, seen], covariance[seen, values]).T
    centre = mean[values] + gain @ (known - mean[seen])
    variance = np.diag(covariance[values, values] - gain @ covariance[seen, values])
    band = gp.sqrt_beta * np.sqrt(np.maximum(variance, 0))
    axes.fill_between(GRID[:, 0], centre - band, centre + band, alpha=0.25, label="μ ± √β σ")
    axes.plot(GRID, function, "--", color="tab:green", label="the sample")
    axes.plot(DATA, gp.values, "k*", markersize=11, label="data")
    for j, (z, marker) in enumerate(zip(ITERATIONS[:done], "ox", strict=False)):
        value, slope = drawn[2 * j : 2 * j + 2].T
        axes.plot(z, value, marker, color="tab:red", label=f"drawn in iteration {j + 1}")
        axes.plot(z.T + np.array([[-0.25], [0.25]]), value + np.outer([-0.25, 0.25], slope), "r-")
    for z in ITERATIONS[done].ravel() if done < len(ITERATIONS) else ():
        axes.axvline(z, color="0.8", linewidth=5, zorder=0)
    axes.set(title=f"After iteration {done}" if done else "Given the data", xlabel="z")
figure.axes[0].set_ylabel("g(z)")
figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncol=5, frameon=False)
figure.savefig(Path(__file__).parents[1] / "docs/images/conditioning.png", dpi=80)
