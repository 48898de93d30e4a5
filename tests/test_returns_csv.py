"""An ordinary CSV file gives a clean file's returns; an ambiguous one names the option it needs."""

import sys

import numpy as np
import pandas as pd
import portfolio_var
import pytest
from returns_csv import read_returns

DAYS = pd.bdate_range("2024-01-22", periods=14, name="Date")
MONTHS = pd.date_range("2023-06-01", periods=14, freq="MS")
MOVES = np.random.default_rng(0).normal(0, 0.015, (14, 3))
QUOTES = (np.exp(MOVES.cumsum(axis=0)) * [100, 2000, 30]).round(2)
PRICES = pd.DataFrame(QUOTES, DAYS, ["Müller AG", "B", "LOW"])
RETURNS = QUOTES[1:] / QUOTES[:-1] - 1
CHANGES = pd.DataFrame(RETURNS, DAYS[1:], PRICES.columns)
LONG = PRICES.rename_axis(columns="Ticker").stack().rename("Close").reset_index()
PLAIN = PRICES.to_csv(lineterminator="\n")
HEADER = PLAIN.splitlines()[0]
BODY = PLAIN.removeprefix(f"{HEADER}\n")
GERMAN = PLAIN.replace(",", ";").replace(".", ",")
NEWEST_FIRST = PRICES.iloc[::-1]


@pytest.fixture
def read(tmp_path, monkeypatch):
    """Read a table, text or bytes as the example does, with its command-line options."""

    def through_the_command_line(content, *options):
        if isinstance(content, pd.DataFrame):
            content = content.to_csv(index=content.index.name is not None)
        path = tmp_path / "quotes.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        monkeypatch.setattr(sys, "argv", ["portfolio_var", str(path), *options])
        return portfolio_var.returns_from_command_line()

    return through_the_command_line


def check(found, expected=RETURNS, names=PRICES.columns):
    assert list(found) == list(names)
    assert found.to_numpy() == pytest.approx(expected)


def dated(labels, name="Date"):
    """The prices under other dates, newest first."""
    return PRICES.set_axis(pd.Index(labels, name=name)).iloc[::-1]


def with_cell(line, text):
    """The plain file with another text for the price of B on one line."""
    return PLAIN.replace(f",{QUOTES[line - 2, 1]},", f",{text},")


SAVED = {
    "plain": PLAIN,
    "tabs in UTF-16": PLAIN.replace(",", "\t").encode("utf-16"),
    "German Windows": GERMAN.replace("\n", "\r\n").encode("cp1252"),
    "thousands": PRICES.map("{:,.2f}".format),
    "titles": f"Closing prices;;;\n;;;\n{GERMAN};;;\n\n".encode("utf-8-sig"),
    "export details": f"Exported,2024-03-01\nRows,14\n\n{PLAIN}Source: the exchange\n",
    "groups": f",Stocks,,\n{PLAIN}",
    "units": f"{HEADER}\n,EUR,USD,USD\n{BODY}",
    "total": f"{PLAIN}Total,1400,28000,420\n",
    "holiday": f"{PLAIN}2024-01-27,,,\n",
    "two files joined": f"{PRICES[:5].to_csv()}{PRICES[5:].to_csv()}",
    "remarks": PRICES.assign(Remark="checked"),
    "newest first": NEWEST_FIRST,
    "shuffled": PRICES.sample(frac=1, random_state=0),
    "dates last": NEWEST_FIRST.reset_index()[[*PRICES, "Date"]],
    "no dates": PRICES.reset_index(drop=True),
    "row numbers alone": PRICES.reset_index(drop=True).to_csv(),
    "details above numeric dates": "Rows,14\n" + PRICES.to_csv(date_format="%Y%m%d"),
    "full-width digits": PLAIN.replace("7", "\uff17"),
    "long with a decomposed accent": LONG.to_csv(index=False).replace("ü", "u\u0308", 1),
    "weekday column": NEWEST_FIRST.assign(Day=NEWEST_FIRST.index.day_name()),
    "years and months": dated(MONTHS.month, "Month").assign(Year=MONTHS.year[::-1]),
    "years, months and days": dated(DAYS.day, "Day").assign(Month=DAYS.month[::-1], Year=2024),
    "year column": NEWEST_FIRST.assign(Year=2024),
    "returns": CHANGES,
    "returns with an empty first day": PRICES.pct_change(),
    "percent signs": (100 * CHANGES).map("{}%".format),
    "long": LONG,
    "long by asset": pd.concat([part[::-1] for _, part in LONG.groupby("Ticker", sort=False)]),
    "long with volumes": LONG.assign(Volume=range(1000, 1420, 10), Currency="USD"),
}


@pytest.mark.parametrize("name", SAVED)
def test_files_as_people_save_them(name, read):
    check(read(SAVED[name]))


@pytest.mark.parametrize("name", ["", "#", "No.", "Unnamed: 0", "Obs"])
@pytest.mark.parametrize("first", [0, 1])
def test_row_numbers_before_the_dates(name, first, read):
    table = NEWEST_FIRST.reset_index()
    table.insert(0, name, range(first, first + len(table)))
    check(read(table))


@pytest.mark.parametrize("name", ["Dates", "TradeDate", "Year", "DAY"])
@pytest.mark.parametrize(
    "labels",
    [DAYS.strftime("%Y%m%d"), MONTHS.strftime("%Y%m"), range(2010, 2024), range(45300, 45314)],
)
def test_numeric_dates(name, labels, read):
    check(read(dated(labels, name)))


@pytest.mark.parametrize(
    ("dates", "form"),
    [
        *((MONTHS, form) for form in ("%Y-%m", "%m/%Y", "%b %Y", "%b-%y", "%B %Y", "%YM%m")),
        *((DAYS, form) for form in ("%a %Y-%m-%d", "%A, %B %d, %Y", "%d.%m.%Y (%a)", "%d%m%Y")),
        *((DAYS, form) for form in ("%m/%d/%y", "%y/%m/%d", "%d %b %Y", "%Y-%m-%dT16:00:00Z")),
    ],
)
def test_written_dates(dates, form, read):
    check(read(dated(dates.strftime(form))))


@pytest.mark.parametrize(
    "names",
    [
        ["DAY", "DATA", "TIME"],
        ["7203", "6758", "0700"],
        ["OPEN", "LOW", "10 Year"],
        ["Close Brothers", "LOW", "T. Rowe Price"],
    ],
)
@pytest.mark.parametrize("dates", [DAYS, DAYS.strftime("%Y%m%d").rename("Date"), DAYS.rename("")])
def test_tickers_that_look_like_something_else(names, dates, read):
    check(read(dated(dates, dates.name).set_axis(names, axis=1)), names=names)


@pytest.mark.parametrize("dates", [True, False])
def test_a_ticker_named_day_with_whole_prices(dates, read):
    prices = (100 * PRICES).round().astype(int).set_axis(["DAY", "B", "DATA"], axis=1)
    check(read(prices.to_csv(index=dates)), names=prices.columns)


def test_of_open_high_low_and_close_the_close_is_read(read, caplog):
    close = PRICES["B"]
    bars = pd.DataFrame({"Open": close - 1, "High": close + 5, "Low": close - 5, "Close": close})
    check(read(bars.assign(Volume=10**6)), RETURNS[:, [1]], ["Close"])
    assert "Open, High, Low, Volume" in caplog.text
    bars["Adj Close"] = PRICES["LOW"]
    check(read(bars), RETURNS[:, [2]], ["Adj Close"])
    check(read(bars, "--columns", "Close"), RETURNS[:, [1]], ["Close"])


def test_fields_above_tickers(read):
    fields = pd.concat({"Close": PRICES, "High": PRICES + 1}, axis=1, names=["Price", "Ticker"])
    check(read(fields), names=[f"Close {name}" for name in PRICES])


@pytest.mark.parametrize("layout", ["oldest first", "newest first", "long"])
def test_an_asset_listed_late(layout, read, caplog):
    late = PRICES.copy()
    late.iloc[:9, 2] = np.nan
    long = LONG[(LONG["Ticker"] != "LOW") | (LONG["Date"] >= DAYS[9])]
    layouts = {"oldest first": late, "newest first": late.iloc[::-1], "long": long}
    check(read(layouts[layout]), RETURNS[9:])
    assert "9 day(s) lack LOW" in caplog.text


# The content, the cause in the message, the option that settles it, and the returns then.
AMBIGUOUS = {
    "percent": (100 * CHANGES, "percent", "--values percent", RETURNS),
    "calm percent": (10 * CHANGES, "percent", "--values percent", RETURNS / 10),
    "rounded percent": (CHANGES.round(2), "percent", "--values percent", RETURNS.round(2) / 100),
    "positive returns": (CHANGES.abs(), "a return", "--values returns", abs(RETURNS)),
    "unnamed dates": (dated(range(45300, 45314), "When"), "'When'", "--date When", RETURNS),
    "day or month": (
        PRICES[:2].set_axis(pd.Index(["01/02/2024", "02/01/2024"], name="Date")),
        "the day, the month",
        "--date-format %m/%d/%Y",
        RETURNS[:1],
    ),
    "weekdays alone": (
        PRICES.set_axis(DAYS.day_name().rename("Day")),
        "may hold the dates",
        "--date none",
        RETURNS,
    ),
    "thousands": ("A;B\n1,250;2,000\n1,500;2,200\n", "thousands", "--decimal .", [[0.2, 0.1]]),
    "numbers as names": ("7203,6758\n50,20\n55,21\n", "no names", "--header 1", [[0.1, 0.05]]),
    "two quotes": (LONG.assign(Bid=1.5), "'Bid'", "--columns Bid", 0 * RETURNS),
    "gap": (with_cell(15, "n/a"), "line 15 has no value for 'B'", "--drop-gaps", RETURNS[:-1]),
}


@pytest.mark.parametrize("name", AMBIGUOUS)
def test_an_ambiguous_file_names_the_option_that_settles_it(name, read):
    content, cause, option, expected = AMBIGUOUS[name]
    with pytest.raises(SystemExit, match=f"{cause}.*{option.split()[0]}"):
        read(content)
    assert read(content, *option.split()).to_numpy() == pytest.approx(np.array(expected))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "No line holds numbers"),
        (HEADER, "No line holds numbers"),
        (BODY, "no names above it"),
        (b"PK\x03\x04", "workbook"),
        (with_cell(2, "about 2000"), "Line 2, column 'B': 'about 2000'"),
        (with_cell(5, "#DIV/0!"), "Line 5, column 'B'"),
        (with_cell(5, "inf"), "Line 5, column 'B'"),
        (with_cell(5, "0"), "Line 5, column 'B'"),
        (with_cell(5, "2000,5"), "Line 5 has more cells"),
        (PLAIN.replace("01-23", "01-22"), "Line 3 repeats"),
        (PLAIN.replace("01-23", "01-32"), "Line 3: cannot read"),
        (PLAIN.replace("2024-02-08", "today"), "Line 15: cannot read"),
        (PLAIN.replace("2024-01-22", ""), "Line 3 .* values that lack a date"),
        (PLAIN.replace("LOW", "B"), "Two columns are named 'B'"),
        (LONG.to_csv(index=False).replace(str(QUOTES[0, 0]), "#REF!"), "Line 2, column 'Close'"),
        (pd.concat([LONG, LONG[:1]]), "Line 44 repeats"),
    ],
    ids=lambda given: given[:12] if isinstance(given, str) else "",
)
def test_a_broken_file_names_its_fault(content, message, read):
    with pytest.raises(SystemExit, match=message):
        read(content)


@pytest.mark.parametrize("names", [["7203", "6758", "0700"], ["Bond 1", "Bond 2", "DAY"]])
def test_tickers_in_a_list(names, read):
    check(read(LONG.assign(Ticker=names * len(DAYS))), names=names)


def test_percent_signs_are_not_divided_twice(read):
    check(read(SAVED["percent signs"], "--values", "percent"))


def test_the_portfolio_from_a_file(read, tmp_path, capsys):
    read(GERMAN)
    check(read_returns(tmp_path / "quotes.csv", "prices", ","))
    portfolio_var.main()
    assert "13 days, 3 assets" in capsys.readouterr().out
