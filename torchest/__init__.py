"""Batched state and noise estimation in PyTorch."""

import sys
from typing import TYPE_CHECKING, Any

from torchest._compatibility import OldModules

__version__ = "0.3.0"

sys.meta_path.insert(0, OldModules())

if TYPE_CHECKING:
    from torchest._api import *  # noqa: F403
else:

    def __getattr__(name: str) -> Any:
        # Loading on first use lets `torchest --help` answer without torch.
        if name.startswith("_") and name != "__all__":
            raise AttributeError(f"module 'torchest' has no attribute {name!r}")
        from importlib import import_module

        api = import_module("torchest._api")
        globals().update({public: getattr(api, public) for public in api.__all__}, __all__=api.__all__)
        if name not in globals():
            raise AttributeError(f"module 'torchest' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return [*__getattr__("__all__"), "__version__"]
