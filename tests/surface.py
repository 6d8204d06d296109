"""The public surface as plain data: names, arguments, env ids, flags and JSON keys."""

import contextlib
import inspect
import io
import json
import re

import gymnasium as gym

import pilearn_gym
from pilearn_gym import PiLearningAgent, TabularMDP, agents, envs
from pilearn_gym.cli import main

COMMANDS = "learn", "solve", "evaluate", "diagnose", "compare", "list"
JSON_RUNS = (
    "learn Forest --samples 9000 --seed 0",
    "learn Forest --epsilon 3 --seed 0",
    "learn Blackjack-v1 --samples 500 --seed 0",
    "solve Forest --method lp",
    "diagnose Forest",
    "compare Forest --agents pi --samples 99 --seeds 2 --jobs 1",
    "list",
)


def arguments(function):
    """Each argument's name, whether it may be given by position, and its default."""
    return [
        [p.name, p.kind < p.VAR_POSITIONAL, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
        if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    ]


def members(thing):
    found = {name: getattr(thing, name, None) for name in dir(thing) if name[0] != "_"}
    return {
        name: arguments(member) if inspect.ismethod(member) else None
        for name, member in found.items()
        if not hasattr(gym.Wrapper, name) or name in ("reset", "step")
    }


def results():
    env = gym.make("pilearn/Forest-v0").unwrapped
    mdp = TabularMDP.from_env(env)
    agent = PiLearningAgent(seed=0).learn(mdp, epsilon=3)
    comparison = pilearn_gym.compare(mdp, ["pi"], total_timesteps=99, seeds=1)
    return {
        "TabularMDP": mdp,
        "TabularEnv": env,
        "SimulatorEnv": pilearn_gym.SimulatorEnv(lambda s, a, rng: (s, 0), 1, 1),
        "FourQueues": gym.make("pilearn/FourQueues-v0").unwrapped,
        "GenerativeWrapper": pilearn_gym.GenerativeWrapper(env, print),
        "PiLearningAgent": agent,
        "ModelBasedAgent": agents.ModelBasedAgent().learn(mdp, 999),
        "PhasedQAgent": agents.PhasedQAgent().learn(mdp, 999),
        "Report": agent.report,
        "LostSales": envs.LostSales(),
        "CrissCross": envs.CrissCross(),
        "Certificate": agent.certificate,
        "Solution": pilearn_gym.solve(mdp),
        "Diagnosis": pilearn_gym.diagnose(mdp),
        "Estimate": pilearn_gym.estimate_value(mdp, agent.policy, 999),
        "LearningCurve": pilearn_gym.LearningCurve(mdp, 1),
        "Comparison": comparison,
        "Run": comparison.runs[0],
    }


def output(line):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main(line.split())
    return text.getvalue()


def keys(data, prefix=""):
    if isinstance(data, list):
        return keys(data[0], prefix) if data else []
    if not isinstance(data, dict):
        return []
    inner = (keys(value, f"{prefix}{key}.") for key, value in data.items() if key != "policy")
    return [prefix + key for key in data] + [key for found in inner for key in found]


def describe():
    exported = {
        f"{module.__name__}.{name}": getattr(module, name)
        for module in (pilearn_gym, agents, envs)
        for name in module.__all__
    }
    calls = {
        name: None if isinstance(each, type) and issubclass(each, Exception) else arguments(each)
        for name, each in exported.items()
    }
    for kind, result in results().items():
        calls |= {f"{kind}.{name}": found for name, found in members(result).items()}
    ids = [name for name in gym.registry if name.startswith("pilearn/")]
    lists = {
        f"flags of {name}": sorted(set(re.findall(r"\[(--[\w-]+)", output(f"{name} --help"))))
        for name in COMMANDS
    }
    lists |= {line: keys(json.loads(output(f"{line} --json"))) for line in JSON_RUNS}
    lists["envs"] = [
        f"{name} {env.observation_space} {env.action_space} {env.spec.max_episode_steps}"
        for name, env in zip(ids, map(gym.make, ids), strict=True)
    ]
    return {"calls": calls, "lists": lists}
