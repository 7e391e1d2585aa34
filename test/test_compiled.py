"""The compiled stand-ins for library functions, and Numba on an unfriendly machine."""

import os
import subprocess
import sys

import numpy as np
import pytest

from sampling_gpmpc_ros.compiled import arctan, bounded_exp, cos_sin

PROGRAM = """
from sampling_gpmpc_ros.compiled import kernel
print(kernel(lambda x: x + 1)(1), kernel(lambda x: x + 2)(1))
"""


def test_exp_cos_sin_and_arctan_are_accurate():
    rng = np.random.default_rng(0)
    for x in (0.0, -708.0, 708.0, *rng.uniform(-140, 140, 200)):
        assert bounded_exp(x) == pytest.approx(np.exp(x), rel=1e-13, abs=0)
    for x in (0.0, 1e-200, -np.inf, *rng.standard_cauchy(200)):
        assert arctan(x) == pytest.approx(np.arctan(x), rel=2e-15, abs=0)
    for turns in (0.0, 0.5, *rng.uniform(-30, 30, 200)):
        angle = 2 * np.pi * turns
        assert cos_sin(turns) == pytest.approx((np.cos(angle), np.sin(angle)), abs=1e-13)


def test_kernels_run_with_nowhere_to_cache_and_an_old_coverage(tmp_path):
    """Files stand where the cache's folders would go, which stops root too."""
    (tmp_path / "program.py").write_text(PROGRAM + "import coverage\nprint(coverage.__version__)")
    (tmp_path / "coverage.py").write_text("__version__ = '6.2'  # which has no coverage.types")
    blocked = tmp_path / "__pycache__"
    blocked.touch()
    environment = {**os.environ, "HOME": str(blocked), "XDG_CACHE_HOME": str(blocked)}
    environment.pop("NUMBA_CACHE_DIR", None)
    result = subprocess.run(
        [sys.executable, tmp_path / "program.py"], env=environment, capture_output=True, text=True
    )
    assert result.stdout.split() == ["2", "3", "6.2"], result.stderr
    assert result.stderr.count("Set NUMBA_CACHE_DIR") == 1


def test_a_kernel_is_compiled_again_when_what_it_imports_has_changed(tmp_path):
    """As after an upgrade that leaves its own file as it was."""
    head = "from sampling_gpmpc_ros.compiled import kernel\n"
    files = {
        "named": head + "@kernel\ndef named(): return {}",
        "dotted": head + "@kernel\ndef inner(): return {}",
        "number": "NUMBER = {}",
        "pair": "PAIR = (0, {})",
        "table": "import numpy\nTABLE = numpy.array([{}])",
    }
    (tmp_path / "outer.py").write_text(
        head + "import dotted\nfrom named import named\nfrom number import NUMBER\n"
        "from pair import PAIR\nfrom table import TABLE\n"
        "@kernel\ndef outer(): return named() + dotted.inner() + NUMBER + PAIR[1] + TABLE[0]"
    )

    def run():
        program = "from outer import outer; print(outer(), len(outer.stats.cache_hits))"
        command = [sys.executable, "-B", "-c", program]
        return subprocess.check_output(command, cwd=tmp_path, text=True).split()

    for name, text in files.items():
        (tmp_path / f"{name}.py").write_text(text.format(0))
    assert [run(), run()] == [["0", "0"], ["0", "1"]]
    for count, (name, text) in enumerate(files.items(), 1):
        (tmp_path / f"{name}.py").write_text(text.format(1))
        assert run() == [str(count), "0"], name
