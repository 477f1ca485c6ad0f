"""Reads a matrix with missing values from .npy or a spreadsheet's CSV, and says what it assumes."""

import csv
import re
from collections.abc import Sequence
from itertools import zip_longest
from pathlib import Path

import numpy as np
import pandas as pd
from charset_normalizer import from_bytes

_CODE_PAGES = ["cp1250", "cp1251", "cp1253", "cp932", "gbk"]
_MISSING = ["", "nan", "na", "n/a", "#n/a", "null", "none"]
_NUMBER = r"[+-]?(?:(?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d+)?|inf(?:inity)?)"
# A word or a date, but no attempt at a number, as 1'234, $5 or 12 kg would be.
_NAME = rf"(?!(?:{'|'.join(_MISSING)}|{_NUMBER})$)[^\W\d_].*|\d{{4}}-\d\d-\d\d.*"


def read_matrix(
    path: Path,
    header: bool | None = None,
    labels: bool | Sequence[int] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    skip: Sequence[int] = (),
) -> pd.DataFrame:
    """NaN marks a missing cell. None means detect. Columns and skipped lines count from 1."""
    if path.suffix.lower() == ".npy":
        try:
            array = np.asarray(np.load(path))
        except (ValueError, EOFError) as error:
            raise ValueError("it is empty, cut off, or not an array from numpy.save") from error
        if array.ndim != 2 or array.dtype.kind not in "biuf":
            raise ValueError(f"it holds {array.dtype} of shape {array.shape}, not a real matrix")
        frame = pd.DataFrame(array.astype(float))
    else:
        cells, separator = _split(_decode(path.read_bytes(), encoding).replace("−", "-"), skip)
        body, index = _split_names(_find_table(cells, header), header, labels)
        frame = _to_numbers(body, separator, decimal).set_axis(index)
    if np.isinf(frame.to_numpy()).any() or frame.isna().all(axis=None):
        raise ValueError("it holds an infinite value, or no numbers. Leave missing cells empty")
    return frame


def _decode(data: bytes, encoding: str | None) -> str:
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError("it is a workbook. Save it as CSV")
    if not encoding and data.count(0) > len(data) / 20:  # In UTF-16, digits hold a zero byte.
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    if not encoding and data.decode(errors="ignore").encode() != data:
        words = b" ".join(cell for cell in re.split(rb"[,;\t\r\n]", data) if not cell.isascii())
        # Short labels fit many code pages, so cp1252 wins unless it gives "Ìîñêâà" or "£ódŸ".
        odd = re.search(rb"[\xa1-\xff]{3}|[\x81-\x83\x8c-\x90\x9d\xa3\xb3\xb9][^ -@]", words)
        guess = odd and from_bytes(words, cp_isolation=_CODE_PAGES, threshold=1).best()
        encoding = guess.encoding if guess else "cp1252"
        print(f"guessed the encoding {encoding}; if names look wrong, pass --encoding")
    try:
        return re.sub(r"\r\n?", "\n", data.decode(encoding or "utf-8").strip("\ufeff\x1a"))
    except (UnicodeError, LookupError) as error:
        raise ValueError(f"{error}. Pass the right --encoding") from error


def _split(text: str, skip: Sequence[int]) -> tuple[pd.DataFrame, str]:
    """Cells by line number, and the separator. pandas' parser would hide which rows are short."""
    cell = r'[ "]*[-+.,]?\d[-+\d.,e]*?[ "]*'
    hits = {s: re.findall(f"(?im)^{cell}[{s}]|(?<=[{s}]){cell}(?=[{s}]|$)", text) for s in ",\t;|"}
    likeliest = max(hits, key=lambda s: len(hits[s]) / (2.5 if s == "," else 1))  # Decimal commas.
    separator = text[4] if re.match("sep=.\n", text) else likeliest
    # Outside quotes, drop Excel's marker, comments, and spaces after a closing quote.
    text = re.sub(r'(?m)\Asep=.$|^# .*|("[^"]*")(?: +(?=[\t;|,]|$))?', r"\1", text)
    lines, rows, line = text.splitlines(keepends=True), {}, 1
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    try:
        for row in reader:
            rows[line] = [] if line in skip else [cell.strip() for cell in row]
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"a quote from line {line} on is not closed properly: {error}") from error
    return pd.DataFrame(zip_longest(*rows.values()), columns=list(rows), dtype=object).T, separator


def _matches(cells: pd.DataFrame, pattern: str) -> pd.DataFrame:
    return cells.map(re.compile(pattern, re.IGNORECASE | re.DOTALL).fullmatch).notna()


def _counts_up(cells: pd.Series) -> bool:
    return len(cells) > 2 and all(map(str.isdecimal, cells)) and all(np.diff(cells.map(int)) == 1)


def _find_table(cells: pd.DataFrame, header: bool | None) -> pd.DataFrame:
    """Drops titles, notes and padding. What could be a damaged row stays, to be refused."""
    widths, cells = cells.count(axis=1), cells.fillna("")
    filled, names = (cells != "").sum(axis=1), _matches(cells, _NAME)
    if not (numeric := _matches(cells, _NUMBER).any(axis=1) & (widths > 1)).any():
        raise ValueError("it is empty, or has no numbers between commas, semicolons or tabs")
    fits = widths == (width := widths[numeric].mode().max())
    first, last = cells.index[numeric & fits][[0, -1]]
    heads = filled[fits & (filled > (width > 2)) & names.loc[:, 1:].any(axis=1)].loc[: first - 1]
    top = heads.idxmax() if len(heads) else 0  # The fullest row of words is the header.
    years = not top and (header or _counts_up(cells.loc[first, 1:]))  # Or else numbers may be.
    label = cells.where(names, "").loc[first:last].map(str.split).map(len).max(axis=None)
    for n in cells.index[(filled > 0) & ((cells.index < first) | (cells.index > last))]:
        text = " ".join(filter(None, cells.loc[n]))
        words = re.match(_NAME, text.lower().lstrip("*( ")) and not re.search(r"\d[\s,;|]+\d", text)
        wordy = len(text.split()) > label + (2 if label and fits[n] else 0) or (years and n < first)
        apart = n < top or ": " in text or not filled.loc[min(n, last) : max(n, first)].all()
        note = n < top or (not numeric[n] and (": " in text or (words and (apart or wordy))))
        if note and (filled[n] <= (2 if n < top else 1) or (apart and not fits[n])):
            print(f"skipped line {n} as a title or note: {text!r}")
            filled[n] = 0
    for n in cells.index[(filled > 0) & ~fits]:
        raise ValueError(f"line {n} has {widths[n]} cells, not {width}. Fix or --skip it")
    rows, columns = cells.index[filled > 0], cells.columns[(cells[filled > 0] != "").any()]
    return cells[fits].loc[rows[0] : rows[-1], columns[0] : columns[-1]]


def _split_names(
    cells: pd.DataFrame, header: bool | None, labels: bool | Sequence[int] | None
) -> tuple[pd.DataFrame, pd.Index]:
    """The cells that should be numbers, under their header, and the labels of their rows."""
    names, numbers, left = _matches(cells, _NAME), _matches(cells, _NUMBER), cells.columns[0]
    # One number makes a column data, so a typo in it is refused later on.
    text = names.iloc[1:].any() & ~numbers.iloc[1:].any()
    text &= (names.mean() > 0.5) | ((cells.columns == left) & ~numbers.iloc[0])
    if isinstance(labels, Sequence):
        text[:], labels = (cells.columns + 1).isin(labels), left + 1 in labels
    above = ~text if text.any() else cells.columns != left
    top, side, blank = cells.iloc[0][above], cells.iloc[1:, 0], cells.iloc[0, 0] == ""
    named = names.iloc[0][above].any() and not numbers.iloc[0][above].any()
    if blank and (named or _counts_up(top)) and (text[left] or _counts_up(side)):
        named = text[left] = True  # As pandas writes a frame.
    edges = ("row", "header", header, named, top), ("column", "labels", labels, text[left], side)
    for what, flag, choice, found, part in edges:
        if choice is None and not found and (_counts_up(part) or blank and (named or text[left])):
            hint = f"could be names or data. Pass --{flag} or --no-{flag}"
            raise ValueError(f"its first {what} ({', '.join(part.iloc[:3])}, ...) {hint}")
    text[left] = text[left] if labels is None else labels
    header = named if header is None else header
    columns = cells.iloc[0][~text].tolist() if header else range((~text).sum())
    body, index = cells.iloc[int(header) :], pd.RangeIndex(len(cells) - header)
    if text.any():
        print(f"took column {', '.join(map(str, text.index[text] + 1))} for labels")
        body = body[(body != "").any(axis=1)]  # A row without even a label is a gap in the layout.
        index = body.set_index(list(text.index[text])).index.set_names([None] * text.sum())
    if _matches(body.tail(1).loc[:, text], "(grand )?totals?|sum").any(axis=None):
        raise ValueError(f"line {body.index[-1]} looks like a sum of the others. Fix or --skip it")
    return body.loc[:, ~text].set_axis(columns, axis=1), index


def _to_numbers(body: pd.DataFrame, separator: str, decimal: str | None) -> pd.DataFrame:
    given = ~_matches(body, "|".join(_MISSING)).to_numpy(bool)
    cells = list(zip(body.index[given.nonzero()[0]], body.to_numpy()[given], strict=True))
    marked = [(line, cell) for line, cell in cells if "." in cell or "," in cell]
    sure = [cell for _, cell in marked if not re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", cell)]
    if not decimal and marked and not sure and (separator != "," or "," in marked[0][1]):
        raise ValueError("{1!r} on line {0} could be thousands. Pass --decimal".format(*marked[0]))
    decimal = decimal or ("," if sure and "," in sure[0] else ".")
    for line, cell in cells:
        if not re.fullmatch(_NUMBER.replace(".,", decimal), cell, re.IGNORECASE):
            hint = "Fix it, or if it is no data, pass --header, --labels, --label-columns or --skip"
            raise ValueError(f"{cell!r} on line {line} is not a number like 1234{decimal}5. {hint}")
    return body.where(given, "nan").map(lambda cell: float(cell.replace(",", "."))).astype(float)
