"""The Python blocks of each page run in order, in one namespace. They hold their own asserts."""

import re
from pathlib import Path

import matplotlib
import pytest

from pyomo_adc.algorithm.outcome import Ending
from pyomo_adc.plugins.options import OPTIONS

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])}
FOR_DEVELOPERS = ("CONTRIBUTING.md", "architecture.md")


def text(name):
    return PAGES[name].read_text(encoding="utf-8")


@pytest.mark.parametrize("name", PAGES)
def test_page(name, monkeypatch, tmp_path):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for block in re.findall(r"```python\n(.*?)```", text(name), re.DOTALL):
        exec(compile(block, name, "exec"), namespace)
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", text(name)):
        assert (PAGES[name].parent / target).exists(), target
    for path in re.findall(r"`([\w/]+/\w+\.py)`", text(name)):
        assert (ROOT / path).exists() or (ROOT / "pyomo_adc" / path).exists(), path


def test_tables_of_options_and_statuses():
    options = text("options.md")
    statuses = text("results.md")
    table = dict(re.findall(r"^\| `(\w+)` \| `([^`]+)`", options, re.MULTILINE))
    assert table == {name: repr(option.default) for name, option in OPTIONS.items()}
    assert all(f"`{ending.value}`" in statuses for ending in Ending)


@pytest.mark.parametrize("name", [name for name in PAGES if name not in FOR_DEVELOPERS])
def test_the_manual_uses_the_fields_words(name):
    prose = re.sub(r"```.*?```|`.*?`", "", text(name), flags=re.DOTALL)
    assert not re.findall(r"\b(?:rows?|laws?|mend\w*|unpaid|zoom\w*)\b", prose, re.IGNORECASE)
