"""Each example prints its known answer, can be drawn, and has its place in docs/examples.md."""

import gc
import re
import sys
import tempfile
from pathlib import Path

import gallery
import pytest

from benchmarks import paper_figures

ROOT = Path(__file__).parents[1]
SCRIPTS = {path.stem for path in ROOT.glob("examples/*.py")}
WITHOUT_A_MODEL = {"redraw", "returns_csv"}
DRAWN_ON_REQUEST = {"backtest", "var_frontier"}
EXPECTED = {
    "approachable": r"nonzero: \{0: \S+, 3: -1\.[45]\d*, 6: \S+\}",
    "backtest": r"(?s)least VaR: .* 1\.\d\d%.*equal weights: .* 2\.\d\d%",
    "bidding": r"profit (\d+)\n.*: \1\n",
    "bilevel": r"x = 1.0000, y = 3.0000",
    "cardinality": r"(?s)[oO]ptimal\..*\n[1-4] names",
    "chance_constraint": r"objective +29.89429",
    "constrained_inverse": r"locallyOptimal",
    "difference_of_convex": r"objective +0.70710",
    "dose_volume": r"(?s)locallyOptimal.*or more: 9[5-9]%.*above 25 Gy: ([12]?\d|30)%",
    "facility_location": r"(?s)status +optimal.*Open: \[\d",
    "interdiction": r"(?s)status +optimal.*length (\d+)\n.*: \1\n",
    "inverse_optimal_value": r"(?s)locallyOptimal.*k 21.*locallyOptimal",
    "lasso": r"error (\d\.\d\d)\d*\n.*: \1",
    "learning_costs": r"error (\d\.\d{3})\d*\n.*: \1",
    "own_loop": r"stock 80.0, true cost 80.0\n$",
    "pictures": r"Saved .*pictures\.png",
    "portfolio_var": r"(?s)CVaR: +infeasible.*VaR: +mean return 0\.1[12].*  50 days",
    "reinsurance": r"(?s)locallyOptimal.*cost 7\.2[0-7]\d\n.*: 7\.279\n",
    "reserves": r"(?s)level 0.90: cost \d+, covers 8\d\..*covers 9[0-4]\.\d% of fresh",
    "reservoir": r"(?s)status +optimal.*revenue (\S+)\n.*: \1\n",
    "robust_location": r"(?s)status +optimal.*worst cost (\d+)\n.*: \1\n",
    "robust_regression": r"(?s)median: slope 3\.0.*squares: slope -?0\.",
    "scenario_creator": r"(?s)service level .* 0\.90\n.*solution: \d.*information: \d",
    "subsidy": r"(?s)status +optimal.*saves (\d+) tonnes\n.*: \1\n",
    "tariff": r"supplier: 1395\.76\n.*profit (\S+)\n.*: \1\n",
    "tolls": r"revenue (\d+)\n.*: \1\n",
    "two_stage": r"'wheat': 170, 'corn': 80, 'beets': 250",
    "var_frontier": r"limit on CVaR 4.20%",
}


@pytest.mark.parametrize("name", sorted(SCRIPTS - WITHOUT_A_MODEL))
def test_example(name, monkeypatch, tmp_path, tmp_path_factory, capsys):
    elsewhere = tmp_path_factory.mktemp("elsewhere")
    monkeypatch.setattr(tempfile, "tempdir", str(elsewhere))
    monkeypatch.chdir(tmp_path)
    arguments = [elsewhere / f"{name}.png"] if name in DRAWN_ON_REQUEST else []

    run = gallery.run_example(name, *arguments)

    assert re.search(EXPECTED[name], capsys.readouterr().out)
    assert not list(tmp_path.iterdir())
    assert any(elsewhere.rglob(f"{name}.png")) == (name in {*DRAWN_ON_REQUEST, "pictures"})
    if name in gallery.DRAWINGS:
        assert gallery.draw(name, run).axes[0].has_data()


@pytest.mark.parametrize("name", sorted(SCRIPTS))
def test_an_example_that_names_the_solver_imports_the_plugin(name):
    """A run cannot show this, since the tests have already registered the plugin."""
    source = (ROOT / "examples" / f"{name}.py").read_text(encoding="utf-8")
    imports = rf"^(import pyomo_adc|from ({'|'.join(SCRIPTS - WITHOUT_A_MODEL)}) import)\b"
    assert '"prox_adc"' not in source or re.search(imports, source, re.MULTILINE)


def test_every_example_and_picture_is_in_the_index():
    index = (ROOT / "docs" / "examples.md").read_text(encoding="utf-8")
    assert set(re.findall(r"`examples/(\w+)\.py`", index)) == SCRIPTS
    assert set(re.findall(r"^python examples/(\w+)\.py", index, re.MULTILINE)) >= set(EXPECTED)
    assert set(re.findall(r"\]\(images/(.+?)\)", index)) == set(gallery.FILES.values())


def test_a_picture_is_redrawn(tmp_path):
    gallery.run_example("redraw", "two_stage", "--into", tmp_path)
    assert 0 < (tmp_path / "examples" / "two_stage.png").stat().st_size < 50_000


@pytest.mark.heavy
def test_paper_figures_are_drawn(monkeypatch, tmp_path):
    # The benchmarks collect garbage before each solve, which serves only their timings.
    monkeypatch.setattr(gc, "collect", lambda *_: 0)
    monkeypatch.setattr(sys, "argv", ["paper_figures", "--into", str(tmp_path), "--steps", "4"])
    paper_figures.main()
    assert len(list(tmp_path.glob("paper_figure_[2-5].png"))) == 4
