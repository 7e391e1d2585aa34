"""From a command line to a running node, and to its clean end."""

import sys

from sampling_gpmpc_ros.errors import InputError, explained
from sampling_gpmpc_ros.ros.process.arguments import read_settings, ros_context
from sampling_gpmpc_ros.ros.process.signals import interruption
from sampling_gpmpc_ros.ros.process.spinning import Spinner
from sampling_gpmpc_ros.threads import limit_threads

# A thread that wants the interpreter gets it after this long [s]. Python's 5 ms would be paid
# again after each of the many library calls of a feedback phase.
_SWITCH_INTERVAL = 1e-4


def main(arguments: list[str]) -> int:
    """Run the node that `arguments` begins with. Exit status 2 and one line for bad input."""
    name = arguments[0] if arguments else ""
    try:
        if name not in ("controller", "plant"):
            raise InputError("expected controller or plant")
        _run(name, arguments)
    except (InputError, ModuleNotFoundError) as error:
        if not (line := explained(error)):
            raise
        print(f"{name}: {line}", file=sys.stderr)
        return 2
    return 0


def _run(name: str, arguments: list[str]) -> None:
    with ros_context(arguments) as context:
        settings = read_settings(name, context, arguments)
        limit_threads(settings.threads)
        sys.setswitchinterval(_SWITCH_INTERVAL)
        if name == "controller":
            from sampling_gpmpc_ros.ros.controller.node import ControllerNode

            node = ControllerNode(settings, context)
        else:
            from sampling_gpmpc_ros.ros.plant.node import PlantNode
            from sampling_gpmpc_ros.scenarios import make_scenario

            node = PlantNode(make_scenario(settings), context)
        with interruption() as interrupted, Spinner(node) as spinner:
            spinner.until(interrupted)
