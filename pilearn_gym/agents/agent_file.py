"""What an agent file holds. `docs/files.md` describes the format."""

from typing import Any

from pilearn_gym.agents.guarantees.certificate import Certificate
from pilearn_gym.agents.knowledge import Knowledge
from pilearn_gym.agents.learner import Learner, Problem
from pilearn_gym.agents.sampling.explorer import Explorer
from pilearn_gym.envs.spaces import Codec
from pilearn_gym.files.archive import Arrays, FilePath, flatten, read_agent, unflatten, write_agent

__all__ = ["FilePath", "load", "save"]

_PLAIN = "num_timesteps", "gamma", "access"
_GENERATORS = "rng", "predict_rng"


def save(agent: Any, settings: dict[str, Any], known: Knowledge, path: FilePath) -> None:
    """Write all that the agent needs to go on exactly as it would have."""
    learner = known.learner
    header = {
        "class": _library_class(type(agent)),
        "settings": settings,
        **{name: getattr(agent, name) for name in _PLAIN},
        "certificate": agent.certificate,
        "spaces": known.codecs,
        "generators": [getattr(known, name).bit_generator.state for name in _GENERATORS],
        "learner": learner and learner.kind,
    }
    arrays: Arrays = {"stream": known.stream}
    if learner:
        arrays |= {"mask": learner.problem.mask, "start": learner.problem.start}
        arrays |= flatten(learner.state, "state")
        arrays |= {f"notes.{name}": array for name, array in learner.notes.items()}
    if known.explorer:
        arrays |= flatten(known.explorer, "explorer")
    write_agent(path, header, arrays)


def load(cls: type, path: FilePath) -> tuple[Any, Knowledge]:
    """Return the agent in a file, which must be of class `cls`."""
    header, arrays = read_agent(path)
    if header["class"] != _library_class(cls):
        raise ValueError(f"{path} holds a {header['class']}. Use {header['class']}.load(path).")
    agent, known = cls(**header["settings"]), Knowledge.of(0)
    for name in _PLAIN:
        setattr(agent, name, header[name])
    for name, state in zip(_GENERATORS, header["generators"], strict=True):
        getattr(known, name).bit_generator.state = state
    known.stream = arrays["stream"]
    agent.certificate = header["certificate"] and Certificate(**header["certificate"])
    known.codecs = header["spaces"] and tuple(map(_codec, header["spaces"]))
    if header["learner"]:
        kind = Learner.kinds[header["learner"]]
        known.learner = kind.restore(
            Problem(arrays["mask"], arrays["start"], agent.gamma),
            unflatten(kind.state_type, "state", arrays),
            {name[6:]: array for name, array in arrays.items() if name.startswith("notes.")},
        )
    if "explorer.run" in arrays:
        known.explorer = unflatten(Explorer, "explorer", arrays)
    return agent, known


def _library_class(cls: type) -> str:
    """Name the package's own class, which a user's may extend."""
    return next(base.__name__ for base in cls.__mro__ if base.__module__.startswith("pilearn_gym"))


def _codec(fields: dict[str, Any]) -> Codec:
    parts: Any = (tuple(value) if isinstance(value, list) else value for value in fields.values())
    return Codec(*parts)
