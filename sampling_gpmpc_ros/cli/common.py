"""Arguments that several commands share."""

import argparse
import json
import math
import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.settings.loading import load_settings, parse_overrides
from sampling_gpmpc_ros.settings.schema import PRESETS, Settings

SCENARIO_HELP = f"{', '.join(PRESETS)}, package.module:function or a ROS parameter file"


def add_scenario(parser: argparse.ArgumentParser, default: str | None = None) -> None:
    """Add SCENARIO, optional if it has a `default`, and --set."""
    parser.add_argument(
        "scenario",
        metavar="SCENARIO",
        nargs="?" if default else None,
        default=default,
        help=SCENARIO_HELP + (f" (default: {default})" if default else ""),
    )
    add_set(parser)


def add_set(parser: argparse.ArgumentParser) -> None:
    """Add --set."""
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="override a parameter; may repeat",
    )


def add_out(parser: argparse.ArgumentParser, command: str) -> None:
    """Add --out."""
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("out", command),
        metavar="DIR",
        help="folder for summary.json and the picture (default: %(default)s)",
    )


def count_between(least: int, most: int) -> Callable[[str], int]:
    """An argparse type for an integer in a range."""

    def count(text: str) -> int:
        if not (text.isdecimal() and least <= int(text) <= most):
            raise argparse.ArgumentTypeError(f"expected an integer from {least} to {most}: {text}")
        return int(text)

    return count


def read_settings(args: argparse.Namespace) -> Settings:
    """The settings that SCENARIO and --set give."""
    return load_settings(args.scenario, parse_overrides(args.set))


def make_out(args: argparse.Namespace) -> Path:
    """Create the --out folder. Call it before the work, so that no result is lost."""
    folder: Path = args.out
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"--out {folder}: cannot be made a folder: {error.strerror}") from None
    if not os.access(folder, os.W_OK):
        raise InputError(f"--out {folder}: not writable")
    return folder


@contextmanager
def deferred_interrupt() -> Iterator[threading.Event]:
    """A first Ctrl-C only sets the event, so that the work in hand ends. The next interrupts."""
    interrupted = threading.Event()
    usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not (usual and threading.current_thread() is threading.main_thread()):
        yield interrupted
        return

    def note(*_: object) -> None:
        interrupted.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, note)
    try:
        yield interrupted
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def write_summary(folder: Path, summary: dict[str, Any]) -> None:
    """Write summary.json as strict JSON: a number that is not finite becomes null."""
    (folder / "summary.json").write_text(json.dumps(_plain(summary), indent=2) + "\n")


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def create_progress_bar(*arguments: Any, **options: Any) -> Any:
    """Return a tqdm bar that shows only on a terminal, and is erased when it ends."""
    from tqdm import tqdm

    # From Python 3.14 on, the default lock starts a helper process that outlives the command.
    tqdm.set_lock(threading.RLock())
    return tqdm(*arguments, disable=None, leave=False, **options)
