"""Generates and compiles one solver in the working directory. `library` runs it as a program.

acados changes directory, prints, and may ask questions, so this has a process of its own.
"""

import importlib
import inspect
import subprocess
import sys
from pathlib import Path

from sampling_gpmpc_ros.mpc.acados.formulation import DESCRIPTION
from sampling_gpmpc_ros.mpc.acados.installation import Installation, import_interface


def main(arguments: list[str]) -> int:
    """The arguments are the fields of an `Installation`, a formulation and its `Shape`."""
    acados = import_interface(Installation(*map(Path, arguments[:3])))
    module = importlib.import_module(arguments[3])
    ocp = module.formulate(acados, module.Shape(*map(int, arguments[4:])), Path.cwd())
    generate = acados.AcadosOcpSolver.generate
    if "json_file" in inspect.signature(generate).parameters:  # before acados 0.6
        generate(ocp, json_file=str(Path.cwd() / DESCRIPTION))
    else:
        generate(ocp)
    return subprocess.call(["make", "ocp_shared_lib"])


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
