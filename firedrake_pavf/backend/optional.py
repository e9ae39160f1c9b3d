"""Importing packages that only some features need."""

from importlib import import_module
from types import ModuleType


def require(module: str, extra: str, feature: str) -> ModuleType:
    """Import a module, or say which extra provides it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{feature} needs {module.partition('.')[0]}, which the extra firedrake_pavf[{extra}] "
            f"provides. In a checkout, run: pip install '.[{extra}]'"
        ) from error
