"""The one way in for every file: tell the format by content, and read."""

import io
import os
import zipfile
from collections.abc import Iterable
from pathlib import Path

from kernode.data import limits
from kernode.data.arrays import read_npy, read_npz, read_parquet
from kernode.data.delimited import read_delimited
from kernode.data.files import ZIP, read_bytes, undamaged
from kernode.data.grid import Grid
from kernode.data.source import Source
from kernode.data.table import Table
from kernode.data.workbook import read_workbook
from kernode.errors import DataError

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
    listed = [missing] if isinstance(missing, str | int | float) else missing or ()
    source = Source(
        path, delimiter, decimal, encoding, header, sheet, list(map(str, listed)), dates
    )
    grid, unused = _read_grid(source, read_bytes(source))
    for option in unused.split():
        if getattr(source, option) is not None:
            source.note(f"data.{option} does not apply to this format and was ignored")
    decimal, missing, notes = source.decimal, source.missing, source.notes
    return Table(path, grid, decimal=decimal, missing=missing, notes=notes, options=source.given)


def _read_grid(source: Source, data: bytes) -> tuple[Grid, str]:
    """Read ``data`` as what it is, and name the options that this format has no use for."""
    path = source.path
    if data.startswith(b"\x93NUMPY"):
        with undamaged(path, "NumPy file"):
            return read_npy(path, io.BytesIO(data)), "delimiter encoding header sheet"
    if data.startswith(b"PAR1") and (data.endswith(b"PAR1") or b"\0" in data[:200]):
        with undamaged(path, "Parquet file"):
            return read_parquet(path, data), "delimiter encoding header sheet"
    if data.startswith(ZIP):
        with undamaged(path, "workbook or .npz"), zipfile.ZipFile(io.BytesIO(data)) as archive:
            limits.check_bytes(path, sum(entry.file_size for entry in archive.infolist()))
            if "xl/workbook.xml" in archive.namelist():
                return read_workbook(source, data), "delimiter encoding"
            if any(name.endswith(".npy") for name in archive.namelist()):
                return read_npz(source, archive), "delimiter encoding header"
        raise DataError(f"{path} is an archive of no workbook, arrays or table. {_SAVE_AS}")
    for magic, what in _FOREIGN.items():
        if data.startswith(magic):
            raise DataError(f"{path} is {what}, and kernode does not read those. {_SAVE_AS}")
    if path.suffix.lower() in (".npy", ".npz", ".xlsx", ".parquet"):
        source.notes.append(f"{path} is no {path.suffix} file, so it was read as text.")
    return read_delimited(source, data), "sheet"
