"""Which character encoding a text file has."""

import codecs
import re
from contextlib import suppress

from torchest.errors import InputError
from torchest.io.config import DataConfig, requested_names
from torchest.io.files import File
from torchest.io.tables.columns import plain_name

_HEAD = 1 << 16
_LINE_END = re.compile(rb"\r\r\n|\r\n?")  # On Windows, Python's csv module writes the first by default.
# UTF-32's little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = (
    *("cp1252", "gb18030", "cp932", "cp949", "cp950", "cp1251", "cp1250", "cp1253", "cp1254", "cp1255"),
    *("cp1256", "cp1257", "cp874", "cp850", "cp866", "koi8-r", "mac-roman", "euc-jp", "latin-1"),
)
# Byte patterns that are frequent in one code page and rare in the others.
_TYPICAL_BYTES = {
    "gb18030": re.compile(rb"[\xa1-\xd7][\xa1-\xfe]"),
    "cp932": re.compile(rb"[\x81-\x98][\x40-\xfc](?:[\x81-\x98][\x40-\xfc])+"),
    "cp1251": re.compile(rb"[\xc0-\xff]{3,}"),
}


def _decoded(file: File, config: DataConfig) -> tuple[str, list[str]]:
    """The text, and a note if its encoding had to be guessed.

    Digits, signs and marks are the same bytes in every code page, so a guess only affects names.
    """
    content, head = file.content, file.content[:_HEAD]
    if stated := _evident_encoding(head, config.encoding):
        return _as_stated(file, stated), []
    with suppress(UnicodeDecodeError):
        return content.decode(), []
    if _is_mostly_utf8(head):
        note = "Some bytes are not UTF-8, and are shown as \\x codes."
        return content.decode(errors="backslashreplace"), [note]
    names = [plain_name(name) for name in requested_names(config) if not name.isascii()]

    def rank(encoding: str) -> tuple[int, bool]:
        text = plain_name(head.decode(encoding, errors="replace"))
        return -sum(name in text for name in names), not _is_typical(head, encoding)

    for page in sorted(_CODE_PAGES, key=rank):  # Latin-1 never fails.
        with suppress(UnicodeDecodeError):
            text = content.decode(page)
            break
    return text, [f"Not UTF-8, so read as {page}. If names look wrong, set data.encoding."]


def opening_text(file: File) -> str:
    """The first lines, well enough decoded to recognise a format."""
    head = file.content[:_HEAD]
    text = head.decode(_evident_encoding(head) or "utf-8", "replace").lstrip("\ufeff")
    return _plain(_LINE_END.sub(b"\n", text.encode()).decode())


def whole_text(file: File, config: DataConfig) -> tuple[str, list[str]]:
    """The text with Unix line ends, and notes."""
    content, notes = as_utf8(file, config)
    return _plain(content.decode()), notes


def as_utf8(file: File, config: DataConfig) -> tuple[bytes, list[str]]:
    """The content with Unix line ends and without byte-order marks, and notes."""
    content, notes = file.content.removeprefix(codecs.BOM_UTF8), list[str]()
    if not content.isascii() or _evident_encoding(content[:_HEAD], config.encoding):
        text, notes = _decoded(file, config)
        content = text.replace("\ufeff", "").encode(errors="backslashreplace")
    if b"\r" in content:
        usual = content.replace(b"\r\n", b"\n")
        content = _LINE_END.sub(b"\n", content) if b"\r" in usual else usual
    # Loggers that reserve space leave padding at the end, and so does DOS.
    return content.rstrip(b"\0\x1a"), notes


def _plain(text: str) -> str:
    """Without the no-break spaces and the colours that a copy from a web page or a terminal brings."""
    return re.sub(r"\x1b\[[\d;]*m", "", text.replace("\u00a0", " "))


def _evident_encoding(head: bytes, stated: str | None = None) -> str | None:
    """That of a byte-order mark, the stated one, or UTF-16 by its zero bytes."""
    if encoding := next((name for mark, name in _MARKS.items() if head.startswith(mark)), stated):
        return encoding
    head = head.rstrip(b"\0")
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 4 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _is_mostly_utf8(head: bytes) -> bool:
    text = head.decode(errors="replace")
    bad = text.count("\ufffd")
    return sum(not character.isascii() for character in text) - bad > 3 * bad


def _is_typical(head: bytes, encoding: str) -> bool:
    def high_bytes(part: bytes) -> int:
        return len(part) - len(part.decode("ascii", errors="ignore"))

    pattern = _TYPICAL_BYTES.get(encoding)
    return pattern is not None and high_bytes(b"".join(pattern.findall(head))) > 0.7 * high_bytes(head)


def _as_stated(file: File, encoding: str) -> str:
    try:
        return file.content.decode(encoding)
    except UnicodeDecodeError as error:
        row = file.content.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{file.name}, row {row}: the text is not valid {encoding}. "
            "Check data.encoding, or save the file again as UTF-8."
        ) from None
    except (LookupError, ValueError):
        raise InputError(
            f"data.encoding: {encoding!r} is not a text encoding. Examples are utf-8, cp1252 and gbk."
        ) from None
