"""Simulators as people write them: SimPy, Ciw and salabim models, and states with no cap."""

import os
import time
import warnings

import numpy as np

from benchmarks.event_models import PROBLEMS
from benchmarks.report import QUICK, seconds, table
from pilearn_gym import EventEnv, PiLearningAgent, SimulatorEnv, TabularMDP, evaluate

# Ciw and salabim take 100 to 200 µs a decision, so a default run on all six models can take ten
# minutes a seed. BENCH_DECISIONS=0 asks for it.
SEEDS = int(os.environ.get("BENCH_SEEDS", 1))
DECISIONS = int(os.environ.get("BENCH_DECISIONS", 20_000 if QUICK else 200_000))

# The tables that score a policy reach far beyond the states that it visits.
warnings.filterwarnings("ignore", "The agent never met")


def decision_cost():
    """A model that does nothing, called directly and stepped as an env."""
    n = 20_000 if QUICK else 200_000

    def model(decide, rng, allowed=None):
        for now in range(n + 1):
            decide(now & 7, time=now * 0.5, total=-1.0 * now, allowed=allowed)

    def stepped(allowed):
        env = EventEnv(lambda decide, rng: model(decide, rng, allowed), ["a", "b", "c"])
        env.reset()
        for _ in range(n):
            env.step("b")

    def row(name, allowed):
        direct = seconds(lambda: model(lambda state, time, total, allowed: "b", None, allowed), 5)
        through = seconds(lambda: stepped(allowed), 5)
        return name, direct / n * 1e6, through / n * 1e6, (through - direct) / n * 1e6

    rows = row("all actions allowed", None), row("with allowed=", ["b", "c"])
    table("µs a decision", ["call", "a plain function", "EventEnv", "added"], rows)


def event_models():
    """The default agent on each model. Its policy is scored exactly, on the model's table."""

    def row(name, problem):
        best, began = problem.optimum(), time.process_time()
        agents = [
            PiLearningAgent(seed=seed).learn(problem.env(), DECISIONS or None)
            for seed in range(SEEDS)
        ]
        spent = (time.process_time() - began) / SEEDS
        losses = [max(best - problem.value(agent.decide), 0) / abs(best) for agent in agents]
        settled = f"{sum(agent.report.settled for agent in agents)} of {SEEDS}"
        steps = int(np.median([agent.num_timesteps for agent in agents]))
        return name, problem.library, f"{best:.4g}", f"{max(losses):.2%}", settled, steps, spent

    header = "model", "library", "optimum", "worst loss", "settled", "decisions", "CPU seconds"
    table("Event-driven models", header, (row(*each) for each in PROBLEMS.items()))


def criss_cross_events(state, action, arrival):
    """List the rates of the four events, each with the state that it leads to."""
    x1, x2, x3 = state
    served = {"serve 1": (x1 - 1, x2 + 1, x3), "serve 3": (x1, x2, x3 - 1), "idle": state}[action]
    arrivals = (arrival, (x1 + 1, x2, x3)), (arrival, (x1, x2, x3 + 1))
    return *arrivals, (2, served), (1, (x1, max(x2 - 1, 0), x3))


def criss_cross_with_no_cap(arrival):
    def simulate(state, action, rng):
        clock = rng.random() * (2 * arrival + 3)
        for rate, successor in criss_cross_events(state, action, arrival):  # noqa: B007
            if (clock := clock - rate) < 0:
                break
        return successor, -float(sum(state))

    def actions(state):
        return ["serve 3"] * (state[2] > 0) + ["serve 1"] * (state[0] > 0) + ["idle"]

    return SimulatorEnv.from_function(simulate, (0, 0, 0), actions)


def exact_cost(agent, arrival, caps):
    """Score a policy on a table whose caps it hardly ever reaches."""

    def outcomes(state, action):
        events = criss_cross_events(state, agent.decide(state), arrival)
        total, reward = 2 * arrival + 3, -sum(state)
        return [(rate / total, tuple(map(min, after, caps)), reward) for rate, after in events]

    return -evaluate(TabularMDP.from_function(outcomes, (0, 0, 0), [0]), lambda state: 0).value


def opened_states():
    """Criss-cross (Dai and Gluzman), learned from its simulator by the default run."""

    def row(regime, arrival, optimum, caps, seed):
        began, env = time.process_time(), criss_cross_with_no_cap(arrival)
        agent = PiLearningAgent(seed=seed).learn(env, 300_000 if QUICK else None)
        spent, report = time.process_time() - began, agent.report
        cost = exact_cost(agent, arrival, caps)
        figures = report.samples, report.states_met, f"{cost:.5g}", f"{cost / optimum - 1:.2%}"
        return regime, str(optimum), *figures, "yes" if report.settled else "no", spent

    regimes = ("BM", 0.6, 2.8288, (35, 40, 25)), ("BH", 0.9, 15.228, (90, 110, 30))
    header = "regime", "optimum", "samples", "states opened", "cost", "above", "settled", "CPU s"
    rows = (row(*regime, seed) for regime in regimes[: 2 - QUICK] for seed in range(SEEDS))
    table("Criss-cross with no cap", header, rows)


BENCHMARKS = decision_cost, event_models, opened_states
