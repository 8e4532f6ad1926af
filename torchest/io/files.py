"""Finding files, and loading their bytes within the limit of size."""

import glob
import gzip
import io
import os
import re
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path
from typing import Any

from torchest.errors import InputError
from torchest.io.config import as_list
from torchest.io.limits import ByteBudget
from torchest.io.wording import quoted

_BLOCK = 1 << 22
_MAT_HEADER = 128
_MAT_COMPRESSED = 15
_HDF5 = b"\x89HDF\r\n\x1a\n"
_HDF5_OFFSETS = (0, *(512 << power for power in range(12)))  # after a block that is the writer's own
_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected workbook. Save it as plain .xlsx or CSV",
    b"# Created by Octave": "in Octave's text format. Save it again with save('-v7', name)",
    b"%PDF-": "a PDF document. Save the table as CSV",
    b"\xfd7zXZ": "compressed with xz. Unpack it, or use gzip",
    b"BZh91AY": "compressed with bzip2. Unpack it, or use gzip",
}


@dataclass(frozen=True)
class File:
    name: str
    kind: str  # text, xlsx, npy, npz, mat, hdf5 or parquet
    content: bytes
    budget: ByteBudget  # for the formats that unpack only the columns in use
    report: Callable[[float], None] = lambda share: None  # is told the share that has been read


def find_files(patterns: Any) -> list[Path]:
    """The files that data.path names; a glob's matches come in natural order (run2 before run10)."""
    found: list[Path] = []
    for pattern in as_list(patterns):
        text = os.path.expanduser(str(pattern))
        if os.path.isdir(text):
            example = os.path.join(text, "*.csv")
            raise InputError(f"data.path: {text} is a folder. Name a file, or a glob such as '{example}'.")
        # A real name wins, so that brackets in it are not taken for a pattern.
        matches = [text] if os.path.exists(text) else glob.glob(text, recursive=True)
        files = [Path(match) for match in sorted(matches, key=_natural_order) if _is_data_file(match)]
        if not files:
            raise InputError(f"data.path: no file matches {text!r} (the working folder is {os.getcwd()}).")
        found += files
    return list({os.path.abspath(path): path for path in found}.values())


def short_names(paths: list[Path]) -> list[str]:
    """Each path without the folders that all of them share."""
    parts = [Path(os.path.abspath(path)).parts for path in paths]
    folders = zip(*(part[:-1] for part in parts), strict=False)
    shared = len(list(takewhile(lambda names: len(set(names)) == 1, folders)))
    # A name that is not valid Unicode could not be printed or written.
    return ["/".join(part[shared:]).encode(errors="replace").decode() for part in parts]


def load_file(path: Path, name: str, budget: ByteBudget) -> File:
    """The bytes of a file, gunzipped, and its kind. The content decides the kind, not the extension."""
    with reading(name):
        budget.check(path.stat().st_size, name)
        content = path.read_bytes()
        if content.startswith(b"\x1f\x8b"):
            content = _gunzip(content, name, budget)
        kind, size = _kind_and_size(content, name)
    budget.spend(size, f"{name}, unpacked,")
    return File(name, kind, content, budget)


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Around the work of a format's library, each of which fails on damaged bytes in ways of its own."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        problem = f"cannot be read; it may be damaged or cut short: {str(error)[:200]}"
        raise InputError(f"{name} {problem}") from error


def _is_data_file(path: str) -> bool:
    # Excel keeps a lock file named ~$... beside an open workbook.
    return os.path.isfile(path) and not os.path.basename(path).startswith("~$")


def _natural_order(path: str) -> list[Any]:
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", path)]


def _gunzip(content: bytes, name: str, budget: ByteBudget) -> bytes:
    unpacked = io.BytesIO()
    with gzip.open(io.BytesIO(content)) as stream:
        while block := stream.read(_BLOCK):
            budget.check(unpacked.tell() + len(block), f"{name}, unpacked,")
            unpacked.write(block)
    return unpacked.getvalue()


def _kind_and_size(content: bytes, name: str) -> tuple[str, int]:
    if not content:
        raise InputError(f"{name} is empty.")
    for signature, description in _UNREADABLE.items():
        if content.startswith(signature):
            raise InputError(f"{name} is {description}.")
    if content.startswith(b"\x93NUMPY"):
        return "npy", len(content)
    if content.startswith(b"PAR1\x15") or (content.startswith(b"PAR1") and content.endswith(b"PAR1")):
        return "parquet", len(content)
    if content.startswith(b"MATLAB 7.3") or any(content.startswith(_HDF5, at) for at in _HDF5_OFFSETS):
        return "hdf5", len(content)
    if content.startswith(b"PK\x03\x04"):
        return _zip_kind_and_size(content, name)
    if content[_MAT_HEADER - 4 : _MAT_HEADER] in (b"\x00\x01IM", b"\x01\x00MI"):
        return "mat", _unpacked_mat_size(content)
    # MATLAB's version 4 has no signature, and `save -ascii` writes text under the same extension.
    is_old_mat = name.lower().endswith((".mat", ".mat.gz")) and b"\0" in content[:20]
    return "mat" if is_old_mat else "text", len(content)


def _zip_kind_and_size(content: bytes, name: str) -> tuple[str, int]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = archive.namelist()
        size = sum(member.file_size for member in archive.infolist())
    if "xl/workbook.xml" in members:
        return "xlsx", size
    if all(member.endswith(".npy") for member in members):
        return "npz", size
    raise InputError(
        f"{name} is a zip archive (holding {quoted(members[0])}), but neither .xlsx nor .npz. "
        "Unpack it, or save the table as .xlsx or CSV."
    )


def _unpacked_mat_size(content: bytes) -> int:
    """Each variable is compressed on its own, and states its size in its first eight bytes."""
    tag = struct.Struct("<II" if content[_MAT_HEADER - 2 : _MAT_HEADER] == b"IM" else ">II")
    position, total = _MAT_HEADER, 0
    while position + tag.size <= len(content):
        kind, size = tag.unpack_from(content, position)
        start, position = position + tag.size, position + tag.size + size
        if kind == _MAT_COMPRESSED:
            _, size = tag.unpack(zlib.decompressobj().decompress(content[start : start + 1024], tag.size))
        total += size if kind == _MAT_COMPRESSED else min(size, len(content) - start)
    return total
