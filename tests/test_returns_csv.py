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
SERIAL = pd.RangeIndex(45300, 45314, name="Date")
SWAPPED = str.maketrans(".,", ",.")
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
    "export details": f"Exported,2024-03-01,,\nRows,14,,\n\n{PLAIN}",
    "UTF-8 with a mark": PLAIN.encode("utf-8-sig"),
    "blank lines": PLAIN.replace("\n", "\n\n"),
    "spaces": PLAIN.replace(",", ", "),
    "dollars": PRICES.map("${:,.2f}".format),
    "German thousands": PRICES.map("{:,.2f}".format).to_csv(sep=";").translate(SWAPPED),
    "groups": f",Stocks,,\n{PLAIN}",
    "holiday": f"{PLAIN}2024-01-27,,,\n",
    "remarks": PRICES.assign(Remark="checked"),
    "newest first": NEWEST_FIRST,
    "shuffled": PRICES.sample(frac=1, random_state=0),
    "dates last": NEWEST_FIRST.reset_index()[[*PRICES, "Date"]],
    "no dates": PRICES.reset_index(drop=True),
    "a saved index": NEWEST_FIRST.reset_index().to_csv(),
    "weekday column": NEWEST_FIRST.assign(Day=NEWEST_FIRST.index.day_name()),
    "returns": CHANGES,
    "returns with an empty first day": PRICES.pct_change(),
    "minus signs": CHANGES.map(lambda move: str(move).replace("-", "\u2212")),
    "percent signs": (100 * CHANGES).map("{}%".format),
    "long": LONG,
    "long by asset": pd.concat([part[::-1] for _, part in LONG.groupby("Ticker", sort=False)]),
    "long with volumes": LONG.assign(Volume=range(1000, 1420, 10), Currency="USD"),
}


@pytest.mark.parametrize("name", SAVED)
def test_files_as_people_save_them(name, read):
    check(read(SAVED[name]))


@pytest.mark.parametrize(
    ("dates", "form"),
    [
        *((MONTHS, form) for form in ("%Y-%m", "%m/%Y", "%b %Y", "%B %Y", "%Y%m%d")),
        *((DAYS, form) for form in ("%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%m/%d/%y", "%d %b %Y")),
        *((DAYS, form) for form in ("%A, %B %d, %Y", "%Y-%m-%dT16:00:00Z")),
    ],
)
@pytest.mark.parametrize("order", [1, -1])
def test_written_dates(dates, form, order, read):
    check(read(dated(dates.strftime(form)).iloc[::order]))


@pytest.mark.parametrize(
    ("dates", "form"),
    [
        *((MONTHS, form) for form in ("%Y%m", "%b-%y", "%YM%m", "%d/%m/%Y", "%m/%d/%Y")),
        *((DAYS, form) for form in ("%d%m%Y", "%y/%m/%d", "%d.%m.%y")),
    ],
)
def test_doubtful_dates_need_their_format(dates, form, read):
    table = dated(dates.strftime(form))
    with pytest.raises(SystemExit, match=r"Line \d+, column 'Date'.*--date-format"):
        read(table)
    check(read(table, "--date-format", form))


@pytest.mark.parametrize(
    "names",
    [
        ["DAY", "DATA", "TIME"],
        ["OPEN", "LOW", "10 Year"],
        ["Close Brothers", "LOW", "T. Rowe Price"],
    ],
)
@pytest.mark.parametrize("dates", [DAYS, DAYS.strftime("%Y%m%d").rename("Date"), DAYS.rename("")])
def test_tickers_that_look_like_something_else(names, dates, read):
    check(read(dated(dates, dates.name).set_axis(names, axis=1)), names=names)


def test_tickers_that_are_numbers(read):
    names = ["7203", "6758", "0700"]
    check(read(NEWEST_FIRST.set_axis(names, axis=1)), names=names)


@pytest.mark.parametrize("dates", [True, False])
def test_a_ticker_named_day_with_whole_prices(dates, read):
    prices = (100 * PRICES).round().astype(int).set_axis(["DAY", "B", "DATA"], axis=1)
    check(read(prices.to_csv(index=dates)), names=prices.columns)


def test_of_open_high_low_and_close_the_close_is_read(read, caplog):
    close = PRICES["B"]
    bars = pd.DataFrame({"Open": close - 1, "High": close + 5, "Low": close - 5, "Close": close})
    check(read(bars.assign(Volume=10**6)), RETURNS[:, [1]], ["Close"])
    assert "'Open', 'High', 'Low', 'Volume'" in caplog.text
    bars["Adj Close"] = PRICES["LOW"]
    check(read(bars), RETURNS[:, [2]], ["Adj Close"])
    check(read(bars, "--columns", "Close"), RETURNS[:, [1]], ["Close"])


@pytest.mark.parametrize("layout", ["oldest first", "newest first", "long"])
def test_an_asset_listed_late(layout, read):
    late = PRICES.copy()
    late.iloc[:9, 2] = np.nan
    long = LONG[(LONG["Ticker"] != "LOW") | (LONG["Date"] >= DAYS[9])]
    layouts = {"oldest first": late, "newest first": late.iloc[::-1], "long": long}
    with pytest.raises(SystemExit, match=r"lacks 'LOW'.*--drop-gaps"):
        read(layouts[layout])
    check(read(layouts[layout], "--drop-gaps"), RETURNS[9:])


# The content, the cause in the message, the option that settles it, and the returns then.
AMBIGUOUS = {
    "percent": (100 * CHANGES, "percent", "--values percent", RETURNS),
    "calm percent": (10 * CHANGES, "percent", "--values percent", RETURNS / 10),
    "rounded percent": (CHANGES.round(2), "percent", "--values percent", RETURNS.round(2) / 100),
    "positive returns": (CHANGES.abs(), "returns", "--values returns", abs(RETURNS)),
    "a title in a short file": (f"Prices\nin euros\n{PLAIN}", "no comma", "--header 3", RETURNS),
    "line numbers": (PRICES.assign(Obs=range(14)), "'Obs'", "--columns B", RETURNS[:, [1]]),
    "years": (PRICES.assign(Year=2024), "'Year'", "--columns B", RETURNS[:, [1]]),
    "highs": (PRICES.assign(**{"B.High": 1.5}), "'B.High'", "--columns B", RETURNS[:, [1]]),
    "only a saved index": (PRICES.reset_index(drop=True).to_csv(), "date", "--date none", RETURNS),
    "serial dates": (PRICES.set_axis(SERIAL), "'Date'", "--date none", RETURNS),
    "day or month": (
        PRICES[:2].set_axis(pd.Index(["01/02/2024", "02/01/2024"], name="Date")),
        "day or month",
        "--date-format %m/%d/%Y",
        RETURNS[:1],
    ),
    "thousands": ("A;B\n1,250;2,000\n1,500;2,200\n", "thousands", "--decimal ,", [[0.2, 0.1]]),
    "numbers as names": ("7203,6758\n12.5,2.5\n13.75,2.625\n", "name", "--header 1", [[0.1, 0.05]]),
    "two quotes": (
        LONG.assign(Bid=1.5).rename(columns={"Close": "Ask"}),
        "'Bid'",
        "--columns Ask",
        RETURNS,
    ),
    "gap": (with_cell(15, "n/a"), "line 15 lacks 'B'", "--drop-gaps", RETURNS[:-1]),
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
        ("", "share no comma"),
        (HEADER, "at least two days"),
        (BODY, "Line 1 must give each column a name"),
        (b"PK\x03\x04\x14\x00\x81", "Save the table as CSV"),
        (f"{PLAIN}Total,1400,28000,420\n", "Line 16, column 'Date': 'Total'"),
        (f"{HEADER}\n,EUR,USD,USD\n{BODY}", "Line 2, column 'Date'"),
        (GERMAN.replace(";", ","), "share no comma|a name"),
        (with_cell(2, "about 2000"), "Line 2, column 'B': 'about 2000'"),
        (with_cell(5, "#DIV/0!"), "Line 5, column 'B'"),
        (with_cell(5, "inf"), "Line 5, column 'B'"),
        (with_cell(5, "0"), "Line 5, column 'B'"),
        (with_cell(5, "2000,5"), "share no comma|a name"),
        (PLAIN.replace("01-23", "01-22"), "Line 3, .* repeats"),
        (PLAIN.replace("01-23", "01-32"), "Line 3, .* is no date"),
        (PLAIN.replace("2024-02-08", "today"), "Line 15, .* is no date"),
        (PLAIN.replace("2024-01-22", ""), "Line 2, .* is no date"),
        (PLAIN.replace("LOW", "B"), "a name of its own"),
        (LONG.to_csv(index=False).replace(str(QUOTES[0, 0]), "#REF!"), "Line 2, column 'Close'"),
        (pd.concat([LONG, LONG[:1]]), "Line 44, .* repeats"),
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
