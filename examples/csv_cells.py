"""The table in a CSV file as spreadsheets save it: its cells as text, and the numbers in them.

This is a part of the reader in returns_csv.py, and prints nothing.
"""

import codecs
import csv
import functools
import io
import logging
import re
import unicodedata

import pandas as pd

MISSING = re.compile(r"|nan|#?n/?a|null|none|[-.]", re.IGNORECASE)
SUMMARY = re.compile(r"(total|sum|average|mean)\b", re.IGNORECASE)
# The digits before the decimal mark may be grouped in threes by the other mark.
NUMBER = {
    mark: re.compile(rf"[+-]?([1-9]\d{{0,2}}(\{other}\d{{3}})+|\d*)(\{mark}\d*)?(e[+-]?\d+)?")
    for mark, other in (".,", ",.")
}
FRACTION = re.compile(r"-?\d+[.,]\d+%?")
MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
DATE = re.compile(
    rf"\d[-/.]\d+[-/.]\d|\d([-/mq]|-q)\d|\d[-/. ]*{MONTH}|\b{MONTH}[-/. ]+\d", re.IGNORECASE
)


def read_cells(raw, header=None):
    """A DataFrame of text by line number, without the titles above it and the notes below."""
    rows = _rows(unicodedata.normalize("NFKC", _decode(raw)))
    data = _data_lines(rows, after=header or 0)
    names = _names(rows, data[0], header)
    body = {}
    for line, row in rows.items():
        if line < data[0] or row[: len(names)] == names:
            continue
        is_note = line > data[-1] and not any(map(is_number, row))
        is_summary = any(map(SUMMARY.match, row)) and not any(map(is_date, row))
        if is_note or (is_summary and line >= data[-1]):
            logging.warning("Line %d is taken for a note or a total, and is left out.", line)
        elif any(row[len(names) :]):
            raise ValueError(
                f"Line {line} has more cells than the header. Name each column, or give the "
                "header's line with --header. Decimal commas need semicolons between the cells."
            )
        else:
            cells = (row + [""] * len(names))[: len(names)]
            body[line] = ["" if MISSING.fullmatch(cell) else cell for cell in cells]
    names = [name or f"Unnamed: {at}" for at, name in enumerate(names)]
    for name in names:
        if names.count(name) > 1:
            raise ValueError(f"Two columns are named {name!r}. Rename one, or pass --header LINE.")
    return pd.DataFrame(list(body.values()), list(body), names, dtype=object)


def _decode(raw):
    """The text of a file in UTF-16, UTF-8 or the Western encoding of Windows."""
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError("This is a workbook or an archive. Save the sheet as CSV.")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")


def _rows(text):
    """The cells of each line that has any, by line number, split at the likeliest delimiter."""
    for delimiter in "\t;|,":  # commas come last, since they may be decimal marks
        lines = io.StringIO(text.rstrip("\x1a"), newline=None)
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        split = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        rows = {line: row for line, row in split if any(row) and row[0][:2] != "# "}
        if sum(len(row) > 1 for row in rows.values()) > len(rows) / 2:
            break
    return rows


def _data_lines(rows, after):
    """The lines with an entry in the column of written dates, or else those with numbers."""
    lines = [line for line, row in rows.items() if line > after and any(map(is_number, row))]
    cells = pd.DataFrame([dict(enumerate(row)) for row in rows.values()], list(rows), dtype=object)
    cells = cells[cells.index > after].fillna("")
    for _, is_dated in cells.map(is_date).items():
        if is_dated[lines].mean() > 0.5:
            return cells.index[is_dated & ((cells != "").sum(axis=1) > 1)].tolist()
    # Up to the first full line, a word in a column of numbers marks a title or a header.
    numeric = cells.loc[:, cells.loc[lines].map(is_number).mean() > 0.5]
    for line, row in rows.items():
        if line in lines:
            if all(is_number(cell) or MISSING.fullmatch(cell) for cell in numeric.loc[line]):
                break
            lines.remove(line)
        if sum(map(bool, row)) >= numeric.shape[1]:
            break
    if not lines:
        raise ValueError("No line holds numbers. Give a column of prices or returns per asset.")
    return lines


def _names(rows, first, header):
    """The fullest line above the data, or that and its peers joined, as in 'Close AAPL'."""
    above = [row for line, row in rows.items() if line < first and header in (None, line)]
    names = max(reversed(above), key=lambda row: len(set(row) - {""}), default=[])
    if not header and 0 < names.count("") + len(set(names) - {""}) < len(names):
        peers = [row for row in above if len(row) == len(names) and all(row[1:])]
        if len(peers) > 1:
            names = [" ".join(parts).strip() for parts in zip(*peers, strict=True)]
    if not names or (not header and any(map(FRACTION.fullmatch, above[-1]))):
        raise ValueError(
            f"Line {first} has no names above it, or follows values that lack a date. Name each "
            "column; if the names are numbers, give their line with --header."
        )
    return names


@functools.cache
def _number(cell, mark):
    """The cell's value with this decimal mark, or None."""
    text = re.sub(r"[\s'\u2019$€£¥]", "", cell.lower()).replace("\u2212", "-")
    # Accountants write -5 as (5) or as 5-.
    text = re.sub(r"^\((.*)\)$|^(.*)-$", lambda found: "-" + (found[1] or found[2] or ""), text)
    digits = text.removesuffix("%")
    if not NUMBER[mark].fullmatch(digits) or not re.match(r"[^e]*\d", digits):
        return None
    grouping_mark = "," if mark == "." else "."
    value = float(digits.replace(grouping_mark, "").replace(",", "."))
    return value / 100 if text.endswith("%") else value


def is_number(cell):
    """Whether the cell is a number with either decimal mark, and no date."""
    return any(_number(cell, mark) is not None for mark in NUMBER) and not is_date(cell)


@functools.cache
def is_date(cell):
    """Whether the cell looks like a date that is written as text."""
    is_spaced = re.fullmatch(r"\d{1,2} \d{1,2} \d{4}|\d{4} \d{1,2} \d{1,2}", cell)
    return bool(is_spaced or (DATE.search(cell) and all(_number(cell, m) is None for m in NUMBER)))


def numbers(cells, decimal=None):
    """The cells as floats, with one decimal mark throughout. Empty cells are NaN."""
    readings = [cells.map(_number, mark=mark).astype(float) for mark in decimal or NUMBER]
    faults = [reading.isna() & (cells != "") for reading in readings]
    whole = [r for r, bad in zip(readings, faults, strict=True) if not bad.any(axis=None)]
    if not whole:
        raise fault(
            cells,
            min(faults, key=lambda bad: bad.sum().sum()),
            "is no number like the others. Fix it, or choose the assets with --columns.",
        )
    if not whole[0].equals(whole[-1]):
        raise fault(
            cells,
            whole[0].fillna(0) != whole[-1].fillna(0),
            "has a mark that may be decimal or may group thousands. Pass --decimal . or ,",
        )
    return whole[0]


def fault(cells, marked, text):
    """An error about the first marked cell."""
    line = marked.any(axis=1).idxmax()
    name = marked.loc[line].idxmax()
    return ValueError(f"Line {line}, column {name!r}: {cells.at[line, name]!r} {text}")
