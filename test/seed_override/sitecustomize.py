"""Override the default of the `seed` parameter with the value of GPMPC_TEST_SEED.

`pytest --seed` runs this file, and puts its directory on PYTHONPATH so that Python also runs it at
the start of every child process. The override is an import hook, so it imports nothing early. The
documented default, `Parameter.default`, does not change.
"""

import os
import sys
from importlib.machinery import PathFinder, SourceFileLoader


class SeedOverrideLoader(SourceFileLoader):
    """Execute the module of `MpcSettings`, then replace the default of its `seed` field."""

    def exec_module(self, module):
        super().exec_module(module)
        seed = int(os.environ["GPMPC_TEST_SEED"])
        module.MpcSettings.__init__.__kwdefaults__["seed"] = seed
        module.MpcSettings.__dataclass_fields__["seed"].default = seed  # inherited by subclasses


class SeedOverrideFinder:
    """Assign `SeedOverrideLoader` to the module of `MpcSettings`."""

    @staticmethod
    def find_spec(name, path, target=None):
        if name != "sampling_gpmpc_ros.settings.mpc":
            return None
        spec = PathFinder.find_spec(name, path, target)
        spec.loader = SeedOverrideLoader(name, spec.origin)
        return spec


sys.meta_path.insert(0, SeedOverrideFinder)
