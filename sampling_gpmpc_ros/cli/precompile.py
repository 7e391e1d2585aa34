"""`gpmpc precompile`: compile at installation, so that no start has to."""

import argparse
import time

from sampling_gpmpc_ros.cli import common
from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.settings.loading import load_settings, parse_overrides
from sampling_gpmpc_ros.settings.schema import PRESETS
from sampling_gpmpc_ros.threads import limit_threads

# A vehicle comes first: its navigation kernels compile beside the solver's, in a second process.
_DEFAULT_SCENARIOS = sorted(PRESETS, key=lambda name: name != "track")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add SCENARIO... and --set."""
    parser.add_argument(
        "scenarios",
        metavar="SCENARIO",
        nargs="*",
        default=_DEFAULT_SCENARIOS,
        help=f"{common.SCENARIO_HELP} (default: all shipped scenarios)",
    )
    common.add_set(parser)


def run(args: argparse.Namespace) -> int:
    """Compile each scenario, and print how long that took."""
    overrides = parse_overrides(args.set)
    settings_by_name = {name: load_settings(name, overrides) for name in args.scenarios}
    limit_threads(1)
    from sampling_gpmpc_ros.jit.cache import is_cache_writable
    from sampling_gpmpc_ros.precompile import precompile_scenario

    if not is_cache_writable():
        raise InputError("precompile: no cache directory is writable; set NUMBA_CACHE_DIR")
    for name, settings in settings_by_name.items():
        start_time = time.monotonic()
        precompile_scenario(settings)
        print(f"{name}: ready after {time.monotonic() - start_time:.1f} s", flush=True)
    return 0
