"""Read a text file however an editor saved it."""

import codecs
from pathlib import Path

from topologies.errors import ScenarioError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PACKED = (b"\x1f\x8b", b"PK\x03\x04", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd")


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or str(error)
        raise ScenarioError(f"cannot be read: {reason.lower()}", where=str(path)) from None
    if len(data) > limit:
        raise ScenarioError(f"is over the limit of {limit // 10**6} MB", where=str(path))
    if data.startswith(_PACKED):
        raise ScenarioError("is compressed, not text; unpack or export it first", where=str(path))
    return data


def decode(data: bytes, path: Path, default: str = "utf-8") -> str:
    """Text with plain newlines and no byte-order mark. A code page is never guessed."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), default)
    if encoding == default and len(data) > 1 and (data[0] == 0) != (data[1] == 0):
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ScenarioError(
            f"byte 0x{data[error.start]:02x} is not {encoding.upper()}; save the file as UTF-8",
            where=f"{path}, line {line}",
        ) from None
    if "\0" in text:
        raise ScenarioError("is not a text file; save it as UTF-8", where=str(path))
    text = text.lstrip("\ufeff").rstrip("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: Path, limit: int) -> str:
    return decode(read_bytes(path, limit), path)
