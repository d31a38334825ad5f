"""Short names for modules that live in a subpackage, such as `data_pipeline.windows`."""

import importlib
import sys
from collections.abc import Mapping
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType


class _Aliases(MetaPathFinder, Loader):
    """Imports a module only when its short name is, so that heavy imports stay late."""

    def __init__(self, homes: Mapping[str, str]) -> None:
        self._homes = homes

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in self._homes else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(self._homes[module.__name__])


def keep_importable(package: str, **rooms: tuple[str, ...]) -> None:
    """Makes `package.name` the same module as `data_pipeline.room.name`."""
    homes = {
        f"{package}.{name}": f"{__package__}.{room}.{name}"
        for room, names in rooms.items()
        for name in names
    }
    sys.meta_path.append(_Aliases(homes))
