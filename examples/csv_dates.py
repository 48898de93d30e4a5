"""Which column of a table holds its dates, and which order they are in.

This is a part of the reader in returns_csv.py, and prints nothing.
"""

import re

import pandas as pd
from csv_cells import is_date, is_number

DATE_NAME = re.compile(
    r"date|datum|fecha|year|month|week|quarter|period|stamp|yyyy|caldt|^(days?|data|time|dt)$",
    re.IGNORECASE,
)
ALSO_TICKERS = ("day", "data", "time", "dt")
WEEKDAY = r"(?i)\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*\b"
CLOCK = r"[T ]\d\d?:\d\d.*"
DATE_FORMATS = (
    *("%Y-%m-%d", "%d-%m-%Y", "%m-%d-%Y", "%d-%m-%y", "%m-%d-%y", "%y-%m-%d"),
    *("%d-%b-%Y", "%d-%b-%y", "%b-%d-%Y", "%Y-%b-%d", "%d%b%Y"),
    *("%Y-%m", "%m-%Y", "%b-%Y", "%b-%y", "%Y-%b", "%YM%m", "%YQ%m", "%Y-Q%m"),
    *("%Y%m%d", "%Y%m", "%d%m%Y", "%m%d%Y"),
)
# From 1900 to 2099 as years, as yyyymm or yyyymmdd, and since 1954 as a spreadsheet's days.
DATE_NUMBER = r"(19|20)\d\d(0[1-9]|1[012])?([0-3]\d)?|[2-6]\d{4}"


def date_columns(cells):
    """The columns that tell the date or a part of it, the best first."""
    written = [name for name in cells if cells[name].map(is_date).mean() > 0.5]
    named = [name for name in cells if DATE_NAME.search(name) and is_whole(cells[name])]
    # DAY and DATA hold dates only if no other column does, and if they are in order.
    sure = [name for name in named if name.lower() not in ALSO_TICKERS]
    sure.sort(key=lambda name: -cells[name].nunique())
    if "month" in map(str.lower, sure):
        sure += [name for name in named if name.lower() == "day"]
    return written + sure or [name for name in named if _is_sorted(cells[name].astype(float))]


def refuse_hidden_dates(cells):
    """Where no dates were found, no column may look as if it held them."""
    for name, column in cells.items():
        numeric = is_whole(column) and column.str.fullmatch(DATE_NUMBER).all()
        is_text = (column != "").all() and not column.map(is_number).any()
        in_order = (numeric or DATE_NAME.search(name)) and _is_sorted(_plain_numbers(column))
        if is_text or in_order or name.lower() == "date":
            raise ValueError(
                f"Column {name!r}, with {column.iloc[0]!r}, may hold the dates. If so, pass "
                f"--date {name!r}. If the lines are oldest first, --date none will do."
            )


def date_texts(cells, dated):
    """The first of the columns `dated`, or 2024-1-31 where each part has a column of its own."""
    names = {name.lower(): name for name in dated if is_whole(cells[name])}
    for parts in (("year", "month", "day"), ("year", "month"), ("year", "quarter")):
        if dated[0].lower() in parts and all(part in names for part in parts):
            return cells[[names[part] for part in parts]].agg("-".join, axis=1)
    return cells[dated[0]]


def read_dates(column, form=None):
    """Something to sort each line by. All readings of the dates that are in order must agree."""
    texts = column.drop_duplicates()
    if form:
        readings = [pd.to_datetime(texts, format=form, errors="coerce", utc=True)]
    else:
        readings = _readings(texts)
    whole = [reading for reading in readings if reading.notna().all()]
    if not whole:
        line = max(readings, key=pd.Series.count).isna().idxmax()
        raise ValueError(
            f"Line {line}: cannot read {texts[line]!r} as a date like the others. Fix or drop "
            "the line, or pass --date-format, such as %d/%m/%Y."
        )
    likely = [reading for reading in whole if _is_sorted(reading)] or whole
    if len({tuple(reading.rank()) for reading in likely}) > 1:
        raise ValueError(
            f"Line {texts.index[0]}: in dates like {texts.iloc[0]!r} the day, the month or the "
            "year may come first. Pass --date-format, such as %d/%m/%Y."
        )
    return column.map(dict(zip(texts, likely[0], strict=True)))


def _readings(texts):
    """The dates as each format reads them, with a missing value wherever it does not fit."""
    days = texts.str.replace(WEEKDAY, "", regex=True).str.replace(CLOCK, "", regex=True)
    days = days.str.replace(r"([A-Za-z]{3})[A-Za-z]+", r"\1", regex=True)  # January is Jan
    days = days.str.replace(r"[-/.,() ]+", "-", regex=True).str.strip("-")
    serial = _plain_numbers(texts)
    # Unless they are in order, six to eight digits may have the day or the month first.
    if serial.notna().all() and (_is_sorted(serial) or not serial.between(1e5, 1e8).any()):
        return [serial]
    return [pd.to_datetime(days, format=form, errors="coerce") for form in DATE_FORMATS]


def is_whole(column):
    """Whether every cell is a whole number without a sign."""
    return column.str.fullmatch(r"\d+(\.0)?").all()


def _plain_numbers(column):
    return pd.to_numeric(column, errors="coerce")


def _is_sorted(values):
    return values.is_monotonic_increasing or values.is_monotonic_decreasing
