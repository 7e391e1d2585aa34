"""Users' own code, named as package.module:function."""

import importlib
import re
import sys
from pathlib import Path
from typing import Any

from sampling_gpmpc_ros.errors import InputError

PLUGIN = re.compile(r"[A-Za-z_][\w.]*:[A-Za-z_]\w*")


def call_plugin(key: str, name: str) -> Any:
    """Call the function, found on the import path or below the working directory.

    Whatever goes wrong becomes an InputError that names `key`.
    """
    module, function = name.split(":")
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        return getattr(importlib.import_module(module), function)()
    except Exception as error:
        kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
        raise InputError(f"{key} {name}: {kind}{' '.join(str(error).split())}") from error
