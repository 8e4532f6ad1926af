"""Which character encoding a text file has."""

import codecs
import re

from torchest.errors import InputError
from torchest.io.config import DataConfig, requested_names
from torchest.io.files import File
from torchest.io.tables.columns import plain_name

_HEAD = 1 << 16
_BLOCK = 1 << 22
_LINE_END = re.compile(rb"\r\r\n|\r\n?")  # On Windows, Python's csv module writes the first by default.
_LONE_RETURN = re.compile(rb"\r(?!\r?\n)")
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


def _find_encoding(file: File, config: DataConfig) -> tuple[str, list[str]]:
    """An encoding that decodes the whole file, and a note if it had to be guessed.

    Digits, signs and marks are the same bytes in every code page, so a guess only affects names.
    """
    content = file.content
    stated = next((name for mark, name in _MARKS.items() if content.startswith(mark)), config.encoding)
    if stated := stated or _unmarked_utf16(content):
        _require_decodable(file, stated)
        return stated, []
    if content.isascii():
        return "ascii", []
    if _first_bad_byte(content, "utf-8") is None:
        return "utf-8", []
    head = content[:_HEAD]
    if _is_mostly_utf8(head):
        return "utf-8", ["Some bytes are not UTF-8, and are shown as \\x codes."]
    names = [plain_name(name) for name in requested_names(config) if not name.isascii()]

    def rank(encoding: str) -> tuple[int, bool]:
        text = plain_name(head.decode(encoding, errors="replace"))
        return -sum(name in text for name in names), not _is_typical(head, encoding)

    guess = next(page for page in sorted(_CODE_PAGES, key=rank) if _first_bad_byte(content, page) is None)
    return guess, [f"Not UTF-8, so read as {guess}. If names look wrong, set data.encoding."]


def opening_text(file: File) -> str:
    """The first lines, well enough decoded to recognise a format."""
    head = file.content[:_HEAD]
    marked = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
    text = head.decode(marked or _unmarked_utf16(head) or "utf-8", "replace")
    return _plain(re.sub(_LINE_END.pattern.decode(), "\n", text.lstrip("\ufeff")))


def whole_text(file: File, config: DataConfig) -> tuple[str, list[str]]:
    """The text with Unix line ends, and notes."""
    content, notes = as_utf8(file, config)
    return _plain(content.decode()), notes


def as_utf8(file: File, config: DataConfig) -> tuple[bytes, list[str]]:
    """The content with Unix line ends and without byte-order marks, and notes."""
    content = file.content
    encoding, notes = _find_encoding(file, config)
    if encoding != "ascii":
        text = content.decode(encoding, "backslashreplace")
        content = text.replace("\ufeff", "").encode(errors="backslashreplace")
    if b"\r" in content:
        content = (
            content.replace(b"\r", b"")
            if _LONE_RETURN.search(content) is None
            else _LINE_END.sub(b"\n", content)
        )
    # Loggers that reserve space leave padding at the end, and so does DOS.
    return content.rstrip(b"\0\x1a"), notes


def _plain(text: str) -> str:
    """Without the no-break spaces and the colours that a copy from a web page or a terminal brings."""
    return re.sub(r"\x1b\[[\d;]*m", "", text.replace("\u00a0", " "))


def _unmarked_utf16(content: bytes) -> str | None:
    head = content[:_HEAD].rstrip(b"\0")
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


def _first_bad_byte(content: bytes, encoding: str) -> int | None:
    decoder = codecs.getincrementaldecoder(encoding)()
    for start in range(0, len(content), _BLOCK):
        try:
            decoder.decode(content[start : start + _BLOCK], final=start + _BLOCK >= len(content))
        except UnicodeError as error:
            return start + getattr(error, "start", 0)
    return None


def _require_decodable(file: File, encoding: str) -> None:
    try:
        "".encode(encoding)
    except (LookupError, ValueError):
        raise InputError(
            f"data.encoding: {encoding!r} is not a text encoding. Examples are utf-8, cp1252 and gbk."
        ) from None
    if (position := _first_bad_byte(file.content, encoding)) is not None:
        row = file.content.count(b"\n", 0, position) + 1
        raise InputError(
            f"{file.name}, row {row}: the text is not valid {encoding}. "
            "Check data.encoding, or save the file again as UTF-8."
        )
