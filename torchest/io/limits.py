"""Limits of size, checked before the memory is taken."""

from torchest.errors import InputError
from torchest.io.config import DataConfig

_MEGABYTE = 1_000_000


class ByteBudget:
    """What is left of data.max_megabytes as files are opened and unpacked."""

    def __init__(self, megabytes: float, cure: str = "Raise data.max_megabytes if memory allows.") -> None:
        self._megabytes = megabytes
        self._cure = cure
        self.left = int(megabytes * _MEGABYTE)

    def check(self, size: int, subject: str) -> None:
        if size > self.left:
            raise InputError(
                f"{subject} takes the data past the limit of {self._megabytes:g} MB. {self._cure}"
            )

    def spend(self, size: int, subject: str) -> None:
        self.check(size, subject)
        self.left -= size


def check_values(count: float, subject: str, config: DataConfig) -> None:
    if count > config.max_values:
        raise InputError(
            f"{subject} would make {count:,.0f} values, past the limit of {config.max_values:,.0f}. "
            "Use fewer columns or files, or raise data.max_values if memory allows."
        )
