"""The one way in for every file: check the options, tell the format by content, and read."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import tarfile
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from difflib import get_close_matches
from pathlib import Path
from typing import IO, Any

from kernode.data import limits
from kernode.data.arrays import choose_part, read_npy, read_npz, read_parquet
from kernode.data.dates import ORDERS
from kernode.data.delimited import read_delimited
from kernode.data.grid import Grid, list_some, quote
from kernode.data.table import Table
from kernode.data.workbook import read_workbook
from kernode.errors import DataError, KernodeError

_DECIMALS = {"point": ".", "dot": ".", "period": ".", "comma": ","}
_DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "pipe": "|", "colon": ":"}
_DELIMITERS |= {"space": " ", "whitespace": " "}
_PACKED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"\xfd7zXZ\0": lzma}
_PACKED |= {b"BZh%d1AY" % level: bz2 for level in range(1, 10)}
_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_HIDDEN = re.compile(r"(^|/)(\.[^./]|__MACOSX/|~\$|Thumbs\.db|desktop\.ini)")
_DESCRIPTION = re.compile(
    r"(?i)(^|/)(read_?me|licen[cs]e|copying|citation|changelog|index$)[^/]*$"
    r"|\.(md|rst|names|info|pdf|docx?|html?|json|xml|ya?ml|png|jpe?g|py|r|ipynb)$"
)
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook",
    b"MATLAB 5.0 MAT": "a MATLAB .mat file",
    b"MATLAB 7.3 MAT": "a MATLAB .mat file",
    b"\x89HDF": "an HDF5 file",
    b"%PDF-": "a PDF document",
    b"ARROW1": "a Feather file",
    b"version https://git-lfs": "a Git LFS pointer (run `git lfs pull`)",
    **{bytes([0x80, protocol]): "a pickle, which could run code" for protocol in range(2, 6)},
}
_BINARY_SUFFIXES = (".npy", ".npz", ".xlsx", ".parquet")
_SAVE_AS = "Save the table as CSV, .npy, .npz, .xlsx or Parquet."


def read_table(
    path: str | os.PathLike[str],
    *,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    sheet: str | int | None = None,
    missing: Iterable[str | float] = (),
    dates: str | None = None,
) -> Table:
    """Read delimited text, ``.npy``, ``.npz``, ``.xlsx`` or Parquet. ``None`` means detect.

    Args:
        path: The file. Its content, not its extension, tells the format.
        delimiter: A character, or ``comma``, ``semicolon``, ``tab``, ``space`` or ``pipe``.
        decimal: ``point`` or ``comma``. The other mark may then group thousands.
        encoding: A codec such as ``cp1251``.
        header: Whether a row names the columns.
        sheet: The sheet, array or archived file to read, by name or 0-based position.
        missing: More spellings of a missing value, such as ``"-999"``.
        dates: The order in dates such as ``01/02/2024``: ``dmy``, ``mdy`` or ``ymd``.

    Raises:
        DataError: The file is missing, broken, empty or ambiguous.
        LimitError: It is too large.

    Example:
        >>> path = getfixture("tmp_path") / "run.csv"
        >>> _ = path.write_text("Run 7\\n\\nx;y\\n1,5;NA\\n2,5;4\\n")
        >>> read_table(path).numbers(["x", "y"])
        tensor([[1.5000,    nan],
                [2.5000, 4.0000]], dtype=torch.float64)
    """
    path = Path(os.path.expanduser(path))  # noqa: PTH111 (Path's raises for Excel's ~$ files)
    given = {"delimiter": delimiter, "decimal": decimal, "encoding": encoding, "sheet": sheet}
    if dates is not None and (dates := str(dates).lower()) not in ORDERS:
        raise DataError(f"Unknown order {dates!r}. Set data.dates to dmy, mdy or ymd.")
    delimiter, decimal = _delimiter(delimiter), _decimal(decimal)
    encoding = _encoding(encoding)
    if header is not None and not isinstance(header, bool):
        raise DataError(f"data.header must be true or false, not {header!r}.")
    single = isinstance(missing, str | int | float)
    spellings = [str(missing)] if single else [str(word) for word in missing or ()]
    notes: list[str] = []
    text_options = {"delimiter": delimiter, "encoding": encoding}
    unused: dict[str, object] = {**text_options, "header": header, "sheet": sheet}

    data = _unpack(path, _read_bytes(path))
    if member := _read_member(path, data, sheet, notes):
        data, sheet = _unpack(path, member[0]), member[1]
        unused["sheet"] = sheet
    grid: Grid
    if data.startswith(b"\x93NUMPY"):
        with _decoding(path, "NumPy file"):
            grid = read_npy(path, io.BytesIO(data))
    elif data.startswith(b"PAR1") and (data.endswith(b"PAR1") or b"\0" in data[:200]):
        with _decoding(path, "Parquet file"):
            grid = read_parquet(path, data)
    elif data.startswith(_ZIP):
        with _decoding(path, "workbook or .npz"), zipfile.ZipFile(io.BytesIO(data)) as archive:
            limits.check_bytes(path, sum(entry.file_size for entry in archive.infolist()))
            del unused["sheet"]
            if "xl/workbook.xml" in archive.namelist():
                del unused["header"]
                grid = read_workbook(
                    path, data, notes, sheet=sheet, header=header, missing=spellings
                )
            elif any(name.endswith(".npy") for name in archive.namelist()):
                grid = read_npz(path, archive, sheet, notes)
            else:
                raise DataError(f"{path} is an archive of no workbook, arrays or table. {_SAVE_AS}")
    else:
        _refuse_foreign(path, data, notes)
        unused = {"sheet": sheet}
        grid = read_delimited(
            path, data, notes, decimal=decimal, header=header, missing=spellings, **text_options
        )
    for option, value in unused.items():
        if value is not None:
            notes.append(f"{path}: data.{option} does not apply to this format and was ignored.")
    options = given | {"header": header, "missing": spellings or None, "dates": dates}
    options = {option: value for option, value in options.items() if value is not None}
    return Table(path, grid, decimal=decimal, missing=spellings, options=options, notes=notes)


def _delimiter(value: str | None) -> str | None:
    mark = None if value is None else _DELIMITERS.get(str(value).lower(), str(value))
    if mark is not None and (len(mark) != 1 or mark in '"\r\n.+-' or mark.isalnum()):
        raise DataError(
            f"Unknown delimiter {value!r}. Set data.delimiter to comma, semicolon, tab, space, "
            "pipe or one punctuation mark."
        )
    return mark


def _decimal(value: str | None) -> str | None:
    mark = None if value is None else _DECIMALS.get(str(value).lower(), str(value))
    if mark not in (None, ".", ","):
        raise DataError(f"Unknown decimal mark {value!r}. Set data.decimal to point or comma.")
    return mark


def _encoding(value: str | None) -> str | None:
    if value is None:
        return None
    try:
        io.TextIOWrapper(io.BytesIO(), str(value))  # Unlike lookup, refuses hex and the like.
        return codecs.lookup(str(value)).name
    except (LookupError, ValueError):
        raise DataError(
            f"Unknown encoding {value!r}. Set data.encoding to one such as utf-8 or cp1252."
        ) from None


def _read_bytes(path: Path) -> bytes:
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
            with _decoding(path, "compressed file"), module.open(io.BytesIO(data)) as file:
                return _read_within_limit(path, file)
    return data


def _read_member(
    path: Path, data: bytes, sheet: str | int | None, notes: list[str]
) -> tuple[bytes, str | int | None] | None:
    """Read the table in a zip or tar archive; also return ``sheet``, unless it picked the file."""
    if not data.startswith(_ZIP) and data[257:263] not in (b"ustar\0", b"ustar "):
        return None
    with _decoding(path, "archive or workbook"):
        extract: Any
        if data.startswith(_ZIP):
            archive = zipfile.ZipFile(io.BytesIO(data))
            names = [entry.filename for entry in archive.infolist() if not entry.is_dir()]
            extract = archive.open
            if any(
                name.endswith((".npy", "mimetype", "_Types].xml", "xl/workbook.xml"))
                for name in names
            ):
                return None
            if any(entry.flag_bits & 1 for entry in archive.infolist()):
                raise DataError(f"{path} needs a password. Unpack it, and give the table's path.")
        else:
            tar = tarfile.TarFile(fileobj=io.BytesIO(data))
            names, extract = [entry.name for entry in tar if entry.isfile()], tar.extractfile
        names = [name for name in names if not _HIDDEN.search(name)]
        tables = [name for name in names if not _DESCRIPTION.search(name)]
        if len(tables) != 1 and sheet is not None:
            tables, sheet = [choose_part(path, "file", tables or names, sheet)], None
        if len(tables) != 1:
            choice = f"Set data.sheet to one of {list_some(list(map(quote, tables)), 20)}."
            raise DataError(
                f"{path} holds several tables. {choice}" if tables else f"{path} holds no table."
            )
        notes.append(f"{path}: read {quote(tables[0])} from the archive.")
        with extract(tables[0]) as file:
            return _read_within_limit(path, file), None if sheet == tables[0] else sheet


def _read_within_limit(path: Path, file: IO[bytes]) -> bytes:
    """Read in pieces, as a pipe or a compressed file does not tell its size."""
    data = io.BytesIO()
    while piece := file.read(2**20):
        data.write(piece)
        limits.check_bytes(path, data.tell())
    return data.getvalue()


def _refuse_foreign(path: Path, data: bytes, notes: list[str]) -> None:
    for magic, what in _FOREIGN.items():
        if data.startswith(magic):
            raise DataError(f"{path} is {what}, and kernode does not read those. {_SAVE_AS}")
    if path.suffix.lower() in _BINARY_SUFFIXES:
        notes.append(f"{path} is no {path.suffix} file, so it was read as text.")


@contextmanager
def _decoding(path: Path, what: str) -> Iterator[None]:
    """Libraries meet a damaged file with errors of a dozen types; give the user one."""
    try:
        yield
    except (KernodeError, MemoryError):
        raise
    except Exception as error:
        raise DataError(
            f"{path} is a damaged {what} ({type(error).__name__}: {error}). Save or copy it again."
        ) from error
