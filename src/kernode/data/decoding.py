"""Find the encoding of a text file."""

import codecs
import re
from pathlib import Path

from kernode.data.source import Source
from kernode.errors import DataError

# UTF-32 first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# Western text has its accents among ASCII letters. Other scripts make runs of high bytes, or use
# bytes that cp1252 leaves out or gives to rare signs, and so does UTF-8 with a stray byte.
_NOT_WESTERN = re.compile(
    rb"[\x80-\xff]{4}|(?<![A-Za-z\x80-\xff])[\xa1-\xff]{2,3}(?![A-Za-z\x80-\xff])"
    rb"|[\x81-\x83\x86-\x88\x8b\x8d\x8f\x90\x98\x9b\x9d]|[\xc2\xc3][\x80-\xbf]|\xe2\x80"
)
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19]")
_REMEDY = (
    "Save the file as UTF-8, or name its code page: set data.encoding=cp1252 (Western), cp1250 "
    "(Central European), cp1251 (Cyrillic), gbk (Chinese), cp932 (Japanese) or cp949 (Korean)."
)


def find_encoding(source: Source, data: bytes) -> str:
    """Return an encoding that decodes all of ``data``. A byte-order mark outranks ``encoding``."""
    path, encoding, notes = source.path, source.encoding, source.notes
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if marked and encoding and not marked.startswith(codecs.lookup(encoding).name):
        notes.append(f"{path}: read as {marked}, as its byte-order mark says, not as {encoding}.")
    chosen = marked or encoding or _unmarked_utf16(data)
    if chosen and not (marked or encoding):
        notes.append(f"{path}: read as {chosen}, going by its zero bytes.")
    _refuse_binary(path, data[:4096].decode(chosen or "latin-1", "replace"))
    try:
        if chosen or not data.isascii():
            data.decode(chosen or "utf-8")
    except UnicodeDecodeError as error:
        start = error.start + len(data) - len(error.object)  # utf-8-sig counts after its mark.
        before = data[:start].decode(chosen or "utf-8", "replace")
        line = 1 + before.count("\n") + before.count("\r") - before.count("\r\n")
        if chosen or not before.isascii() or _NOT_WESTERN.search(data, start):
            raise DataError(
                f"{path}, line {line}: the byte 0x{data[start]:02x} is not valid "
                f"{chosen or 'UTF-8'} text. {_REMEDY}"
            ) from None
        sample = re.split(r"[\r\n,;\t]", data[start : start + 20].decode("cp1252"))[0]
        word = re.split(r"[\r\n,;\t]", before[-20:])[-1] + sample
        notes.append(
            f"{path} is not UTF-8, so it was read as Windows cp1252. If {word!r} on line {line} "
            "looks wrong, set data.encoding."
        )
        return "cp1252"
    except UnicodeError as error:
        raise DataError(f"{path} is not {chosen} text: {error}. {_REMEDY}") from None
    return chosen or "utf-8"


def _unmarked_utf16(data: bytes) -> str | None:
    even, odd = data[0:4096:2], data[1:4096:2]
    for name, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if 2 * high.count(0) > len(high) and 10 * low.count(0) < len(low):
            return name
    return None


def _refuse_binary(path: Path, start: str) -> None:
    if 100 * len(_CONTROL.findall(start)) > len(start) or 2 * start.count("\0") > len(start):
        raise DataError(
            f"{path} is not text, nor a format that kernode reads. Save it as CSV, .npy, .npz, "
            ".xlsx or Parquet."
        )
