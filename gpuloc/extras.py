"""What is installed: gpuloc's version, and the packages of its optional extras."""

import importlib
from types import ModuleType

from gpuloc.errors import MissingExtraError

VERSION = "0.1.0"


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import `module`, or say which extra of gpuloc brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module.split('.')[0]} ({error}); "
            f'install it with: pip install ".[{extra}]" in a clone of gpuloc'
        ) from error
