"""Reads a matrix with missing values from .npy, or from CSV as people and spreadsheets save it."""

import codecs
import csv
import io
import re
from pathlib import Path

import numpy as np
import pandas as pd

_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none"}
_NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|inf(inity)?)", re.IGNORECASE)
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def read_matrix(
    path: Path, header: bool | None = None, labels: bool | None = None, decimal: str | None = None
) -> pd.DataFrame:
    """The matrix, with NaN for missing cells. What is left as None is detected from the file."""
    if path.suffix.lower() == ".npy":
        frame = _read_npy(path)
    else:
        cells, separator = _read_cells(_decode(path.read_bytes()))
        frame = _to_numbers(_set_labels(cells, header, labels), separator, decimal)
    if not frame.notna().any(axis=None):
        raise ValueError("it holds no numbers")
    if np.isinf(frame.to_numpy()).any():
        raise ValueError("it holds an infinite value. Leave that cell empty to mark it missing")
    return frame


def _read_npy(path: Path) -> pd.DataFrame:
    try:
        array = np.load(path)
    except (ValueError, EOFError) as error:
        raise ValueError("it is not a numeric array as numpy.save writes one") from error
    if array.ndim != 2 or array.dtype.kind not in "biuf":
        raise ValueError(f"it holds {array.dtype} of shape {array.shape}, not a real matrix")
    return pd.DataFrame(array.astype(float))


def _decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16")
    if data.startswith(b"PK\x03\x04") or b"\0" in data:
        raise ValueError("it is a workbook, or not UTF-8 text. Save it as 'CSV UTF-8'")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line} is not UTF-8. Save the file as 'CSV UTF-8'") from error


def _read_cells(text: str) -> tuple[pd.DataFrame, str]:
    """Every cell as text, indexed by line number, and the separator."""
    lines = {n: line for n, line in enumerate(text.splitlines(), 1) if line.strip(" \x1a")}
    lines = {n: line for n, line in lines.items() if not line.startswith("# ")}
    if not lines:
        raise ValueError("it is empty")
    first, last = min(lines), max(lines)
    if re.fullmatch("sep=.", lines[first]):  # Excel's own marker.
        separator = lines.pop(first)[-1]
    else:
        # A comma comes last, as it may be a decimal mark.
        separator = next((mark for mark in "\t;|" if _width(lines[last], mark) > 1), ",")
    widths = {n: _width(line, separator) for n, line in lines.items()}
    usual = pd.Series(widths, dtype=int).mode().max()
    for n, width in widths.items():
        if width != usual:
            raise ValueError(
                f"line {n} has {width} cells where most have {usual}, split at {separator!r}. "
                "Remove titles and notes, and give every row all its cells"
            )
    if not usual > 1:
        raise ValueError("it has one column. Separate cells by commas, semicolons or tabs")
    table = io.StringIO("\n".join(lines.values()))
    options = {"header": None, "dtype": str, "keep_default_na": False, "skipinitialspace": True}
    cells = pd.read_csv(table, sep=separator, skip_blank_lines=False, **options)
    cells = cells.set_axis(list(lines)).map(lambda cell: cell.strip().replace("−", "-"))
    # Spreadsheets pad a table with empty rows and columns.
    filled = cells != ""
    rows, columns = (np.flatnonzero(filled.any(axis=axis)) for axis in (1, 0))
    if not len(rows):
        raise ValueError("all its cells are empty")
    return cells.iloc[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1], separator


def _width(line: str, separator: str) -> int:
    return len(next(csv.reader([line], delimiter=separator, skipinitialspace=True)))


def _is_name(cell: str) -> bool:
    """Text that is no attempt at a number, as 1'234, $5 or 12 kg would be."""
    return cell.lower() not in _MISSING and cell[0].isalpha() and not _NUMBER.fullmatch(cell)


def _counts_up(cells: pd.Series) -> bool:
    """Whether cells read like 0, 1, 2 or 2001, 2002, 2003."""
    if len(cells) < 3 or not all(cell.isdecimal() for cell in cells):
        return False
    return bool((np.diff([int(cell) for cell in cells]) == 1).all())


def _set_labels(cells: pd.DataFrame, header: bool | None, labels: bool | None) -> pd.DataFrame:
    """Split off names. The result's index holds each row's line number and label."""
    corner, top, side = cells.iloc[0, 0], cells.iloc[0, 1:], cells.iloc[1:, 0]
    named_top, named_side = (
        any(map(_is_name, part)) and not any(map(_NUMBER.fullmatch, part)) for part in (top, side)
    )
    if corner == "" and _counts_up(side) and (named_top or _counts_up(top)):
        named_top = named_side = True  # As pandas writes a frame.
    elif corner == "" and named_side and _counts_up(top):
        named_top = True
    for choice, named, part, what, flag in (
        (header, named_top, top, "row", "header"),
        (labels, named_side, side, "column", "labels"),
    ):
        blank_corner = corner == "" and (named_top or named_side)
        if choice is None and not named and (_counts_up(part) or blank_corner):
            raise ValueError(
                f"its first {what} ({', '.join(part[:3])}, ...) could be names or data. "
                f"Pass --{flag} or --no-{flag}"
            )
    header = named_top if header is None else header
    labels = named_side if labels is None else labels
    body = cells.iloc[int(header) :, int(labels) :]
    names = cells.iloc[int(header) :, 0] if labels else range(len(body))
    columns = cells.iloc[0, int(labels) :].tolist() if header else range(body.shape[1])
    body = body.set_axis(pd.MultiIndex.from_arrays([body.index, list(names)]))
    for line, name in body.index[-1:]:
        if str(name).lower() in ("total", "totals", "sum", "grand total"):
            raise ValueError(f"line {line} ({name!r}) looks like a sum of the others. Remove it")
    if labels:  # A row without even a label is a gap in the layout, not missing data.
        body = body[(cells.iloc[int(header) :] != "").any(axis=1).to_numpy()]
    return body.set_axis(columns, axis=1)


def _to_numbers(body: pd.DataFrame, separator: str, decimal: str | None) -> pd.DataFrame:
    filled = [
        (line, cell)
        for (line, _), row in zip(body.index, body.to_numpy(), strict=True)
        for cell in row
        if cell.lower() not in _MISSING
    ]
    marked = [(line, cell) for line, cell in filled if "," in cell or "." in cell]
    if decimal is None:
        sure = [cell for _, cell in marked if not _MAYBE_THOUSANDS.fullmatch(cell)]
        if marked and not sure and (separator != "," or "," in marked[0][1]):
            line, cell = marked[0]
            raise ValueError(
                f"in {cell!r} on line {line}, the mark could set off decimals or thousands. "
                "Pass --decimal, or save the numbers without thousands separators"
            )
        decimal = "," if sure and "," in sure[0] else "."
    for line, cell in filled:
        if not _NUMBER.fullmatch(cell) or {",": ".", ".": ","}[decimal] in cell:
            raise ValueError(
                f"{cell!r} on line {line} is not a plain number with the decimal mark {decimal!r}. "
                "Remove units and thousands separators, and leave missing cells empty. If it is a "
                "name, pass --header or --labels"
            )
    numbers = body.map(lambda c: np.nan if c.lower() in _MISSING else float(c.replace(",", ".")))
    return numbers.droplevel(0).astype(float)
