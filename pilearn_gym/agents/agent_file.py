"""What an agent file holds. `docs/files.md` describes the format."""

from typing import Any

from pilearn_gym.agents.guarantees.certificate import Certificate
from pilearn_gym.agents.learner import Learner, Problem
from pilearn_gym.agents.sampling.explorer import Explorer
from pilearn_gym.envs.spaces import Codec
from pilearn_gym.files.archive import Arrays, FilePath, flatten, read_agent, unflatten, write_agent

__all__ = ["FilePath", "load", "save"]

_PLAIN = "num_timesteps", "gamma", "access"
_GENERATORS = "_rng", "_predict_rng"


def save(agent: Any, path: FilePath) -> None:
    """Write all that the agent needs to go on exactly as it would have."""
    learner = agent._learner
    header = {
        "class": _library_class(type(agent)),
        "settings": agent._settings,
        **{name: getattr(agent, name) for name in _PLAIN},
        "certificate": agent.certificate,
        "spaces": agent._codecs,
        "generators": [getattr(agent, name).bit_generator.state for name in _GENERATORS],
        "learner": learner and learner.kind,
    }
    arrays: Arrays = {"stream": agent._stream}
    if learner:
        arrays |= {"mask": learner.problem.mask, "start": learner.problem.start}
        arrays |= flatten(learner.state, "state")
        arrays |= {f"notes.{name}": array for name, array in learner.notes.items()}
    if agent._explorer:
        arrays |= flatten(agent._explorer, "explorer")
    write_agent(path, header, arrays)


def load(cls: type, path: FilePath) -> Any:
    """Return the agent in a file, which must be of class `cls`."""
    header, arrays = read_agent(path)
    if header["class"] != _library_class(cls):
        raise ValueError(f"{path} holds a {header['class']}. Use {header['class']}.load(path).")
    agent = cls(**header["settings"])
    for name in _PLAIN:
        setattr(agent, name, header[name])
    for name, state in zip(_GENERATORS, header["generators"], strict=True):
        getattr(agent, name).bit_generator.state = state
    agent._stream = arrays["stream"]
    agent.certificate = header["certificate"] and Certificate(**header["certificate"])
    agent._codecs = header["spaces"] and tuple(map(_codec, header["spaces"]))
    if header["learner"]:
        kind = Learner.kinds[header["learner"]]
        agent._learner = kind.restore(
            Problem(arrays["mask"], arrays["start"], agent.gamma),
            unflatten(kind.state_type, "state", arrays),
            {name[6:]: array for name, array in arrays.items() if name.startswith("notes.")},
        )
    if "explorer.run" in arrays:
        agent._explorer = unflatten(Explorer, "explorer", arrays)
    return agent


def _library_class(cls: type) -> str:
    """Name the package's own class, which a user's may extend."""
    return next(base.__name__ for base in cls.__mro__ if base.__module__.startswith("pilearn_gym"))


def _codec(fields: dict[str, Any]) -> Codec:
    parts: Any = (tuple(value) if isinstance(value, list) else value for value in fields.values())
    return Codec(*parts)
