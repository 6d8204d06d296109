import pytest

from pilearn_gym.agents.guarantees import estimate
from pilearn_gym.experiments import task


@pytest.fixture(autouse=True)
def short_simulations(monkeypatch):
    """Where there is no table, score on a twentieth of the usual steps."""
    monkeypatch.setattr(estimate, "_DEFAULT_SAMPLES", {True: 500_000, False: 5000})
    monkeypatch.setattr(task, "_SCOUTING_SAMPLES", 1000)
