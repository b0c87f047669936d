import pytest

from kernode.kernels import rule


@pytest.fixture(autouse=True)
def _definition(monkeypatch):
    """Keep all but long flows on torch: it is the definition, to which the kernels are held."""
    monkeypatch.setattr(rule, "_LEAST_SAVING_SECONDS", 0.5)
