"""Reads a matrix with missing values from .npy or CSV, and prints what it assumes."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path

import chardet
import numpy as np
import pandas as pd

_ENCODINGS = "utf-8 utf-8-sig utf-16 utf-16-le utf-16-be cp1250 cp1251 cp1252 cp1253 cp932 gb18030"
_MISSING = "nan|na|#?n/a|null|none"
_NUMBER = r"[+-]?((\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|inf)"
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_DATE = (
    r"(\d+-\d\d?-\d\d?|\d+/\d\d?/\d\d?|\d\d?:\d\d).*|\d\d?\.\d\d?\.(\d\d|\d{4})( .*)?"
    rf"|\d{{4}}(\.\d\d?\.\d\d?|[-/]\d\d|[- ]?[QW]\d\d?)|\d+\.?[-/ ]?{_MONTH}.*"
)
_NAME = rf"(?!({_MISSING}|inf)$)[^\W\d].*|{_DATE}"  # A word or date, not $5 or 12 kg.
_KEY = r"(.*[ _-])?(date|datetime|timestamp|time|day|week|month|quarter|year|id)"
_GROUPED = r"[+-]?[1-9]\d{0,2}([%s]\d{3})+([%s]\d+)?"  # By its mark, and the decimal one.
_SPACES = " '’\u00a0\u202f"  # These only ever separate thousands.
_ANY_NUMBER = f"{_NUMBER}|{_GROUPED % (f'.,{_SPACES}', '.,')}"


def read_matrix(
    path: Path,
    header: bool | None = None,
    labels: bool | Sequence[int] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    skip: Sequence[int] = (),
) -> pd.DataFrame:
    """NaN marks a missing cell. None means detect. Columns and lines count from 1."""
    if path.suffix.lower() == ".npy":
        try:
            array = np.asarray(np.load(path))
        except (ValueError, EOFError) as error:
            raise ValueError("it is empty, cut off, or not from numpy.save") from error
        if array.ndim != 2 or array.dtype.kind not in "biuf":
            raise ValueError("it is not a matrix of real numbers")
        frame = pd.DataFrame(array.astype(float))
    else:
        cells, separator = _split(_decode(path.read_bytes(), encoding))
        body, index = _split_names(_find_table(cells.drop(skip, errors="ignore")), header, labels)
        frame = _to_numbers(body, separator, decimal).set_axis(index)
    if np.isinf(frame.to_numpy()).any() or frame.isna().all(axis=None):
        raise ValueError("it holds an infinite value, or no numbers")
    return frame


def _decode(data: bytes, encoding: str | None) -> str:
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf")):
        raise ValueError("it is a workbook. Save it as CSV")
    encoding = encoding or chardet.detect(data, include_encodings=_ENCODINGS.split())["encoding"]
    print(f"read as {encoding}; if names look wrong, pass --encoding")
    try:
        return data.decode(encoding).strip("\ufeff\x1a").replace("−", "-")
    except (UnicodeError, LookupError, TypeError) as error:
        raise ValueError(f"{error}. Pass --encoding") from error


def _split(text: str) -> tuple[pd.DataFrame, str]:
    """Cells by line number, and the separator. read_csv would hide short rows."""
    bare = re.sub('"[^"]*"', "0", text)
    hits = {mark: len(re.findall(rf"\d *[{mark}]|[{mark}] *\d", bare)) for mark in "\t;|,"}
    separator = max(hits, key=lambda mark: hits[mark] / (3 if mark == "," else 1))  # As in 1,5;2.
    lines = [f"{line}\n" for line in text.splitlines()]
    if not any(hits.values()):  # As numpy.savetxt writes, with its header behind a #.
        separator, lines = " ", [f"{line.strip().removeprefix('#').strip()}\n" for line in lines]
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    rows, line = {}, 1
    try:
        for row in reader:
            rows[line] = dict(enumerate(map(str.strip, row), 1))
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"a quote from line {line} on is broken") from error
    return pd.DataFrame(list(rows.values()), index=list(rows), dtype=object), separator


def _matches(cells: pd.DataFrame, pattern: str) -> pd.DataFrame:
    return cells.map(re.compile(pattern, re.I | re.S).fullmatch).notna()


def _find_table(cells: pd.DataFrame) -> pd.DataFrame:
    widths, cells = cells.count(axis=1), cells.fillna("")
    filled = cells != ""
    values = _matches(cells, f"{_ANY_NUMBER}|{_MISSING}").sum(axis=1)
    width = widths[values > 0].mode().max()
    if not width > 1:
        raise ValueError("it is empty, or has no numbers between separators")
    fits = widths == width
    no_title = values > _matches(cells, r"(19|20)\d\d").any(axis=1)  # Titles may hold a year.
    first, last = cells.index[no_title | (fits & (values > 0))][[0, -1]]
    headers = filled.loc[fits & (values == 0) & ~no_title.cummax(), 2:].sum(axis=1)
    if 2 * headers.max() >= filled[values > 0].any().sum():
        first = headers.idxmax()
    blank = ~filled.any(axis=1)
    notes = (cells.index > last) & (blank | _matches(cells, ".*: .*").any(axis=1))
    outside = (cells.index < first) | notes.cummax()
    for line in cells.index[~blank]:
        if outside[line]:
            print(f"skipped line {line}: {' '.join(cells.loc[line]).strip()!r}")
        elif not fits[line]:
            raise ValueError(f"line {line} has {widths[line]} cells, not {width}. Fix or --skip it")
        elif line > last:
            print(f"kept line {line}, which has no numbers; if it is a note, --skip it")
    used = cells.columns[filled[~outside].any()]
    return cells.loc[fits & ~outside, used[0] : used[-1]]


def _counts_up(cells: pd.Series) -> bool:
    return len(cells) > 2 and all(np.diff(pd.to_numeric(cells, errors="coerce")) == 1)


def _split_names(
    cells: pd.DataFrame, header: bool | None, labels: bool | Sequence[int] | None
) -> tuple[pd.DataFrame, pd.Index]:
    names, numbers = _matches(cells, _NAME), _matches(cells, _ANY_NUMBER)
    is_label = names.iloc[1:].any() & ~numbers.iloc[1:].any()
    is_label &= ~numbers.iloc[0] | (names.sum() > 1)  # One word below a number is a typo.
    top = cells.iloc[0][~is_label]
    named = names.iloc[0][~is_label].any() and not numbers.iloc[0][~is_label].any()
    numbered = _counts_up(cells.iloc[1:, 0])
    if cells.iloc[0, 0] == "" and (named or numbered or is_label.iloc[0]):  # As pandas writes.
        named = is_label.iloc[0] = True
    if header is None and not named and (_counts_up(top) or _counts_up(top.iloc[1:])):
        raise ValueError("its first row counts up. Pass --header or --no-header")
    if isinstance(labels, Sequence):
        is_label[:] = cells.columns.isin(labels)
    elif labels is not None:
        is_label.iloc[0] = labels
    elif numbered and not is_label.iloc[0]:
        raise ValueError("its first column counts up. Pass --labels or --no-labels")
    header = named if header is None else header
    if labels is None:
        _refuse_keys(cells.loc[:, ~is_label], header)
    keys = list(cells.columns[is_label])
    print(f"header: {f'line {cells.index[0]}' if header else 'none'}; label columns: {keys}")
    columns = list(cells.iloc[0][~is_label]) if header else range(sum(~is_label))
    body = cells.iloc[int(header) :]
    index = pd.RangeIndex(len(body))
    if keys:
        body = body[(body != "").any(axis=1)]
        index = body.set_index(keys).index.set_names([None] * len(keys))
    if _matches(body[keys].tail(1), "(grand )?totals?|sum").any(axis=None):
        raise ValueError(f"line {body.index[-1]} looks like a sum. Remove or --skip it")
    return body.drop(columns=keys).set_axis(columns, axis=1), index


def _refuse_keys(cells: pd.DataFrame, header: bool) -> None:
    """Dates can be plain numbers, as a spreadsheet keeps them, and would dwarf the data."""
    for place, column in cells.items():
        values = pd.to_numeric(column.iloc[int(header) :], errors="coerce")
        is_serial = (
            place == 1 and len(values) > 3 and (values > 9999).all() and (values % 1 == 0).all()
        )
        is_serial = (
            is_serial and values.is_monotonic_increasing and values.max() < 1.5 * values.min()
        )
        if is_serial or (header and re.fullmatch(_KEY, column.iloc[0], re.I)):
            raise ValueError(
                f"column {place}, which begins with {column.iloc[0]!r}, looks like dates or ids. "
                f"Name all columns of labels, as in --label-columns {place}, or pass --no-labels"
            )


def _to_numbers(body: pd.DataFrame, separator: str, decimal: str | None) -> pd.DataFrame:
    body = body.mask(_matches(body, f"|{_MISSING}").to_numpy(), "nan")
    cells = [(line, cell) for line, *row in body.itertuples() for cell in row]
    marks = filter(None, (_decimal_mark(cell) for _, cell in cells))
    # Between commas, a point is a decimal one. A quoted comma could be either.
    has_commas = any("," in cell for _, cell in cells)
    mark = decimal or next(marks, "." if separator in ", " and not has_commas else None)
    thousands = {".": ",", ",": ".", None: ""}[mark] + _SPACES
    grouped = _GROUPED % (thousands, mark or ".")
    number = re.compile(f"{_NUMBER.replace('.,', mark or '.')}|{grouped}", re.I)
    for line, cell in cells:
        if not mark and ("." in cell or "," in cell):
            found, other = (",", ".") if "," in cell else (".", ",")
            raise ValueError(
                f"{cell!r} on line {line} could be thousands. If so, pass --decimal {other} and "
                f"otherwise --decimal {found}"
            )
        if cell != "nan" and not number.fullmatch(cell):
            hint = "Fix it, or pass --header, --label-columns, --decimal or --skip"
            raise ValueError(f"{cell!r} on line {line} is not a number. {hint}")
    if separated := [cell for _, cell in cells if not set(cell).isdisjoint(thousands)]:
        print(f"read {separated[0]!r} as thousands")
    plain = str.maketrans(mark or ".", ".", thousands)
    return body.map(lambda cell: float(cell.translate(plain))).astype(float)


def _decimal_mark(cell: str) -> str | None:
    """What a cell shows for sure. 1,234 shows nothing, and 1,234,567 shows a point."""
    marks = re.findall("[.,]", cell)
    if not marks or re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", cell):
        return None
    return {",": ".", ".": ","}[marks[-1]] if marks.count(marks[-1]) > 1 else marks[-1]
