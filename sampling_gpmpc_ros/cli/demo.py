"""`gpmpc demo`: plant and controller as two ROS 2 processes."""

import argparse
import functools
import sys

from sampling_gpmpc_ros.cli import common
from sampling_gpmpc_ros.cli.common import (
    add_out,
    add_scenario,
    count_between,
    make_out,
    read_settings,
)
from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.ros.demo import TIMEOUT
from sampling_gpmpc_ros.ros.process.isolation import check_middleware
from sampling_gpmpc_ros.ros.process.signals import exit_at_once


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The command's arguments."""
    add_scenario(parser, default="overtake_stop")
    add_out(parser, "demo")
    parser.add_argument(
        "--lock-step",
        action="store_true",
        help="let the plant wait for each command, where a step takes longer than its period",
    )
    parser.add_argument(
        "--timeout",
        type=count_between(1, 10**6),
        default=TIMEOUT,
        metavar="SECONDS",
        help="give up if the controller does not answer for this long (default: %(default)s)",
    )


def run(args: argparse.Namespace) -> int:
    """Run to the goal or the last step. After Ctrl-C, report on what there is."""
    with exit_at_once(1, "gpmpc: interrupted\n"):
        return _run(args)


def _run(args: argparse.Namespace) -> int:
    settings = read_settings(args)
    folder = make_out(args)

    from sampling_gpmpc_ros.threads import limit_threads

    limit_threads(settings.threads)
    try:
        check_middleware()  # first: importing rclpy ends the process over one that is missing
        from sampling_gpmpc_ros.ros.demo.observer import Observer
        from sampling_gpmpc_ros.ros.demo.session import (
            NAMESPACE,
            ControllerLostError,
            two_processes,
        )
    except ImportError as error:
        raise InputError(
            f"demo: needs ROS 2 and this package's built messages ({error}); "
            "`gpmpc simulate` runs without them"
        ) from None
    from sampling_gpmpc_ros.cli.simulate import report
    from sampling_gpmpc_ros.scenarios import make_scenario

    scenario = make_scenario(settings)
    ending = ""
    with common.create_progress_bar(total=scenario.steps, desc="starting", unit="step") as progress:

        def on_row() -> None:
            progress.set_description(settings.scenario, refresh=False)
            if not progress.n:
                progress.reset()
            progress.update()

        observer = Observer(scenario, on_row)
        try:
            with two_processes(scenario, observer.on_step, args.lock_step) as session:
                observer.listen(session.plant)
                where = f"ROS_DOMAIN_ID={session.domain}, namespace {NAMESPACE}, this machine only"
                write_line = functools.partial(progress.write, file=sys.stderr)
                write_line(where)
                session.run_until(lambda: observer.done, args.timeout, write_line)
        except KeyboardInterrupt:
            ending = "interrupted"
        except ControllerLostError as error:
            ending = str(error)
    if ending:
        print("gpmpc:", ending, file=sys.stderr)
    result = observer.recorder.run()
    return report(scenario, result, folder) if len(result.times) else 1
