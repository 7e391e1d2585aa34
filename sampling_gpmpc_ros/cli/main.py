"""The entry point of `gpmpc`."""

import argparse
import importlib
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

from sampling_gpmpc_ros.errors import InputError, explained

COMMANDS = {
    "demo": "run plant and controller as two ROS 2 processes, in real time",
    "simulate": "run the closed loop in one process without ROS, at full speed",
    "bench": "measure the time of a step",
    "reach": "compare reachable sets by each method",
    "verify": "run many closed loops against unseen dynamics",
    "fit": "learn a car's residual from its logs",
    "validate": "score a model on other logs",
    "precompile": "compile the numerical kernels now, so that no start has to",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def main(argv: Sequence[str] | None = None) -> int:
    """Exit status: 0 done, 1 a broken constraint or an unfinished run, 2 bad input."""
    arguments = list(sys.argv[1:] if argv is None else argv)
    parser = _Parser(prog="gpmpc", description="Sampling-based GP-MPC.")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    try:
        for name, purpose in COMMANDS.items():
            command = commands.add_parser(name, help=purpose, description=purpose)
            if arguments[:1] == [name]:
                module = importlib.import_module(f"sampling_gpmpc_ros.cli.{name}")
                module.add_arguments(command)
                command.set_defaults(run=module.run)
        args = parser.parse_args(arguments)
        return int(args.run(args))
    except (InputError, ModuleNotFoundError) as error:
        if not (line := explained(error)):
            raise
        print("gpmpc:", line, file=sys.stderr)
        return 2
    except BrokenPipeError:  # the reader has left, as `head` does
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        if error.filename is None:
            raise
        print(f"gpmpc: {error.filename}: {error.strerror}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("gpmpc: interrupted", file=sys.stderr)
        return 1
