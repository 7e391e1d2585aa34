"""State-to-command latency across two processes."""

import time

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.msg import Control
from sampling_gpmpc_ros.ros.conversion import seconds
from sampling_gpmpc_ros.ros.demo.session import two_processes
from sampling_gpmpc_ros.ros.plant.node import PlantStep
from sampling_gpmpc_ros.scenarios import make_scenario
from sampling_gpmpc_ros.settings.schema import Settings


def measure_latency(settings: Settings, steps: int) -> Array:
    """From the plant's publishing a state to its receiving the next command [ms], (steps,).

    The loop runs in real time. The first command, which waits for the start-up iterations, is
    left out. A preparation that is late counts, up to the deadline.
    """
    latencies: list[float] = []
    unanswered: list[tuple[float, float]] = []

    def on_step(_: PlantStep) -> None:
        """The plant publishes its new state right after this."""
        unanswered.append((time.time(), time.perf_counter()))

    def on_control(message: Control) -> None:
        arrived, commanded = time.perf_counter(), seconds(message.header.stamp)
        while unanswered and unanswered[0][0] <= commanded:
            latencies.append(1e3 * (arrived - unanswered.pop(0)[1]))

    with two_processes(make_scenario(settings), on_step) as session:
        session.plant.create_subscription(Control, "control", on_control, 10)
        session.run_until(lambda: len(latencies) >= steps)
    return np.array(latencies[:steps])
