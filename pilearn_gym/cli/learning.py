"""The `learn` command."""

import math
import time
import warnings
from argparse import Namespace
from dataclasses import asdict
from typing import Any

from pilearn_gym._compat import add_note, without_warnings
from pilearn_gym.agents.guarantees.estimate import estimate_value
from pilearn_gym.agents.guarantees.report import UnsettledWarning
from pilearn_gym.cli.display import show
from pilearn_gym.cli.options import agent_name, check_outputs, make_agent, make_env, workers
from pilearn_gym.envs.env_table import Env
from pilearn_gym.exact import solvers
from pilearn_gym.experiments.curve import LearningCurve
from pilearn_gym.experiments.plots import plot_agent
from pilearn_gym.experiments.source import table_of
from pilearn_gym.files.tables.writer import write_policy
from pilearn_gym.mdp.model import TabularMDP
from pilearn_gym.mdp.objective import describe_objective

INTERRUPTED = 130

Facts = tuple[dict[str, Any], dict[str, str]]  # for JSON, and for people


def learn(options: Namespace) -> int:
    """Learn, then show the policy's value beside the optimum. Ctrl-C keeps what was learned."""
    check_outputs(options)
    env = make_env(options)
    mdp = TabularMDP.from_env(env) if options.exact else table_of(env, at_most=0)
    agent: Any = make_agent(options, mdp)
    curve = _GeometricCurve(mdp, every=int(mdp.mask.sum())) if mdp and options.plot else None
    began, stop = time.perf_counter(), None
    try:
        with workers(options), warnings.catch_warnings():
            if not options.json:
                warnings.simplefilter("ignore", UnsettledWarning)  # the report is printed
            proof = {"epsilon": options.epsilon, "delta": options.delta}
            agent.learn(env, options.samples, **proof, callback=curve, n_jobs=options.jobs)
    except (KeyboardInterrupt, Exception) as error:
        if not (agent.num_timesteps and hasattr(agent, "policy")):
            raise
        stop = error
    seconds = time.perf_counter() - began

    states, actions = agent._known.codecs
    labels = (mdp.state_labels, mdp.action_labels) if mdp else (states.labels(), actions.labels())
    policy = agent.policy
    if options.save:
        agent.save(options.save)
    if options.policy:
        write_policy(options.policy, policy, *labels)
    if options.plot:
        plot_agent(agent, curve, options.plot)
    if isinstance(stop, Exception):
        if options.save:
            add_note(stop, f"The agent was saved to {options.save}.")
        raise stop

    facts: dict[str, Any] = {"problem": options.problem, "agent": agent_name(options)}
    facts |= {"gamma": agent.gamma, "access": agent.access}
    facts |= {"samples": agent.num_timesteps, "seconds": seconds, "interrupted": stop is not None}
    rows = {"Problem": options.problem, "Agent": repr(agent)}
    rows |= {"Objective": describe_objective(agent.gamma), "Access": str(agent.access)}
    rows["Samples"] = f"{agent.num_timesteps:,} in {seconds:.2f} s" + ", interrupted" * bool(stop)
    for more_facts, more_rows in _value(options, agent, env, mdp), _certificate(options, agent):
        facts, rows = facts | more_facts, rows | more_rows
    report = None if stop else agent.report
    facts["report"] = report and asdict(report) | {"settled": report.settled}
    show(options, facts, rows, policy, labels, report=report)
    return INTERRUPTED if stop else 0


def _value(options: Namespace, agent: Any, env: Env, mdp: TabularMDP | None) -> Facts:
    if mdp:
        value = solvers.evaluate(mdp, agent.policy, agent.gamma).value
        scale = solvers.GapScale(mdp, agent.gamma)
        return {"value": value, "optimum": scale.optimum, "gap": scale.gap(value)}, {
            "Value": f"{value:.6g} (exact)",
            "Optimum": f"{scale.optimum:.6g}",
            "Gap": f"{scale.gap(value):.4f} (0 is optimal, 1 is acting at random)",
        }
    with without_warnings():  # learn has given those about the env
        found = estimate_value(env, agent, gamma=agent.gamma, seed=options.seed)
    rows = {"Value": f"{found.value:.6g} ± {found.upper - found.value:.2g} (simulated, 95%)"}
    if size := getattr(env.unwrapped, "n_transitions", 0):
        rows["Optimum"] = f"add --exact, which builds a table of up to {size:,} transitions"
    return {"value": found.value, "interval": [found.lower, found.upper]}, rows


def _certificate(options: Namespace, agent: Any) -> Facts:
    if not (proof := agent.certificate):
        return {}, {}
    text = (
        f"value ≥ {proof.lower:.6g}, optimum ≤ {proof.upper:.6g}, with confidence "
        f"{1 - proof.delta:g}: {'' if proof.certified else 'not '}within {proof.epsilon:g}"
    )
    if agent_name(options) == "pi-paper":
        text += " (by Theorem 3, if tau and t_mix are right)"
    return {"certificate": asdict(proof) | {"certified": proof.certified}}, {"Certificate": text}


class _GeometricCurve(LearningCurve):
    def __call__(self, agent: Any) -> None:
        super().__call__(agent)
        self.every = math.ceil(1.3 * agent.num_timesteps)
