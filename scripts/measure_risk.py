"""Counts the risk of `overtake`'s plans on other draws of its model, for docs/images/risk.png.

The other counts of that picture are in docs/risk_counts.csv. docs/safety.md has the methods.
"""

import csv
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from sampling_gpmpc_ros.api import Obstacles, Outcome, load_settings, make_scenario
from sampling_gpmpc_ros.examples.overtake import problem as car
from sampling_gpmpc_ros.mpc.risk.audit import upper_bound
from sampling_gpmpc_ros.sampling.pathwise import PathwiseSampler

DOCS = Path(__file__).resolve().parents[1] / "docs"
RISKS, SEEDS, DRAWS, MARGIN = (0.1, 0.01, 0.001), 2, 50_000, 1e-4

truths = PathwiseSampler(car.car_gp().with_sqrt_beta(1e3), DRAWS, 1000)


def counted(plan, slots):
    """The share of `truths` that leave the road or enter an obstacle under the plan's inputs."""
    x, broken = np.tile(plan.states[0, 0], (DRAWS, 1)), np.zeros(DRAWS, dtype=bool)
    for steer, accel in plan.inputs[0]:
        z = np.column_stack([x[:, 2:], np.full(DRAWS, steer)])
        x[:, :3] += truths.draw(z[:, None])[0][:, 0]
        x[:, 3] += car.DT * accel
        broken |= (x[:, 0] < car.START_X) | (x[:, 0] > car.END_X) | (abs(x[:, 2]) > car.MAX_YAW)
        broken |= (x[:, 1] < 0) | (x[:, 1] > car.ROAD_WIDTH)
        broken |= (car.clearances(x[:, None], slots) < 0).any(axis=1)
    return broken.mean()


def binding_plans(risk, seed):
    """The counted risk of every other `ok` plan in which a sample touches an obstacle."""
    values = {"sampler": "pathwise", "risk": risk, "margin": MARGIN, "seed": seed}
    scenario = make_scenario(load_settings("overtake", values))
    driver, plant = scenario.make_driver(), scenario.make_plant()
    slots = car.slots(Obstacles.standing(scenario.settings.obstacles).ellipses)
    for step in range(scenario.steps):
        command = driver.feedback(plant.measure())
        plant.step(command.input)
        plan = driver.plan
        touches = plan.constraint == "obstacle" and plan.margin < 2 * MARGIN
        if step % 2 and touches and command.outcome is Outcome.OK:
            yield counted(plan, slots)


axes = Figure(figsize=(6.4, 4.6), layout="constrained").subplots()
axes.loglog([5e-4, 0.2], [5e-4, 0.2], "k--", linewidth=1, label="as asked")
rows = []
for risk in RISKS:
    found = np.array([each for seed in range(SEEDS) for each in binding_plans(risk, seed)])
    rows.append((found.mean(), *np.quantile(found, [0.05, 0.95])))
    print(f"risk {risk}: {len(found)} plans, mean {found.mean():.2g}, {(found > risk).sum()} above")
mean, low, high = np.transpose(rows)
axes.errorbar(
    RISKS, mean, (mean - low, high - mean), fmt="o-", label="model: mean, 5 to 95 % of plans"
)

with (DOCS / "risk_counts.csv").open(encoding="utf-8") as file:
    table = list(csv.DictReader(file))
for index, plant in enumerate(dict.fromkeys(row["plant"] for row in table), 1):
    own = [row for row in table if row["plant"] == plant]
    asked, plans, broke = ([float(row[key]) for row in own] for key in ("risk", "plans", "broke"))
    shares = [k / n or upper_bound(0, int(n)) for k, n in zip(broke, plans, strict=True)]
    axes.plot(asked, shares, color=f"C{index}", label=plant)
    for x, y, k in zip(asked, shares, broke, strict=True):
        axes.plot(x, y, "s" if k else "v", color=f"C{index}", fillstyle="full" if k else "none")
axes.plot([], [], "kv", fillstyle="none", label="none counted: the 95 % bound")
axes.set(xlabel="risk asked", ylabel="risk counted")
axes.grid(alpha=0.3)
axes.legend()
axes.figure.savefig(DOCS / "images" / "risk.png", dpi=100)
