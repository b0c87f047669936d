"""Get at the bytes of a table, however they are packed."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from difflib import get_close_matches
from pathlib import Path
from typing import IO, Any

from kernode.data import limits
from kernode.data.grid import list_some, quote
from kernode.data.source import Source
from kernode.errors import DataError, KernodeError

_PACKED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"\xfd7zXZ\0": lzma}
_PACKED |= {b"BZh%d1AY" % level: bz2 for level in range(1, 10)}
ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_HIDDEN = re.compile(r"(^|/)(\.[^./]|__MACOSX/|~\$|Thumbs\.db|desktop\.ini)|/$")
_DESCRIPTION = re.compile(
    r"(?i)(^|/)(read_?me|licen[cs]e|copying|citation|changelog|index$)[^/]*$"
    r"|\.(md|rst|names|info|pdf|docx?|html?|json|xml|ya?ml|png|jpe?g|py|r|ipynb)$"
)
# Workbooks, .npz files and office documents are zip archives too.
_PARTS = (".npy", "xl/workbook.xml", "[Content_Types].xml", "mimetype")


def read_bytes(source: Source) -> bytes:
    """Read a file, or the table in an archive. If ``sheet`` picks that table, it is used up."""
    path = source.path
    archive: Any
    data = _unpack(path, _read_file(path))
    with undamaged(path, "archive, workbook or .npz"):
        if data.startswith(ZIP):
            entries = (archive := zipfile.ZipFile(io.BytesIO(data))).infolist()
            names, extract = [entry.filename for entry in entries], archive.open
            if any(entry.flag_bits & 1 for entry in entries):
                raise DataError(f"{path} needs a password. Unpack it, and give the table's path.")
            if any(name.endswith(_PARTS) for name in names):
                return data
        elif data[257:263] in (b"ustar\0", b"ustar "):
            archive = tarfile.TarFile(fileobj=io.BytesIO(data))
            names, extract = (
                [entry.name for entry in archive if entry.isfile()],
                archive.extractfile,
            )
        else:
            return data
        names = [name for name in names if not _HIDDEN.search(name)]
        tables = [name for name in names if not _DESCRIPTION.search(name)]
        if source.sheet is not None and (len(tables) != 1 or source.sheet in names):
            chosen = choose_part(
                path, "file", names if source.sheet in names else tables, source.sheet
            )
            tables, source.sheet = [chosen], None
        if not tables:
            raise DataError(f"{path} holds no table. Check that it is the right archive.")
        if len(tables) > 1:
            choice = list_some(list(map(quote, tables)), 20)
            raise DataError(f"{path} holds several tables. Set data.sheet to one of {choice}.")
        source.note(f"read {quote(tables[0])} from the archive")
        return _unpack(path, _read_within_limit(path, extract(tables[0])))


def choose_part(path: Path, what: str, names: list[str], wanted: str | int) -> str:
    """Return the sheet, array or file named ``wanted`` in any case, or at that position."""
    text = str(wanted).strip()
    alike = [name for name in names if name.strip().casefold() == text.casefold()]
    if text in names or len(alike) == 1:
        return text if text in names else alike[0]
    if text in map(str, range(len(names))):
        return names[int(text)]
    raise DataError(
        f"{path} has no {what} {quote(text)}. Set data.sheet to one of "
        f"{list_some([quote(name) for name in names], 20)}."
    )


@contextmanager
def undamaged(path: Path, what: str) -> Iterator[None]:
    """Libraries meet a damaged file with errors of a dozen types; give the user one."""
    try:
        yield
    except (KernodeError, MemoryError):
        raise
    except Exception as error:
        raise DataError(
            f"{path} is a damaged {what} ({type(error).__name__}: {error}). Save or copy it again."
        ) from error


def _read_file(path: Path) -> bytes:
    try:
        if path.is_dir():
            raise DataError(f"{path} is a folder. Give the path of a file in it.")
        limits.check_bytes(path, size := path.stat().st_size)
        with path.open("rb") as file:
            return file.read(size) + _read_within_limit(path, file)
    except FileNotFoundError:
        nearest = []
        with suppress(OSError):
            nearest = get_close_matches(path.name, [file.name for file in path.parent.iterdir()], 1)
        hint = f"Did you mean {path.with_name(nearest[0])}?" if nearest else "Check the path."
        raise DataError(f"There is no file {path.absolute()}. {hint}") from None
    except OSError as error:
        raise DataError(
            f"Cannot read {path}: {error.strerror}. Check the path and its permissions."
        ) from error


def _unpack(path: Path, data: bytes) -> bytes:
    for magic, module in _PACKED.items():
        if data.startswith(magic):
            with undamaged(path, "compressed file"), module.open(io.BytesIO(data)) as file:
                return _read_within_limit(path, file)
    return data


def _read_within_limit(path: Path, file: IO[bytes]) -> bytes:
    """Read in pieces, as a pipe or a compressed file does not tell its size."""
    data = io.BytesIO()
    while piece := file.read(2**20):
        data.write(piece)
        limits.check_bytes(path, data.tell())
    return data.getvalue()
