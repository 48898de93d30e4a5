"""Returns from a CSV file of prices or returns, with a column per asset or a line per quote."""

import csv
import logging
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd
from charset_normalizer import from_path

OPTIONS = {
    "--values": {"choices": ["prices", "returns", "percent"], "help": "what the numbers are"},
    "--decimal": {"choices": [".", ","], "metavar": "MARK", "help": "a point or a comma"},
    "--header": {"type": int, "metavar": "LINE", "help": "the line that names the columns"},
    "--date": {"metavar": "NAME", "help": "the column of dates, or 'none' if oldest is first"},
    "--date-format": {"metavar": "FORMAT", "help": "such as %%d/%%m/%%Y"},
    "--columns": {"nargs": "+", "metavar": "NAME", "help": "the columns of prices or returns"},
    "--drop-gaps": {"action": "store_true", "help": "leave out days on which a value is missing"},
}
NUMBER = (
    r"[-+$€£]*[.,]?\d[\d ']*([.,][\d ]*|(,\d{3})+\.?\d*|(\.\d{3})+,?\d*)?([eE][-+]?\d+)? ?[%€]?"
)
SAMPLE = 100  # lines that show the separator: enough to outweigh a title
MONTHS = 12  # only a later day than this tells the day from the month
LARGEST_DEVIATION = 0.05  # of a stock's daily returns; a calm asset's vary more in percent
LARGEST_MOVE = 0.2  # prices seldom move by more; volumes and positive returns do
NEAR_ONE = 0.99, 1.01  # where one plus a daily return lies


def read_returns(
    path: str, values: str | None = None, decimal: str | None = None, **options: Any
) -> pd.DataFrame:
    """Simple returns, oldest first. A file with two readings raises a `ValueError`."""
    cells = _cells(path, options.get("header"))
    date, columns = options.get("date"), options.get("columns")
    if unknown := {date, *(columns or [])} - {*cells, None, "none"}:
        raise ValueError(f"No column is named {unknown.pop()!r}. The columns are {list(cells)}.")
    is_text = (_numbers(cells, ".").isna() & _numbers(cells, ",").isna()).all()
    labels = [name for name in cells if is_text[name] or re.fullmatch("(?i)ticker|symbol", name)]
    dated = [name for name in cells if re.search(r"(?i)dates?\b", name)]
    dated += [name for name in labels if cells[name].str.contains(r"\d").any()]
    dated += [name for name in cells if name.startswith("Unnamed")]
    if not (date := date or next(iter(dated), None)):
        logging.warning("There are no dates, so the first line is taken to be the oldest.")
    days = _days(cells[date], options.get("date_format")) if date in cells else cells.index
    assets = [name for name in cells if name not in (*labels, *dated, date)]
    closes = sorted((name for name in assets if re.fullmatch("(?i)(adj.*)?close", name)), key=len)
    quotes = cells[columns or closes[-1:] or assets]
    if unused := [name for name in cells if name not in (*quotes, date)]:
        logging.warning("These columns are not read as quotes (see --columns): %s", unused)
    table = _quotes(quotes, decimal, bool(columns)).set_axis(days)
    if days.has_duplicates:
        tickers = cells[next((name for name in labels if name != date), date)]
        repeats = pd.MultiIndex.from_arrays([days, tickers]).duplicated()
        _refuse(cells[date], repeats, "repeats a date. Keep a line per day, or per day and ticker.")
        if table.shape[1] != 1:
            raise ValueError(f"A list takes one of {list(table)} as its quotes. Pass --columns.")
        table = table.squeeze().set_axis([days, tickers]).unstack()[tickers.unique()]
    table = table.sort_index().dropna(how="all")
    if table.isna().any(axis=None) and not options.get("drop_gaps"):
        day, name = table.isna().stack().idxmax()
        line = cells.index[days == day][0]
        raise ValueError(f"The day on line {line} lacks {name!r}. Fill it in, or pass --drop-gaps.")
    if len(table := table.dropna()) < 2:
        raise ValueError("There must be a header, a column of numbers and at least two days.")
    in_percent = quotes.map(lambda cell: cell.endswith("%") or not cell).all(axis=None)
    values = "returns" if in_percent else values or _kind(table)
    if values == "prices":
        _refuse(quotes, _quotes(quotes, decimal, True) <= 0, "is no positive price. See --values.")
        table = table.pct_change().iloc[1:]
    return (table / 100 if values == "percent" else table).reset_index(drop=True)


def _cells(path: str, header: int | None) -> pd.DataFrame:
    """The text of each cell by line number, below the first line that names each full column."""
    text = from_path(path, cp_isolation=["utf_8", "utf_16", "cp1252"], threshold=1).best()
    lines = str(text or "").replace("\u2212", "-").splitlines()[(skipped := (header or 1) - 1) :]
    dialect = csv.Sniffer().sniff("\n".join([*filter(str.strip, lines)][:SAMPLE]), ",;\t|")
    rows = csv.reader(lines, delimiter=dialect.delimiter, skipinitialspace=True)
    cells = pd.DataFrame(dict(enumerate(map(str.strip, row))) for row in rows).fillna("")
    filled = (cells := cells.set_axis(cells.index + skipped + 1)) != ""
    top = header or filled.loc[:, filled.mean() > 0.5].iloc[:, 1:].all(axis=1).idxmax()
    names = cells.loc[top, filled.loc[top:].any()]
    is_data = names.str.fullmatch(r"-?\d+[.,]\d+%?").any() or not any(map(str.isalpha, names.sum()))
    if not names.is_unique or (names.iloc[1:] == "").any() or (is_data and not header):
        raise ValueError(f"Line {top} must give each column a name of its own. See --header.")
    cells = cells.loc[top + 1 :, names.index].replace(r"(?i)^(nan|#?n/?a|null|-)$", "", regex=True)
    return cells[(cells != "").any(axis=1)].set_axis(list(names.replace("", "Unnamed")), axis=1)


def _numbers(cells: pd.DataFrame, mark: str) -> pd.DataFrame:
    """The cells as floats with this decimal mark, or NaN. The other mark may group thousands."""
    other = "," if mark == "." else r"\."
    form = rf"[+-]?([1-9]\d{{0,2}}({other}\d{{3}})+|\d*)(\{mark}\d*)?([eE][+-]?\d+)?%?"
    bare = cells.replace(r"[\s'$€£]", "", regex=True)
    valid = bare.where(bare.map(re.compile(form).fullmatch).notna(), "")
    digits = valid.replace(f"{other}|%", "", regex=True).replace(",", ".", regex=True)
    return digits.apply(pd.to_numeric, errors="coerce") / (1 + 99 * valid.map(lambda c: "%" in c))


def _quotes(cells: pd.DataFrame, decimal: str | None, is_chosen: bool) -> pd.DataFrame:
    """The numbers, with the one decimal mark that fits them all."""
    readings = [_numbers(cells, mark) for mark in decimal or ".,"]
    table = max(readings, key=lambda reading: reading.count().sum())
    _refuse(cells, table.isna() & (cells != ""), "is no number like the others. See --columns.")
    if readings[-1].isna().equals(table.isna()):
        _refuse(cells, (table - readings[-1]).abs() > 0, "may have thousands. Pass --decimal.")
    # Volumes, years, line numbers and a spreadsheet's dates are whole numbers.
    whole, steps = (table.fillna(0) % 1 == 0).all(), table.diff().iloc[1:]
    odd = whole & ((not whole.all()) | (steps > 0).all() | (steps < 0).all())
    odd |= table.columns.str.contains(r"(?i)\w\W(?:open|high|low)$")
    _refuse(cells, table.notna() & odd & (not is_chosen), "may be no asset. Pass --columns.")
    return table


def _days(texts: pd.Series, form: str | None) -> pd.Index:
    """The dates. Descending, they start with a late day, from which pandas infers the format."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandas warns of the doubts that are settled below
        days = pd.to_datetime(
            texts.sort_values(ascending=False), format=form, errors="coerce", utc=True
        )
    days = days.sort_index().where(texts.str.contains(r"\d"))  # pandas reads 'today' too
    _refuse(texts, days.isna(), "is no date like the others. See --date-format and --date.")
    steps = days.drop_duplicates().diff().dropna() > pd.Timedelta(0)
    is_open = texts.str.match(r"\d\d?\W\d\d?\W") & (days.dt.day.max() <= MONTHS)
    is_open |= ~texts.str.match(r"\d{4}\D|(?:19|20)\d{6}") & (steps.nunique() > 1)
    _refuse(texts, is_open & (not form), "may start with the day or month. Pass --date-format.")
    return pd.Index(days)


def _kind(table: pd.DataFrame) -> str:
    """Whether the numbers are prices or returns, if their sizes leave no doubt."""
    if are_prices := (table > 0).all(axis=None) or (table.median() > 1).all():
        doubtful = table.pct_change().abs().median() > LARGEST_MOVE
        doubtful |= table.median().between(*NEAR_ONE).all()
    else:
        doubtful = (table.std() > LARGEST_DEVIATION) | (table.abs().max() > 1)
        doubtful |= table.columns.str.contains("(?i)%|pct|percent") | table.round(2).equals(table)
    if doubtful.any():
        raise ValueError(f"{doubtful.idxmax()!r} may be prices, returns or percent. Pass --values.")
    return "prices" if are_prices else "returns"


def _refuse(cells: pd.DataFrame | pd.Series, marked: Any, fault: str) -> None:
    for row, at in np.argwhere(pd.DataFrame(marked).to_numpy())[:1]:
        cell = pd.DataFrame(cells).iloc[row : row + 1, at]
        raise ValueError(f"Line {cell.index[0]}, column {cell.name!r}: {cell.iloc[0]!r} {fault}")
