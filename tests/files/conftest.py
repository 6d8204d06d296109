import pytest

from pilearn_gym import TabularMDP


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "m.csv").write_bytes(text.encode(encoding))
        return TabularMDP.read(tmp_path / "m.csv")

    return read
