import re
import runpy
import sys
from pathlib import Path

import pytest

from benchmarks import paper_figures

EXAMPLES = Path(__file__).parents[1] / "examples"
IMPORTED_ONLY = {"csv_cells", "csv_dates", "returns_csv"}
EXPECTED = {
    "approachable": r"nonzero: \{0: \S+, 3: -1\.[45]\d*, 6: \S+\}",
    "backtest": r"(?s)least VaR: .* 1\.\d\d%.*equal weights: .* 2\.\d\d%",
    "bidding": r"profit (\d+)\n.*: \1\n",
    "cardinality": r"(?s)locallyOptimal.*\n[1-4] names",
    "facility_location": r"(?s)status +optimal.*Open: \[\d",
    "interdiction": r"(?s)status +optimal.*length (\d+)\n.*: \1\n",
    "lasso": r"error (\d\.\d\d)\d*\n.*: \1",
    "tolls": r"revenue (\d+)\n.*: \1\n",
    "bilevel": r"x = 1.0000, y = 3.0000",
    "chance_constraint": r"objective +29.89429",
    "constrained_inverse": r"locallyOptimal",
    "difference_of_convex": r"objective +0.70710",
    "dose_volume": r"(?s)locallyOptimal.*or more: 9[5-9]%.*above 25 Gy: ([12]?\d|30)%",
    "inverse_optimal_value": r"(?s)locallyOptimal.*k 21.*locallyOptimal",
    "own_loop": r"stock 80.0, true cost 80.0\n$",
    "pictures": "",
    "portfolio_var": r"(?s)CVaR: +infeasible.*VaR: +mean return 0\.1[12].*  50 days",
    "robust_regression": r"(?s)median: slope 3\.0.*squares: slope -?0\.",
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
    "name", sorted({path.stem for path in EXAMPLES.glob("*.py")} - IMPORTED_ONLY)
)
def test_example(name, run, tmp_path):
    assert re.search(EXPECTED[name], run(name))
    assert (tmp_path / f"{name}.png").exists() == (name in ("backtest", "pictures", "var_frontier"))


@pytest.mark.heavy
def test_paper_figures_are_drawn(monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "argv", ["paper_figures", "--into", str(tmp_path), "--steps", "4"])
    paper_figures.main()
    assert len(list(tmp_path.glob("paper_figure_[2-5].png"))) == 4
