"""Imports of optional dependencies."""

import importlib
from types import ModuleType

from gpuloc.errors import MissingExtraError


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import `module`, or say which extra of gpuloc brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module.split('.')[0]} ({error}); "
            f'install it with: pip install ".[{extra}]" in a clone of gpuloc'
        ) from error
