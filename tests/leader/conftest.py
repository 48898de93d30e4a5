import pytest

from pyomo_adc.leader import space


@pytest.fixture(autouse=True)
def all_followers_are_large(monkeypatch):
    monkeypatch.setattr(space, "FEW_LIMITS", 0)
