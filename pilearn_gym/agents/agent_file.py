"""What an agent carries from one `learn` to the next, and how a file holds it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pilearn_gym._random import Stream, new_stream
from pilearn_gym.agents import migrations
from pilearn_gym.agents.arrays import Arrays, as_values, under, within
from pilearn_gym.agents.guarantees.certificate import Certificate
from pilearn_gym.agents.guarantees.report import Findings
from pilearn_gym.agents.learner import Learner, Problem
from pilearn_gym.agents.output import Output
from pilearn_gym.envs.spaces import Codec
from pilearn_gym.files.archive import FilePath, read_agent, write_agent

ATTRIBUTES = "num_timesteps", "gamma", "access", "certificate"

_GENERATORS = "rng", "predict_rng"
_ROLES = "states", "actions"


@dataclass
class AgentState:
    """With an agent's settings and public attributes, this is all that its file holds."""

    rng: np.random.Generator
    predict_rng: np.random.Generator  # apart, so that evaluating does not change what is learned
    stream: Stream
    key: int  # with a pair and the index of its sample, it fixes that sample's random numbers
    codecs: tuple[Codec, Codec] | None = None
    learner: Learner | None = None
    findings: Findings | None = None

    @classmethod
    def of(cls, seed: int | None) -> "AgentState":
        """Know nothing yet."""
        rng, predict_rng = np.random.default_rng(seed).spawn(2)
        return cls(rng, predict_rng, new_stream(rng), int(rng.integers(2**63)))

    def output(self) -> Output:
        """Return the policy of an agent that has learned."""
        assert self.learner is not None
        assert self.codecs is not None
        return Output(self.learner, self.codecs[0], not self.findings or self.findings.may_mask)


class Saved(NamedTuple):
    """All that an agent needs to go on exactly as it would have."""

    class_name: str
    settings: dict[str, Any]
    attributes: dict[str, Any]
    state: AgentState


def save(saved: Saved, path: FilePath) -> None:
    """Write an agent file. `docs/agents.md` describes the format."""
    state, learner = saved.state, saved.state.learner
    spaces = [codec.dump() for codec in state.codecs or ()]
    header = {
        "class": saved.class_name,
        "settings": saved.settings,
        **saved.attributes,
        "spaces": [description for description, _ in spaces],
        "generators": [getattr(state, name).bit_generator.state for name in _GENERATORS],
        "key": state.key,
        "learner": learner and learner.kind,
        "findings": state.findings and state.findings._asdict(),
    }
    arrays: Arrays = {"stream": state.stream}
    for role, (_, numbering) in zip(_ROLES, spaces, strict=False):
        arrays |= under(role, numbering)
    if learner:
        problem, header["timed"] = learner.problem, learner.problem.timed
        arrays |= {"mask": problem.mask, "start": problem.start, "held_out": learner.held_out}
        arrays |= under("learner", learner.saved()) | under("model", learner.model.saved())
        for part in "round", "check":
            arrays |= under(
                part, {k: np.asarray(x) for k, x in vars(getattr(learner, part)).items()}
            )
    write_agent(path, header, arrays)


def load(path: FilePath) -> Saved:
    """Read an agent file of any version."""
    header, arrays = read_agent(path)
    arrays = {  # a file forgets that fields may be read as attributes
        name: array.view((np.record, array.dtype)) if array.dtype.names else array
        for name, array in arrays.items()
    }
    header, arrays = migrations.migrate(header, arrays)
    state = AgentState.of(0)
    for name, numbers in zip(_GENERATORS, header["generators"], strict=True):
        getattr(state, name).bit_generator.state = numbers
    state.stream, state.key = arrays["stream"], header["key"]
    state.findings = header["findings"] and Findings(**header["findings"])
    if header["spaces"]:
        states, actions = (
            Codec.restore(description, within(role, arrays))
            for role, description in zip(_ROLES, header["spaces"], strict=True)
        )
        state.codecs = states, actions
    if header["learner"]:
        problem = Problem(arrays["mask"], arrays["start"], header["gamma"], header["timed"])
        learner = Learner.kinds[header["learner"]].restored(problem, within("learner", arrays))
        state.learner, learner.held_out = learner, arrays["held_out"]
        learner.model.restore(within("model", arrays))
        for part in "round", "check":
            vars(getattr(learner, part)).update(as_values(within(part, arrays)))
    attributes = {name: header[name] for name in ATTRIBUTES}
    attributes["certificate"] = header["certificate"] and Certificate(**header["certificate"])
    return Saved(header["class"], header["settings"], attributes, state)
