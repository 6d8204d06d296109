"""From an agent's settings and knowledge to an archive's header and arrays, and back."""

from typing import Any, NamedTuple

import numpy as np

from pilearn_gym.agents.guarantees.certificate import Certificate
from pilearn_gym.agents.guarantees.report import Circumstances
from pilearn_gym.agents.knowledge import Knowledge
from pilearn_gym.agents.learner import Learner
from pilearn_gym.agents.problem import Problem
from pilearn_gym.agents.records import Arrays, under, within
from pilearn_gym.agents.saving import version_1
from pilearn_gym.envs.spaces import Codec
from pilearn_gym.files.archive import FilePath, read_agent, write_agent

ATTRIBUTES = "num_timesteps", "gamma", "access", "certificate"

_GENERATORS = "rng", "predict_rng"
_ROLES = "states", "actions"


class Saved(NamedTuple):
    """All that an agent needs to go on exactly as it would have."""

    class_name: str
    settings: dict[str, Any]
    attributes: dict[str, Any]
    known: Knowledge


def save(saved: Saved, path: FilePath) -> None:
    """Write an agent file."""
    known, learner = saved.known, saved.known.learner
    spaces = [codec.dump() for codec in known.codecs or ()]
    header = {
        "class": saved.class_name,
        "settings": saved.settings,
        **saved.attributes,
        "spaces": [description for description, _ in spaces],
        "generators": [getattr(known, name).bit_generator.state for name in _GENERATORS],
        "key": known.key,
        "learner": learner and learner.kind,
        "circumstances": known.circumstances and known.circumstances._asdict(),
    }
    arrays: Arrays = {"stream": known.stream}
    for role, (_, numbering) in zip(_ROLES, spaces, strict=False):
        arrays |= under(role, numbering)
    if learner:
        arrays |= {name: getattr(learner.problem, name) for name in ("mask", "start", "visits")}
        arrays |= under("learner", learner.saved()) | under("sketch", learner.sketch.saved())
    write_agent(path, header, arrays)


def load(path: FilePath) -> Saved:
    """Read an agent file of any version."""
    header, arrays = read_agent(path)
    arrays = {  # a file forgets that fields may be read as attributes
        name: array.view((np.record, array.dtype)) if array.dtype.names else array
        for name, array in arrays.items()
    }
    if header["version"] == 1:
        header, arrays = version_1.migrate(header, arrays)
    known = Knowledge.of(0)
    for name, state in zip(_GENERATORS, header["generators"], strict=True):
        getattr(known, name).bit_generator.state = state
    known.stream, known.key = arrays["stream"], header["key"]
    known.circumstances = header["circumstances"] and Circumstances(**header["circumstances"])
    if header["spaces"]:
        states, actions = (
            Codec.restore(description, within(role, arrays))
            for role, description in zip(_ROLES, header["spaces"], strict=True)
        )
        known.codecs = states, actions
    if header["learner"]:
        problem = Problem(arrays["mask"], arrays["start"], header["gamma"], arrays["visits"])
        kind = Learner.kinds[header["learner"]]
        known.learner = kind.restored(problem, within("learner", arrays))
        if sketch := within("sketch", arrays):
            known.learner.sketch.restore(sketch)
    attributes = {name: header[name] for name in ATTRIBUTES}
    attributes["certificate"] = header["certificate"] and Certificate(**header["certificate"])
    return Saved(header["class"], header["settings"], attributes, known)
