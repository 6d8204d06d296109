"""`solve` against Storm on models with many strongly connected components."""

import json
import time
from functools import partial

import numpy as np

from benchmarks import solver_peers as peers
from benchmarks.report import MODELS, QUICK, geometric_mean, table
from pilearn_gym import TabularMDP, solve

LARGE = MODELS / "large"


def staged(n_stages, n_levels, moves, start, after=None):
    """States are (stage, level). `moves(stage, level)` yields rows for all of them at once.

    A row is an action, whether the stage advances, the next level, a probability and a reward.
    After the last stage the episode ends, or with `after` each level pays that for ever.
    """
    states = np.arange(n_stages * n_levels)
    stage, level = np.divmod(states, n_levels)
    rows = [
        (states, action, (stage + advance) * n_levels + to, chance, reward)
        for action, advance, to, chance, reward in moves(stage, level)
    ]
    last = states.size + np.arange(n_levels)
    rows.append((last, 0, last, 1.0, 0.0 if after is None else after))
    columns = [*map(np.concatenate, zip(*(np.broadcast_arrays(*r) for r in rows), strict=True))]
    ends = (columns[2] >= states.size) & (after is None)
    return TabularMDP.from_transitions(*columns, terminated=ends, start=start)


def selling_season(days, stock):
    """Each day, name one of three prices. A customer is likelier to pay a low one."""

    def moves(day, left):
        for action, price in enumerate((4, 7, 10)):
            sale = np.exp(-price / (4 + 2 * day / days))
            yield action, 1, np.maximum(left - 1, 0), sale, price * (left > 0)
            yield action, 1, left, 1 - sale, 0

    return staged(days, stock + 1, moves, stock)


def seasonal_stock(days, capacity):
    """Order 0, 2, 4 or 6 a day, against a demand of 0, 2 or 5 whose odds follow the seasons."""

    def moves(day, stock):
        busy = 0.3 + 0.2 * np.sin(day / 58)
        for action in range(4):
            held = np.minimum(stock + 2 * action, capacity)
            for demand, chance in (0, 0.6 - busy), (2, 0.4), (5, busy):
                cost = 3 * (action > 0) + 0.05 * held + 4 * np.maximum(demand - held, 0)
                yield action, 1, np.maximum(held - demand, 0), chance, -cost

    return staged(days, capacity + 1, moves, 0)


def shift_queue(phases, buffer):
    """A queue with two speeds, whose clock ticks once in 20 events. Each phase is a component."""

    def moves(phase, jobs):
        arrival = 0.35 + 0.1 * np.sin(phase / 40)
        for action, service in enumerate((0.3, 0.5)):
            cost = jobs + 12 * action
            yield action, 0, np.minimum(jobs + 1, buffer), arrival, -cost
            yield action, 0, np.maximum(jobs - 1, 0), service, -cost
            yield action, 0, jobs, np.maximum(0.95 - arrival - service, 0), -cost
            yield action, 1, jobs, 0.05, -cost

    return staged(phases, buffer + 1, moves, 0)


def savings(months, most):
    """Invest safely or boldly, and then live on the result for ever: a gain for each level."""

    def moves(_, wealth):
        for action, (up, down, chance) in enumerate(((1, 0, 0.1), (2, 1, 0.38), (6, 5, 0.47))):
            yield action, 1, np.minimum(wealth + up, most), chance, 0
            yield action, 1, np.maximum(wealth - down, 0), 1 - chance, 0

    return staged(months, most + 1, moves, most // 10, after=np.sqrt(np.arange(most + 1)))


GENERATED = {
    "Selling season, 1,000 days": (partial(selling_season, 1000, 200), 1),
    "Selling season, discounted": (partial(selling_season, 1000, 200), 0.999),
    "Seasonal stock, 2,000 days": (partial(seasonal_stock, 2000, 99), 1),
    "Queue over 2,000 phases": (partial(shift_queue, 2000, 49), 1),
    "Savings over 500 months": (partial(savings, 500, 299), None),
    "Selling season, 4,000 days": (partial(selling_season, 4000, 499), 1),
}


def model_checkers_models():
    """The converted benchmark models, if they are at hand. They are not distributed."""
    if not LARGE.is_dir():
        print(f"Skipping the model checkers' benchmarks: {LARGE} is absent.")
        return {}
    answers = json.loads((LARGE / "answers.json").read_text())
    return {
        name.removesuffix(".npz"): (partial(TabularMDP.read, LARGE / name), answer["gamma"])
        for name, answer in answers.items()
    }


def _timed(work):
    """Return the least CPU time of three runs, or of fewer if they are long, and the result."""
    times = []
    while len(times) < 3 and sum(times) < 2:
        began, result = time.process_time(), work()
        times.append(time.process_time() - began)
    return min(times), result


def against_storm():
    def rows(models):
        ratios = []
        for name, (make, gamma) in models.items():
            mdp = make()
            ours, best = _timed(partial(solve, mdp, gamma))
            theirs, result = _timed(peers.storm(mdp, gamma))
            values = np.abs(result.get_value_vector()[: mdp.n_states])
            difference = np.abs(values - np.abs(best.state_values)).max() / values.max()
            ratios.append(theirs / ours)
            objective = {None: "average", 1: "total"}.get(gamma, f"γ = {gamma}")
            yield name, mdp.n_states, objective, ours, theirs, ratios[-1], difference
        yield "geometric mean", "", "", "", "", geometric_mean(ratios), ""

    header = "model", "states", "reward", "`solve`, s", "Storm, s", "ratio", "values differ by"
    generated = dict(list(GENERATED.items())[: -1 if QUICK else None])
    for title, models in ("Protocols and plans", model_checkers_models()), ("Time", generated):
        if models:
            solve(selling_season(100, 50), 1)  # compiles
            table(f"{title}, against Storm's sound mode", header, rows(models))


BENCHMARKS = (against_storm,)
