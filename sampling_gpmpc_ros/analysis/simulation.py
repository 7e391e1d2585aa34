"""The closed loop in one process, and the record of a run."""

import time as clock
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import closing, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.loop.driver import Driver
from sampling_gpmpc_ros.loop.plant import Plant
from sampling_gpmpc_ros.loop.scenario import Scenario
from sampling_gpmpc_ros.mpc.command import Command, Outcome

T = TypeVar("T")
Learned = Mapping[str, tuple[float, float]]

VIOLATION_TOLERANCE = 1e-6
_MOST_SNAPSHOTS = 64
_MOST_SAMPLES_SHOWN = 50
_MOST_LEARNED = 1000


@dataclass(frozen=True, eq=False)
class Run:
    """A closed loop of K steps.

    Attributes:
        times: (K,) [s].
        states: the true states, (K, nx).
        measured: the states that the controller got, (K, ny).
        inputs: its commands, (K, nu).
        outcomes: their `Outcome` values.
        prepare_ms: (K,).
        feedback_ms: (K,).
        final_state: the true state after the last step.
        margins: the smallest −h of each constraint over the run.
        violations: at how many instants a constraint was broken.
        finished: whether the run reached its goal or, without one, its last step.
        reason: the last reason that a command gave.
        slack: the largest slack of any plan.
        predictions: the samples' trajectories (N, H + 1, nx) at a few steps, by step.
        learned: for each quantity of `Driver.learned`, rows of time, mean and standard deviation:
            at up to 1,000 evenly spaced steps, and at the last.
        slippery: `Driver.slippery_places` at the end.
    """

    times: Array
    states: Array
    measured: Array
    inputs: Array
    outcomes: list[str]
    prepare_ms: Array
    feedback_ms: Array
    final_state: Array
    margins: dict[str, float]
    violations: int
    finished: bool
    reason: str = ""
    slack: float = 0.0
    predictions: dict[int, Array] = field(default_factory=dict)
    learned: dict[str, Array] = field(default_factory=dict)
    slippery: list[tuple[Array, float]] = field(default_factory=list)

    @property
    def succeeded(self) -> bool:
        """Finished with no violation."""
        return self.finished and not self.violations


class _Thinned(Generic[T]):
    """At most `most` of the steps' values, evenly spaced however long the run gets."""

    def __init__(self, most: int) -> None:
        self.kept: dict[int, T] = {}
        self._most, self._stride = most, 1

    def wants(self, step: int) -> bool:
        return step % self._stride == 0

    def add(self, step: int, value: T) -> None:
        self.kept[step] = value
        if len(self.kept) > self._most:
            self._stride *= 2
            self.kept = {k: each for k, each in self.kept.items() if self.wants(k)}


class Recorder:
    """Collects and judges a run, wherever its steps come from."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._rows: list[tuple[float, Array, Array, Array, str, float, float]] = []
        self._margins: dict[str, float] = {}
        self._violations, self._at_goal = 0, False
        self._final_state = scenario.initial_state
        self._reason, self._slack = "", 0.0
        self._predictions = _Thinned[Array](_MOST_SNAPSHOTS)
        self._learned = _Thinned[Learned](_MOST_LEARNED)
        self._last_learned: dict[int, Learned] = {}

    def add(
        self,
        time: float,
        true_state: Array,
        measured: Array,
        command: Command,
        prepare_ms: float,
        feedback_ms: float,
        predictions: Array | None = None,
        learned: Learned | None = None,
    ) -> None:
        """Record one control step."""
        step = len(self._rows)
        row = (time, true_state.copy(), measured, command.input, command.outcome.value)
        self._rows.append((*row, prepare_ms, feedback_ms))
        if step == 0:
            self._judge(time, true_state, command.input)
        if command.outcome is not Outcome.OK:
            self._reason = command.reason
        self._slack = float(np.fmax(self._slack, command.slack))
        if predictions is not None and self._predictions.wants(step):
            self._predictions.add(step, predictions[:_MOST_SAMPLES_SHOWN].copy())
        if learned:
            self._last_learned = {step: dict(learned)}
            if self._learned.wants(step):
                self._learned.add(step, self._last_learned[step])

    def check(self, time: float, true_state: Array) -> bool:
        """Judge the state that the last step led to. Returns whether it is at the goal."""
        self._final_state = true_state.copy()
        if self._rows:
            self._judge(time, true_state, self._rows[-1][3])
        self._at_goal = bool(np.isfinite(true_state).all()) and self._scenario.at_goal(
            true_state, time
        )
        return self._at_goal

    def run(self) -> Run:
        """All that was recorded."""
        scenario, count = self._scenario, len(self._rows)
        times, states, measured, inputs, outcomes, prepare, feedback = (
            [row[column] for row in self._rows] for column in range(7)
        )
        learned: dict[str, list[tuple[float, float, float]]] = {}
        for step, quantities in {**self._learned.kept, **self._last_learned}.items():
            for name, belief in quantities.items():
                learned.setdefault(name, []).append((self._rows[step][0], *belief))
        return Run(
            np.array(times),
            np.array(states).reshape(count, len(scenario.state_names)),
            np.array(measured).reshape(count, len(scenario.measured_names)),
            np.array(inputs).reshape(count, len(scenario.input_names)),
            [str(outcome) for outcome in outcomes],
            np.array(prepare),
            np.array(feedback),
            self._final_state,
            dict(self._margins),
            self._violations,
            self._at_goal if scenario.has_goal else count >= scenario.steps,
            self._reason,
            self._slack,
            dict(self._predictions.kept),
            {name: np.array(rows) for name, rows in learned.items()},
        )

    def _judge(self, time: float, state: Array, command: Array) -> None:
        if np.isfinite(state).all():
            margins = self._scenario.margins(state, command, time)
        else:
            margins = {"finite state": -np.inf}
        self._violations += any(not value >= -VIOLATION_TOLERANCE for value in margins.values())
        for name, value in margins.items():
            self._margins[name] = min(value, self._margins.get(name, np.inf))


def simulate(
    scenario: Scenario,
    pilot: Driver | None = None,
    plant: Plant | None = None,
    on_step: Callable[[], object] | None = None,
) -> Run:
    """Run `scenario` until its goal or its last step, by default with its own driver and plant.

    `pilot` is another driver, which stays open. `on_step` is called after each step, and ends the
    run by raising StopIteration.
    """
    plant = plant or scenario.make_plant()
    with nullcontext(pilot) if pilot else closing(scenario.make_driver()) as driver:
        return _closed_loop(scenario, driver, plant, on_step)


def _closed_loop(
    scenario: Scenario, driver: Driver, plant: Plant, on_step: Callable[[], object] | None
) -> Run:
    scenario.give_task(driver)
    recorder = Recorder(scenario)
    for step in range(scenario.steps):
        now, measured = step * scenario.dt, plant.measure()
        started = clock.perf_counter()
        if step == 0:
            driver.reset(measured, now)
        driver.prepare()
        prepared = clock.perf_counter()
        command = driver.feedback(measured, now)
        times_ms = (1e3 * (prepared - started), 1e3 * (clock.perf_counter() - prepared))
        plan = driver.plan
        predicted = plan.states if plan else None
        recorder.add(now, plant.state, measured, command, *times_ms, predicted, driver.learned())
        plant.step(command.input, command.speed)
        over = recorder.check(now + scenario.dt, plant.state) or not np.isfinite(plant.state).all()
        try:
            if on_step:
                on_step()
        except StopIteration:
            over = True
        if over:
            break
    return replace(recorder.run(), slippery=driver.slippery_places())


def percentiles(times: Array) -> dict[str, float]:
    """The median and the 99th percentile."""
    return {"median": float(np.median(times)), "p99": float(np.percentile(times, 99))}


def step_times(run: Run) -> dict[str, dict[str, float]]:
    """The `percentiles` of each phase and of the whole step."""
    return {
        "prepare_ms": percentiles(run.prepare_ms),
        "feedback_ms": percentiles(run.feedback_ms),
        "step_ms": percentiles(run.prepare_ms + run.feedback_ms),
    }


def summarise(scenario: Scenario, run: Run) -> dict[str, Any]:
    """The content of a run's summary.json."""
    summary = {
        "scenario": scenario.settings.scenario,
        "seed": scenario.settings.seed,
        "samples": scenario.settings.samples,
        "risk": scenario.settings.risk,
        "steps": len(run.times),
        "finished": run.finished,
        "violations": run.violations,
        "margins": run.margins,
        "largest_slack": run.slack,
        "final_state": dict(zip(scenario.state_names, run.final_state.tolist(), strict=True)),
        "outcomes": dict(Counter(run.outcomes)),
        "last_reason": run.reason,
    }
    if run.learned:
        summary["learned"] = {
            name: {"mean": rows[-1, 1], "deviation": rows[-1, 2]}
            for name, rows in run.learned.items()
        }
    if len(run.times):
        summary.update(step_times(run))
        summary.update(scenario.figures(run.times, run.states, run.inputs))
    return summary
