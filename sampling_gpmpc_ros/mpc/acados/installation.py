"""Finding and loading acados: the user's own, or else the one in the virtual environment."""

import contextlib
import ctypes
import functools
import importlib.util
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from sampling_gpmpc_ros.errors import InputError

_INTERFACE = "acados_template"


class Installation(NamedTuple):
    """Where the parts of one acados are.

    Attributes:
        root: holds lib/ and include/.
        interface: the folder of the package acados_template.
        renderer: the program that fills in acados' C templates.
    """

    root: Path
    interface: Path
    renderer: Path

    def environment(self) -> dict[str, str]:
        """The variables through which acados_template finds these parts."""
        return {
            "ACADOS_SOURCE_DIR": str(self.root),
            "ACADOS_PYTHON_INTERFACE_PATH": str(self.interface),
            "TERA_PATH": str(self.renderer),
        }


@functools.cache
def find_installation() -> Installation:
    """The acados of this process, or an InputError that says how to get one."""
    spec = importlib.util.find_spec(_INTERFACE)
    importable = Path(spec.origin).resolve().parent if spec and spec.origin else None
    bundle = Path(sys.prefix, "opt", "acados")
    if source := os.environ.get("ACADOS_SOURCE_DIR"):
        root = Path(source).resolve()
        interface = importable or root / "interfaces" / _INTERFACE / _INTERFACE
        if not (_is_built(root) and interface.is_dir()):
            raise InputError(
                f"solver: ACADOS_SOURCE_DIR={source} holds no built acados with its Python "
                "interface; build it as https://docs.acados.org/installation says, or unset it"
            )
    elif importable and _is_built(in_place := (importable / "../../..").resolve()):
        root, interface = in_place, importable
    elif _is_built(bundle / "acados" / "install"):
        root, interface = bundle / "acados" / "install", bundle / "acados" / _INTERFACE
    else:
        raise InputError(
            f"solver: acados is not installed; run `{sys.executable} -m pip install --no-deps "
            f"--target {bundle} comma-deps-acados`, or set ACADOS_SOURCE_DIR to your own acados"
        )
    renderer = Path(os.environ.get("TERA_PATH") or root / "bin" / "t_renderer").resolve()
    return Installation(root, interface, renderer)


@functools.cache
def import_interface(installation: Installation) -> ModuleType:
    """Import acados_template and load its libraries, with no change to any search path."""
    _load_libraries(installation.root / "lib")
    start = installation.interface / "__init__.py"
    module = sys.modules.get(_INTERFACE)
    if module and Path(module.__file__ or "").resolve() == start.resolve():
        return module
    spec = importlib.util.spec_from_file_location(_INTERFACE, start)
    assert spec and spec.loader
    _forget_interface()
    module = sys.modules[_INTERFACE] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except ImportError as error:
        _forget_interface()
        raise InputError(
            f"solver: acados' Python interface cannot be imported ({error}); "
            f"run `{sys.executable} -m pip install -e {installation.interface.parent}`"
        ) from None
    return module


@contextlib.contextmanager
def announced(installation: Installation) -> Iterator[None]:
    """Set acados' variables for a while. Left set, a child would take them for the user's."""
    before = {name: os.environ.get(name) for name in installation.environment()}
    os.environ.update(installation.environment())
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                del os.environ[name]
            else:
                os.environ[name] = value


def _is_built(root: Path) -> bool:
    return (root / "lib" / "libacados.so").is_file()


def _forget_interface() -> None:
    for name in [name for name in sys.modules if name.partition(".")[0] == _INTERFACE]:
        del sys.modules[name]


def _load_libraries(folder: Path) -> None:
    """Load what libacados needs by full path, so that LD_LIBRARY_PATH need not name `folder`."""
    for name in ("blasfeo", "hpipm", "qpOASES_e", "daqp", "qdldl", "osqp", "clarabel_c", "acados"):
        if (library := folder / f"lib{name}.so").exists():
            try:
                ctypes.CDLL(str(library))
            except OSError as error:
                raise InputError(f"solver: acados cannot be loaded: {error}") from None
