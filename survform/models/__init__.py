"""A folder for each family of models: design, then numerics, then results."""

import importlib
from types import ModuleType

_PUBLIC = ("calibrated_logrank", "interval_logrank", "multivariate_logrank")


def __getattr__(name: str) -> ModuleType:
    """The documented paths need no import but the package's."""
    if name not in _PUBLIC:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return importlib.import_module(f"{__name__}.{name}")
