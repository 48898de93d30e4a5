"""Daily returns from a CSV file of prices or returns, as spreadsheets save it.

The file has a header, one column per asset, and perhaps a column of dates. Whatever could be
read in two ways raises `ValueError`, which names the line and the option that settles it.
"""

import codecs
import csv
import io
import re
from collections import Counter
from pathlib import Path

import pandas as pd

DATE_HEADER = re.compile(r"(date|day|time|timestamp|datetime|datum|fecha|data)?", re.IGNORECASE)
DATE_FORMATS = (
    *("%Y-%m-%d", "%Y%m%d", "%d-%m-%Y", "%m-%d-%Y", "%d-%m-%y", "%m-%d-%y"),
    *("%d-%b-%Y", "%d-%b-%y", "%b-%d-%Y", "%d-%B-%Y", "%B-%d-%Y"),
)
# The digits before the decimal mark may be grouped in threes by the other mark.
NUMBER = {
    mark: re.compile(rf"[+-]?([1-9]\d{{0,2}}(\{other}\d{{3}})+|\d*)(\{mark}\d*)?(e[+-]?\d+)?")
    for mark, other in (".,", ",.")
}


def read_returns(path, values=None, decimal=None):
    """A DataFrame of simple returns, oldest day first.

    `values` is 'prices', 'returns' or 'percent', and `decimal` is '.' or ','. Both are
    inferred where the file leaves no doubt.
    """
    cells = _table(_rows(_decode(Path(path).read_bytes())))
    dated = [name for name in cells if _holds_dates(name, cells[name])]
    assets = cells.drop(columns=dated)
    assets = assets[(assets != "").any(axis=1)]  # days without any quote
    if assets.shape[0] < 2 or assets.shape[1] < 1:
        raise ValueError("There must be a header, a column per asset and at least two days.")
    table = _numbers(assets, decimal)
    if dated:
        table = table.loc[_oldest_first(cells.loc[table.index, dated[0]])]
    return _returns(table, values or _kind(table)).reset_index(drop=True)


def _decode(raw):
    if raw.startswith(b"PK\x03\x04"):
        raise ValueError("This is a workbook or an archive. Save the sheet as CSV.")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")


def _rows(text):
    """The cells of each line that has any, by line number, split at the likeliest delimiter."""

    def split(delimiter):
        lines = io.StringIO(text.rstrip("\x1a"), newline=None)
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        return {line: row for line, row in rows if any(row) and row[0][:1] != "#"}

    # Commas come last, since they may be decimal marks.
    for delimiter in "\t;|":
        rows = split(delimiter)
        if sum(len(row) > 1 for row in rows.values()) > len(rows) / 2:
            return rows
    return split(",")


def _table(rows):
    """The cells under the header, without the titles above it and the notes below."""
    width = Counter(sum(map(bool, row)) for row in rows.values()).most_common(1)
    numeric = [
        line for line, row in rows.items() if 2 * sum(map(_is_number, row)) >= width[0][0] - 0.5
    ]
    if not numeric:
        raise ValueError("No line holds numbers. Give a column of prices or returns per asset.")
    above = [line for line in rows if line < numeric[0] and _is_header(rows[line], width[0][0])]
    if not above:
        raise ValueError(f"Line {numeric[0]} has no header above it. Name each column.")
    header = rows[above[-1]]
    body = {
        line: row
        for line, row in rows.items()
        if line > above[-1] and row != header and (line <= numeric[-1] or any(row[1:]))
    }
    for line, row in body.items():
        if any(row[len(header) :]):
            raise ValueError(
                f"Line {line} has more cells than the header. If its commas are decimal marks, "
                "save the file with semicolons between the cells."
            )
    padded = [(row + [""] * len(header))[: len(header)] for row in body.values()]
    cells = pd.DataFrame(padded, index=list(body), columns=header, dtype=object)
    cells = cells.loc[:, (cells != "").any().to_numpy() | (cells.columns != "")]
    names = cells.columns.tolist()
    if len(set(names)) < len(names):
        twice = Counter(names).most_common(1)[0][0]
        raise ValueError(f"Line {above[-1]} names two columns {twice!r}. Rename or drop one.")
    return cells


def _is_header(row, width):
    return sum(map(bool, row)) >= max(1, width - 1)


def _holds_dates(name, column):
    looks_dated = column.str.match(r"\d{1,4}[-/. ]\w{1,9}[-/. ]\d{2,4}|[A-Za-z]+ \d\d?, \d{4}")
    numeric = column.map(_is_number)
    return bool(DATE_HEADER.fullmatch(name)) or (looks_dated & ~numeric).mean() > 0.5


def _oldest_first(dates):
    """The lines in order of date. All readings of the dates that are sorted must agree."""
    days = dates.str.replace(r"[T ]\d\d?:\d\d.*", "", regex=True)
    days = days.str.replace(r"[-/., ]+", "-", regex=True)
    readings = [pd.to_datetime(days, format=form, errors="coerce") for form in DATE_FORMATS]
    readings.append(pd.to_numeric(dates, errors="coerce"))  # serial numbers
    whole = [reading for reading in readings if reading.notna().all()]
    if not whole:
        line = max(readings, key=lambda reading: reading.count()).isna().idxmax()
        raise ValueError(
            f"Line {line}: cannot read {dates[line]!r} as a date like the others. "
            "Write it as 2024-01-31, or drop the line."
        )
    if whole[0].duplicated().any():
        line = whole[0].duplicated().idxmax()
        raise ValueError(f"Line {line} repeats the day {dates[line]}. Keep one line per day.")
    ordered = [day for day in whole if day.is_monotonic_increasing or day.is_monotonic_decreasing]
    orders = {tuple(reading.sort_values().index) for reading in ordered or whole}
    if len(orders) > 1:
        raise ValueError(
            f"Line {dates.index[0]}: {dates.iloc[0]!r} may have the day or the month first. "
            "Write the dates as 2024-01-31."
        )
    return list(orders.pop())


def _number(cell, mark):
    """The cell's value with this decimal mark, or None."""
    text = re.sub(r"[\s'\u2019$€£]", "", cell.lower()).replace("\u2212", "-")
    text = re.sub(r"^\((.*)\)$|^(.*)-$", lambda found: "-" + (found[1] or found[2] or ""), text)
    digits = text.removesuffix("%")
    if not NUMBER[mark].fullmatch(digits) or not re.match(r"[^e]*\d", digits):
        return None
    value = float(digits.replace("," if mark == "." else ".", "").replace(",", "."))
    return value / 100 if text.endswith("%") else value


def _is_number(cell):
    return any(_number(cell, mark) is not None for mark in NUMBER)


def _numbers(cells, decimal):
    readings = [
        cells.map(_number, mark=mark).astype(float) for mark in ([decimal] if decimal else NUMBER)
    ]
    whole = [reading for reading in readings if reading.notna().all(axis=None)]
    if not whole:
        line, name = _first(max(readings, key=lambda reading: reading.count().sum()).isna())
        cell = cells.at[line, name]
        fault = f"{cell!r} is no number like the others" if cell else "the cell is empty"
        raise ValueError(f"Line {line}, column {name!r}: {fault}. Mend it, or drop the line.")
    if not whole[0].equals(whole[-1]):
        line, name = _first(whole[0] != whole[-1])
        raise ValueError(
            f"Line {line}, column {name!r}: the mark in {cells.at[line, name]!r} may be decimal "
            "or may group thousands. Pass --decimal . or --decimal ,"
        )
    return whole[0]


def _first(marked):
    line = marked.any(axis=1).idxmax()
    return line, marked.loc[line].idxmax()


def _kind(table):
    """Whether the numbers are prices or returns."""
    positive = (table > 0).mean()
    if (positive > 0.95).all() and not table.median().between(0.99, 1.01).all():
        return "prices"
    if (positive <= 0.95).any() and (table >= -1).all(axis=None) and table.std().max() < 0.2:
        return "returns"
    line, name = table.abs().max(axis=1).idxmax(), table.abs().max().idxmax()
    raise ValueError(
        f"Line {line}, column {name!r}: {table.at[line, name]:g} may be a price, a return or a "
        "return in percent. Pass --values prices, returns or percent."
    )


def _returns(table, kind):
    if kind != "prices":
        return table / 100 if kind == "percent" else table
    if (table <= 0).any(axis=None):
        line, name = _first(table <= 0)
        raise ValueError(f"Line {line}, column {name!r}: a price must be positive. Mend it.")
    return table.pct_change().iloc[1:]
