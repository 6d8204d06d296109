"""The `learn` command."""

import math
import time
import warnings
from argparse import Namespace
from dataclasses import asdict
from typing import Any

from pilearn_gym._warnings import add_note, without_warnings
from pilearn_gym.agents.guarantees.estimate import estimate_value
from pilearn_gym.agents.guarantees.report import UnsettledWarning
from pilearn_gym.cli.display import COSTS_AS_REWARDS, Units, show
from pilearn_gym.cli.options import agent_name, check_outputs, make_agent, open_problem, workers
from pilearn_gym.envs.description import Env
from pilearn_gym.exact import solvers
from pilearn_gym.experiments.curve import LearningCurve
from pilearn_gym.experiments.plots import plot_agent
from pilearn_gym.experiments.source import table_of
from pilearn_gym.files.policies import write_policy
from pilearn_gym.mdp.model import TabularMDP
from pilearn_gym.mdp.objective import describe_objective

INTERRUPTED = 130

Facts = tuple[dict[str, Any], dict[str, str]]  # for JSON, and for people


def learn(options: Namespace) -> int:
    """Learn, then show the policy's value beside the optimum. Ctrl-C keeps what was learned."""
    check_outputs(options)
    env, has_costs = open_problem(options)
    units = Units(has_costs)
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

    states, actions = agent._state.codecs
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
    objective = describe_objective(agent.gamma, agent._trained().problem.timed)
    facts |= {"objective": objective, "gamma": agent.gamma, "access": agent.access}
    facts |= {"samples": agent.num_timesteps, "seconds": seconds, "interrupted": stop is not None}
    rows = {"Problem": options.problem, "Agent": repr(agent)}
    rows |= {"Objective": units.words(objective), "Access": str(agent.access)}
    rows["Samples"] = f"{agent.num_timesteps:,} in {seconds:.2f} s" + ", interrupted" * bool(stop)
    value = _exact_value(agent, mdp, units) if mdp else _simulated_value(options, agent, env)
    for more_facts, more_rows in value, _certificate(options, agent, units):
        facts, rows = facts | more_facts, rows | more_rows
    report = None if stop else agent.report
    facts["report"] = report and asdict(report) | {"settled": report.settled}
    text = f"{COSTS_AS_REWARDS}\n{report}" if report and has_costs else report
    show(options, facts, rows, policy, labels, report=text)
    return INTERRUPTED if stop else 0


def _exact_value(agent: Any, mdp: TabularMDP, units: Units) -> Facts:
    scale = solvers.GapScale(mdp, agent.gamma)
    value = solvers.evaluate(mdp, agent.policy, scale.gamma).value
    return {**units.facts(value), "optimum": scale.optimum, "gap": scale.gap(value)}, {
        units.words("value").title(): f"{units.value(value):.6g} (exact)",
        "Optimum": f"{units.value(scale.optimum):.6g}",
        "Gap": f"{scale.gap(value):.4f} (0 is optimal, 1 is acting at random)",
    }


def _simulated_value(options: Namespace, agent: Any, env: Env) -> Facts:
    with without_warnings():  # learn has given those about the env
        found = estimate_value(env, agent, gamma=agent.gamma, seed=options.seed)
    rows = {"Value": f"{found.value:.6g} ± {found.upper - found.value:.2g} (simulated, 95%)"}
    if size := getattr(env.unwrapped, "n_transitions", 0):
        rows["Optimum"] = f"add --exact, which builds a table of up to {size:,} transitions"
    return {"value": found.value, "interval": [found.lower, found.upper]}, rows


def _certificate(options: Namespace, agent: Any, units: Units) -> Facts:
    if not (proof := agent.certificate):
        return {}, {}
    bounds = (
        "cost ≤ {:.6g}, optimum ≥ {:.6g}" if units.are_costs else "value ≥ {:.6g}, optimum ≤ {:.6g}"
    )
    text = (
        f"{bounds.format(units.value(proof.lower), units.value(proof.upper))}, with confidence "
        f"{1 - proof.delta:g}: {'' if proof.certified else 'not '}within {proof.epsilon:g}"
    )
    if agent_name(options) == "pi-paper":
        text += " (by Theorem 3, if tau and t_mix are right)"
    return {"certificate": asdict(proof) | {"certified": proof.certified}}, {"Certificate": text}


class _GeometricCurve(LearningCurve):
    def __call__(self, agent: Any) -> None:
        super().__call__(agent)
        self.every = math.ceil(1.3 * agent.num_timesteps)
