"""`--seed` reaches the test process and its child processes."""

import subprocess
import sys

from sampling_gpmpc_ros.settings.loading import load_settings
from sampling_gpmpc_ros.settings.mpc import MpcSettings


def test_the_default_seed_is_that_of_the_option(pytestconfig):
    expected_seed = pytestconfig.getoption("--seed") or 0
    assert MpcSettings().seed == load_settings("track").seed == expected_seed
    assert load_settings("track", {"seed": 11}).seed == 11
    program = "from sampling_gpmpc_ros.settings.schema import Settings; print(Settings().seed)"
    assert int(subprocess.check_output([sys.executable, "-c", program])) == expected_seed
