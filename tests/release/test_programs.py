"""The programs of each release's manual, and its examples, run on today's package."""

import functools
import re
import sys

import matplotlib
import pyomo.environ as pyo
import pytest

import pyomo_adc  # noqa: F401
from tests.release.releases import RELEASES
from tests.release.waivers import WAIVERS, Waiver, compiled

PAGES = [(release, page) for release in RELEASES for page in release.pages]
EXAMPLES = [(release, name) for release in RELEASES for name in release.examples]


def python_blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def run(release, program, blocks, namespace):
    """The blocks run in order, in one namespace, and hold their own asserts."""
    waivers = [each for each in WAIVERS if (each.release, each.program) == (release.name, program)]
    for code in compiled(blocks, program, waivers):
        exec(code, namespace)


@pytest.fixture(autouse=True)
def scratch_folder(monkeypatch, tmp_path):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def examples(release, unpacked, monkeypatch):
    """The folder of the release's examples, which import one another and none of today's."""
    folder = unpacked(release.commit) / "examples"
    names = {path.stem for path in folder.iterdir()}

    def imported():
        return [name for name in sys.modules if name.split(".")[0] in names]

    for name in imported():
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.syspath_prepend(folder)
    yield folder
    for name in imported():
        del sys.modules[name]


@pytest.mark.parametrize("release", RELEASES)
def test_no_program_is_left_out(release, unpacked):
    folder = unpacked(release.commit)
    pages = [page for page in folder.rglob("*.md") if python_blocks(page)]
    assert {page.relative_to(folder).as_posix() for page in pages} == set(release.pages)
    scripts = {path.stem for path in folder.glob("examples/*.py")}
    assert scripts == {*release.examples, *release.imported_only}


@pytest.mark.parametrize(("release", "page"), PAGES)
def test_page(release, page, unpacked):
    run(release, page, python_blocks(unpacked(release.commit) / page), {})


@pytest.mark.parametrize(("release", "name"), EXAMPLES)
def test_example(release, name, examples, monkeypatch, capsys, tmp_path):
    example = release.examples[name]
    if example.shortened:
        solver = type(pyo.SolverFactory("prox_adc"))
        short = functools.partialmethod(solver.solve, **example.shortened)
        monkeypatch.setattr(solver, "solve", short)
    monkeypatch.setattr(sys, "argv", [name, *example.arguments])
    path = examples / f"{name}.py"
    namespace = {"__name__": "__main__", "__file__": str(path)}
    run(release, f"examples/{name}.py", [path.read_text(encoding="utf-8")], namespace)
    assert re.search(example.prints, capsys.readouterr().out)
    pictures = [picture.relative_to(tmp_path).as_posix() for picture in tmp_path.rglob("*.png")]
    assert pictures == ([example.draws] if example.draws else [])


def test_every_waiver_names_a_program_that_runs():
    programs = {(release.name, page) for release, page in PAGES}
    programs |= {(release.name, f"examples/{name}.py") for release, name in EXAMPLES}
    assert [each for each in WAIVERS if (each.release, each.program) not in programs] == []


def test_a_waiver_spares_one_assertion_and_still_evaluates_it():
    blocks = ["items = [1, 2]\nassert items.pop() == 'gone'", "assert items == [2], 'not waived'"]
    waiver = Waiver("0000000", "page.md", 'items.pop()=="gone"', "A reason")
    waived, other = compiled(blocks, "page.md", [waiver])
    namespace = {}
    exec(waived, namespace)
    assert namespace["items"] == [1]
    with pytest.raises(AssertionError, match="not waived"):
        exec(other, namespace)


@pytest.mark.parametrize(("condition", "reason"), [("a", "Twice"), ("c", "Absent"), ("b", "")])
def test_a_waiver_needs_one_assertion_and_a_reason(condition, reason):
    waiver = Waiver("0000000", "page.md", condition, reason)
    with pytest.raises(ValueError, match="needs a reason and one assertion"):
        compiled(["assert a\nassert b", "assert a"], "page.md", [waiver])
