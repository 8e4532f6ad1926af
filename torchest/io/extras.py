"""Libraries that only some files need."""

import importlib
from typing import Any

from torchest.errors import InputError


def extra(module: str, subject: str) -> Any:
    """The module, or a message with the command that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise InputError(f"{subject} needs the package {package}. Run: pip install {package}") from error
