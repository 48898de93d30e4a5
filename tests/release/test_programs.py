"""The programs of the release's manual, and its examples, run on today's package."""

import functools
import re
import runpy
import sys

import matplotlib
import pyomo.environ as pyo
import pytest

import pyomo_adc  # noqa: F401

PAGES = (
    "README.md",
    "docs/coming_from.md",
    "docs/expressions.md",
    "docs/optimal_value.md",
    "docs/scale.md",
    "docs/subsolvers.md",
    "docs/transformation.md",
    "docs/tutorial.md",
    "docs/value_at_risk.md",
    "docs/workflows.md",
)
# What each example must print. Where the optimum is only local, a better one may be found.
EXAMPLES = {
    "approachable": r"nonzero: \{0: \S+, 3: -1\.[45]\d*, 6: \S+\}",
    "bilevel": r"x = 1.0000, y = 3.0000",
    "chance_constraint": r"objective +29.894[23]",
    "constrained_inverse": r"locallyOptimal",
    "difference_of_convex": r"objective +0.7071",
    "inverse_optimal_value": r"(?s)paper's method.*objective +\d.*The default.*objective +\d",
    "own_loop": r"stock 80.0, true cost 80.0\n$",
    "pictures": "",
    "portfolio_var": r"(?s)CVaR: +infeasible.*VaR: +mean return 0\.1[12].*  (50|4\d) days",
    "two_stage": r"'wheat': 170, 'corn': 80, 'beets': 250",
    "var_frontier": r"(?s)limit on VaR 3.00%.*limit on CVaR 4.20%",
}
IMPORTED_ONLY = {"returns_csv"}
DRAWING = {"pictures", "var_frontier"}
# These take thousands of subproblems. Every line of them runs, but each solve is cut short;
# tests/test_examples.py runs today's versions of them to the end.
LONG = {"inverse_optimal_value", "pictures", "var_frontier"}
SHORT_RUN = 40


def python_blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.fixture(autouse=True)
def scratch_folder(monkeypatch, tmp_path):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def examples(release, monkeypatch):
    """The folder of the release's examples, which import one another and none of today's."""
    names = {*EXAMPLES, *IMPORTED_ONLY}
    for name in names:
        monkeypatch.delitem(sys.modules, name, raising=False)
    monkeypatch.syspath_prepend(release / "examples")
    yield release / "examples"
    for name in names:
        sys.modules.pop(name, None)


def test_no_program_is_left_out(release):
    pages = [page for page in release.rglob("*.md") if python_blocks(page)]
    assert {page.relative_to(release).as_posix() for page in pages} == set(PAGES)
    assert {path.stem for path in release.glob("examples/*.py")} == {*EXAMPLES, *IMPORTED_ONLY}


@pytest.mark.parametrize("page", PAGES)
def test_page(page, release):
    """The blocks run in order, in one namespace, and hold their own asserts."""
    namespace = {}
    for block in python_blocks(release / page):
        exec(compile(block, page, "exec"), namespace)


@pytest.mark.parametrize("name", EXAMPLES)
def test_example(name, examples, monkeypatch, capsys, tmp_path):
    if name in LONG:
        solver = type(pyo.SolverFactory("prox_adc"))
        short = functools.partialmethod(solver.solve, iteration_limit=SHORT_RUN)
        monkeypatch.setattr(solver, "solve", short)
    monkeypatch.setattr(sys, "argv", [name])
    runpy.run_path(str(examples / f"{name}.py"), run_name="__main__")
    assert re.search(EXAMPLES[name], capsys.readouterr().out)
    assert (tmp_path / f"{name}.png").exists() == (name in DRAWING)
