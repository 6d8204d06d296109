import os
import stat

import pytest

from pilearn_gym import PiLearningAgent
from pilearn_gym.envs import problems
from pilearn_gym.files.atomic import atomic_write

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX modes and pipes")


@posix_only
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_saving_over_a_file_keeps_its_mode(tmp_path, mode):
    model = problems.forest()
    agent = PiLearningAgent(seed=0).learn(model, 9000)
    for name, write in {"a.zip": agent.save, "m.csv": model.write, "m.npz": model.write}.items():
        (path := tmp_path / name).touch()
        path.chmod(mode)
        write(path)
        assert (stat.S_IMODE(path.stat().st_mode), path.stat().st_size > 0) == (mode, True)


@posix_only
def test_a_draft_is_as_private_as_its_target_and_a_failure_leaves_the_old_file(tmp_path):
    (path := tmp_path / "private").write_text("old")
    path.chmod(0o600)
    with pytest.raises(ZeroDivisionError), atomic_write(path) as file:  # noqa: PT012
        assert stat.S_IMODE(os.fstat(file.fileno()).st_mode) == 0o600
        file.write(b"new")
        raise ZeroDivisionError
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


@posix_only
def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        with atomic_write(path) as file:
            file.write(b"policy")
        assert (reader.read(), path.is_fifo()) == (b"policy", True)
