"""Returns from a CSV file of prices or returns, with a column per asset or a line per quote.

portfolio_var.py reads your file with this module, which holds no model. Whatever could be read in
two ways raises `ValueError`, which names the cause and the option that settles it. Whatever is left
out or assumed is logged as a warning.
"""

import logging
import re
from pathlib import Path

import pandas as pd
from csv_cells import fault, is_number, numbers, read_cells
from csv_dates import date_columns, date_texts, is_whole, read_dates, refuse_hidden_dates

OPTIONS = {
    "--values": {"choices": ["prices", "returns", "percent"], "help": "what the numbers are"},
    "--decimal": {"choices": [".", ","], "metavar": "MARK", "help": "a point or a comma"},
    "--header": {"type": int, "metavar": "LINE", "help": "the line that names the columns"},
    "--date": {"metavar": "NAME", "help": "the column of dates, or 'none' if oldest is first"},
    "--date-format": {"metavar": "FORMAT", "help": "such as %%d/%%m/%%Y"},
    "--columns": {"nargs": "+", "metavar": "NAME", "help": "the columns of prices or returns"},
    "--drop-gaps": {"action": "store_true", "help": "leave out days on which a value is missing"},
}
ROW_NUMBER = re.compile(r"unnamed: \d+|#|n[or]\.?|row|id|index", re.IGNORECASE)
TICKER = re.compile(r"ticker|symbol|asset|stock|code|permno|\bid\b", re.IGNORECASE)
# The fields of a quote. Those that may stand for the asset come in order of preference.
CLOSES = ("adj.*close|adjusted$", "close|schluss|last", "price", "ret")
FIELD = r"adj(usted)?|close|last|price|ret(urns?)?|open|high|low|vol(ume)?|schluss|hoch|tief|[\W_]"
# Stocks move less than this in a day; a calm asset's returns in percent move more.
LARGEST_DAILY_DEVIATION = 0.05
# Prices seldom move by more, or are all smaller. Volumes and positive returns do, and are.
LARGEST_USUAL_MOVE = 0.2
SMALLEST_USUAL_PRICE = 0.1


def read_returns(
    path,
    values=None,
    decimal=None,
    *,
    header=None,
    date=None,
    date_format=None,
    columns=None,
    drop_gaps=False,
):
    """A DataFrame of simple returns, oldest first. The arguments are those of `OPTIONS`."""
    cells = read_cells(Path(path).read_bytes(), header)
    for name in [*(columns or []), date]:
        if name not in (*cells, None, "none"):
            raise ValueError(f"No column is named {name!r}. The columns are {list(cells)}.")
    dates, cells = _split_dates(cells, date, date_format, columns or [])
    ticker = _ticker_column(cells, dates)
    quotes = cells[columns or _asset_columns(cells.drop(columns=ticker))]
    table = numbers(quotes, decimal)
    as_prices = values == "prices" if values else (table.quantile(0.25) > 1).all()
    if as_prices and (table <= 0).any(axis=None):
        raise fault(quotes, table <= 0, "is no positive price. Fix it, or see --values.")
    table = _by_day(table, dates, cells[ticker]).dropna(how="all")
    table = _complete(table, drop_gaps)
    if len(table) < 2 or table.empty:
        raise ValueError("There must be a header, a column of numbers and at least two days.")
    in_percent = quotes.map(lambda cell: cell.endswith("%") or not cell).all(axis=None)
    if in_percent:
        values = "returns"  # cells with a percent sign are divided by 100 already
    elif not values:
        values = _kind(table)
    if values == "prices":
        table = table.pct_change().iloc[1:]
    return (table / 100 if values == "percent" else table).reset_index(drop=True)


def _split_dates(cells, date, date_format, assets):
    """What to sort the lines by, and the other columns, without any that numbers the lines."""
    others = cells.drop(columns=assets)
    dated = [date] if date in cells else []
    dated += date_columns(others.drop(columns=dated))
    counters = [name for name in others if _numbers_the_lines(name, cells[name])]
    if dated and date != "none":
        dates = read_dates(date_texts(cells, dated), date_format)
    else:
        dates = cells.index.to_series()
        if not date:
            refuse_hidden_dates(others)
            logging.warning("There are no dates, so the first line is taken to be the oldest.")
    return dates, cells.drop(columns=[*dated, *counters])


def _numbers_the_lines(name, column):
    """Whether the column only counts the lines, as a saved index does."""
    if not is_whole(column):
        return False
    counts = sorted(column.astype(float))
    consecutive = counts[-1] - counts[0] + 1 == len(set(counts)) == len(counts)
    is_named = ROW_NUMBER.fullmatch(name) and (consecutive or name.lower() != "index")
    return is_named or (consecutive and counts[0] <= 1)


def _ticker_column(cells, dates):
    """A list of the one column that tells apart the lines of a day, or [] if no date repeats."""
    if dates.is_unique:
        return []
    for name in sorted(cells, key=lambda name: not TICKER.search(name)):
        is_label = TICKER.search(name) or not cells[name].map(is_number).any()
        repeated = pd.concat([dates, cells[name]], axis=1).duplicated()
        if is_label and not repeated.any():
            return [name]
        if TICKER.fullmatch(name):
            break
    else:
        repeated = dates.duplicated()
    raise ValueError(
        f"Line {repeated.idxmax()} repeats an earlier line's date. Keep one line per day, add a "
        "column of tickers, or name the column of whole dates with --date."
    )


def _asset_columns(cells):
    """The columns of numbers; of open, high, low and close, only the close."""
    names = [name for name in cells if cells[name].map(is_number).any()]
    # Names that differ only in a field, as 'A.Open' and 'A.Close' do, belong to one asset.
    owners = pd.Series(names, names, dtype=object).str.lower().str.replace(FIELD, "", regex=True)
    fields = owners.index[owners.duplicated(keep=False)]
    for pattern in CLOSES:
        closes = [name for name in fields if re.search(pattern, name, re.IGNORECASE)]
        if closes:
            names = closes
            break
    unused = [n for n in cells if n not in names and (any(cells[n]) or "Unnamed" not in n)]
    if unused:
        logging.warning("These columns are left out (see --columns): %s", ", ".join(unused))
    return names


def _by_day(table, dates, tickers):
    """A column per asset, oldest day first. Each day is labelled with its first line."""
    lines = dates.index.to_series().groupby(dates).first()
    if tickers.empty:
        return table.loc[lines]
    if table.shape[1] != 1:
        raise ValueError(f"A list needs one column of quotes, not {list(table)}. Pass --columns.")
    quotes = pd.DataFrame({"day": dates, "asset": tickers.iloc[:, 0], "quote": table.iloc[:, 0]})
    wide = quotes.pivot(index="day", columns="asset", values="quote")
    return wide[quotes["asset"].unique()].set_axis(lines.tolist()).rename_axis(columns=None)


def _complete(table, drop_gaps):
    """The days from the first on which every asset is listed."""
    listed = table.notna().cummax()
    late = [name for name in table if not listed[name].all()]
    if late:
        lost = (~listed.all(axis=1)).sum()
        logging.warning("The oldest %d day(s) lack %s, and are left out.", lost, ", ".join(late))
    table = table[listed.all(axis=1)]
    if table.isna().any(axis=None) and not drop_gaps:
        line, name = table.isna().stack().idxmax()
        raise ValueError(
            f"The day on line {line} has no value for {name!r}. Fill it in, pass --drop-gaps to "
            "leave out such days, or choose the assets with --columns. Each name is another asset."
        )
    return table.dropna()


def _kind(table):
    """Whether the numbers are prices or returns, if their sizes leave no doubt."""
    if (table > 0).all(axis=None):
        doubtful = table.pct_change().abs().median() > LARGEST_USUAL_MOVE
        doubtful |= table.max().max() < SMALLEST_USUAL_PRICE
        doubtful |= table.median().between(0.99, 1.01).all()  # one plus a return
        if not doubtful.any():
            return "prices"
    else:
        doubtful = (table.std() > LARGEST_DAILY_DEVIATION) | (table.abs().max() > 1)
        doubtful |= table.columns.str.contains("%|percent|pct", case=False)
        doubtful |= table.round(2).equals(table)  # too coarse for fractions
        if not doubtful.any():
            logging.warning("The numbers are read as returns, with 0.01 for 1% (see --values).")
            return "returns"
    name = doubtful.idxmax()
    line = table[name].abs().idxmax()
    raise ValueError(
        f"Line {line}, column {name!r}: {table.at[line, name]:g} may be a price, a return or a "
        "return in percent. Pass --values prices, returns or percent; if the column is no "
        "asset, choose the assets with --columns."
    )
