"""The cache of compiled solvers, and loading one.

An entry is one zip file, put in place by a rename: it is whole or absent whatever other processes
do, and its checksums show damage. Every solver loads a copy of its own, so none shares a library.
"""

import contextlib
import hashlib
import inspect
import io
import json
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import threading
import warnings
import zipfile
from pathlib import Path
from types import ModuleType
from typing import Any

import casadi as ca

from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.mpc.acados import formulation
from sampling_gpmpc_ros.mpc.acados.formulation import DESCRIPTION, NAME
from sampling_gpmpc_ros.mpc.acados.installation import Installation, announced, import_interface

Shape = tuple[int, ...]
"""The `Shape` of a module that, like `formulation`, has a function `formulate` for it."""

_LIBRARY = f"libacados_ocp_solver_{NAME}.so"
_FOLDER, _ROOT = "@FOLDER@", "@ROOT@"  # stand for paths in a cached description
_LOADING = threading.Lock()


def load_solver(installation: Installation, shape: Shape) -> Any:
    """A new AcadosOcpSolver of `shape`, compiled first unless the cache has it."""
    base = Path(os.environ.get("XDG_CACHE_HOME", ""))
    cache = (base if base.is_absolute() else Path.home() / ".cache") / "sampling_gpmpc_ros/acados"
    entry = cache / f"{_key(installation, shape)}.zip"
    with _LOADING, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import_interface(installation)
    try:
        cache.mkdir(parents=True, exist_ok=True)
        # Beside the cache, since the system's temporary folder may forbid running code.
        with tempfile.TemporaryDirectory(prefix="load-", dir=cache) as name:
            folder = Path(name)
            if not _unpack(entry, folder, installation):
                _compile(installation, shape, folder / "entry.zip", entry.with_suffix(".log"))
                _unpack(folder / "entry.zip", folder, installation)
                os.replace(folder / "entry.zip", entry)
            return _open(installation, shape, folder)
    except OSError as error:
        raise InputError(
            f"solver: cannot use acados' cache {cache} ({error}); XDG_CACHE_HOME moves it"
        ) from None


def _key(installation: Installation, shape: Shape) -> str:
    files = [*(installation.root / "lib").glob("*.so"), *installation.interface.glob("*.py")]
    stamps = [(str(file), file.stat().st_size, file.stat().st_mtime_ns) for file in sorted(files)]
    sources = [inspect.getsource(each) for each in (formulation, _module_of(shape))]
    facts = (shape, stamps, ca.__version__, platform.machine(), sources)
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:24]


def _module_of(shape: Shape) -> ModuleType:
    return sys.modules[type(shape).__module__]


def _unpack(entry: Path, folder: Path, installation: Installation) -> bool:
    try:
        with zipfile.ZipFile(entry) as archive:
            library, description = archive.read(_LIBRARY), archive.read(DESCRIPTION).decode()
    except (OSError, KeyError, EOFError, RuntimeError, ValueError, zipfile.BadZipFile):
        return False
    (folder / _LIBRARY).write_bytes(library)
    for mark, path in ((_FOLDER, folder), (_ROOT, installation.root)):
        description = description.replace(mark, _quoted(path))
    (folder / DESCRIPTION).write_text(description)
    return True


def _quoted(path: Path) -> str:
    return json.dumps(str(path))[1:-1]


def _compile(installation: Installation, shape: Shape, entry: Path, log: Path) -> None:
    _require_tools(installation)
    with tempfile.TemporaryDirectory(prefix="gpmpc-acados-") as name:
        folder = Path(name).resolve()
        # acados' Makefile and shell commands break on a space in a path, so it is given links.
        linked = installation._replace(root=folder / "root", renderer=folder / "renderer")
        linked.root.symlink_to(installation.root)
        linked.renderer.symlink_to(installation.renderer)
        search = [Path(__file__).parents[3], *(Path(each).absolute() for each in sys.path)]
        arguments = map(str, (*linked, _module_of(shape).__name__, *shape))
        result = subprocess.run(
            [sys.executable, "-m", f"{__package__}.generate", *arguments],
            cwd=folder,
            env={**os.environ, **linked.environment(), "PYTHONPATH": ":".join(map(str, search))},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        )
        if result.returncode:
            log.write_bytes(result.stdout)
            raise InputError(f"solver: acados could not build its solver; the reason is in {log}")
        description = (folder / DESCRIPTION).read_text()
        for mark, path in ((_ROOT, linked.root), (_FOLDER, folder)):
            description = description.replace(_quoted(path), mark)
        with zipfile.ZipFile(entry, "w") as archive:
            archive.write(folder / _LIBRARY, _LIBRARY)
            archive.writestr(DESCRIPTION, description)


def _require_tools(installation: Installation) -> None:
    for tool in ((os.environ.get("CC", "").split() or ["cc"])[0], "make"):
        if not shutil.which(tool):
            raise InputError(
                f"solver: acados needs a C compiler and make, and `{tool}` was not found; "
                "on Debian or Ubuntu run `sudo apt install build-essential`"
            )
    if not os.access(installation.renderer, os.X_OK):
        raise InputError(
            f"solver: acados lacks its template renderer {installation.renderer}; "
            "run `python -c 'import acados_template; acados_template.get_tera()'`"
        )


def _open(installation: Installation, shape: Shape, folder: Path) -> Any:
    acados = import_interface(installation)
    options: dict[str, Any] = {"generate": False, "build": False, "verbose": False}
    if "check_reuse_possible" in inspect.signature(acados.AcadosOcpSolver).parameters:
        options["check_reuse_possible"] = False
    quiet = contextlib.redirect_stdout(io.StringIO())
    with _LOADING, announced(installation), quiet, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        ocp = _module_of(shape).formulate(acados, shape, folder)
        return acados.AcadosOcpSolver(ocp, json_file=str(folder / DESCRIPTION), **options)
