import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from returns_csv import read_returns

from benchmarks import paper_figures

EXAMPLES = Path(__file__).parents[1] / "examples"
EXPECTED = {
    "approachable": r"nonzero: \{0: \S+, 3: -1\.[45]\d*, 6: \S+\}",
    "bilevel": r"x = 1.0000, y = 3.0000",
    "chance_constraint": r"objective +29.89429",
    "constrained_inverse": r"locallyOptimal",
    "difference_of_convex": r"objective +0.70710",
    "inverse_optimal_value": r"(?s)locallyOptimal.*k 21.*locallyOptimal",
    "own_loop": r"stock 80.0, true cost 80.0\n$",
    "pictures": "",
    "portfolio_var": r"(?s)CVaR: +infeasible.*VaR: +mean return 0\.1[12].*  50 days",
    "two_stage": r"'wheat': 170, 'corn': 80, 'beets': 250",
    "var_frontier": r"limit on CVaR 4.20%",
}


@pytest.fixture
def run(monkeypatch, tmp_path, capsys):
    def script(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        return capsys.readouterr().out

    return script


@pytest.mark.parametrize(
    "name", sorted({path.stem for path in EXAMPLES.glob("*.py")} - {"returns_csv"})
)
def test_example(name, run, tmp_path):
    assert re.search(EXPECTED[name], run(name))
    assert (tmp_path / f"{name}.png").exists() == (name in ("pictures", "var_frontier"))


def test_paper_figures_are_drawn(monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "argv", ["paper_figures", "--into", str(tmp_path), "--steps", "4"])
    paper_figures.main()
    assert len(list(tmp_path.glob("paper_figure_[2-5].png"))) == 4


PRICES = np.array([[100.5, 2000.25], [101.25, 1990.5], [99.75, 2010.0], [102.5, 2030.75]])
LINES = [f"2024-01-{day + 12},{a},{b}" for day, (a, b) in enumerate(PRICES)]
PLAIN = "\n".join(["Date,Müller AG,B", *LINES])
GERMAN = PLAIN.replace(",", ";").replace(".", ",")


@pytest.mark.parametrize(
    "content",
    [
        PLAIN.encode(),
        PLAIN.replace(",", "\t").encode("utf-16"),
        GERMAN.replace("\n", "\r\n").encode("cp1252"),
        f"Closing prices;;\n;;\n{GERMAN}\n;;\n\n".encode("utf-8-sig"),
        "\n".join(["Date,Müller AG,B", *LINES[::-1]]).encode(),
    ],
)
def test_csv_as_spreadsheets_save_it(content, tmp_path):
    (tmp_path / "prices.csv").write_bytes(content)
    returns = read_returns(tmp_path / "prices.csv")
    assert list(returns) == ["Müller AG", "B"]
    assert returns.to_numpy() == pytest.approx(PRICES[1:] / PRICES[:-1] - 1)


def test_portfolio_from_a_csv(run, tmp_path):
    (tmp_path / "prices.csv").write_text(GERMAN, encoding="utf-8")
    assert "3 days, 2 assets" in run("portfolio_var", "prices.csv")
    (tmp_path / "prices.csv").write_text(PLAIN.replace("99.75", "n/a"), encoding="utf-8")
    with pytest.raises(SystemExit, match=r"(?i)line 4"):
        run("portfolio_var", "prices.csv")
