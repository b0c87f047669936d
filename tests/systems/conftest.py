from pathlib import Path

import pytest

import kernode as kn


@pytest.fixture(scope="session")
def pendulum():
    """The model that the default command learns from `data=pendulum`."""
    return kn.load(Path(__file__).parents[1] / "fixtures/v2/system")
