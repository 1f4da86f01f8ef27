import pytest


@pytest.fixture
def hasty(monkeypatch):
    """A guide starts sooner, for tests in which its start does not matter."""
    monkeypatch.setattr("torchstatvar.inference.guides._start._SETTLING_STEPS", 5)
