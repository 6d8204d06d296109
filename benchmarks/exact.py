"""The exact solver against published optima and against its peers."""

import multiprocessing
import time
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import solver_peers as peers
from benchmarks.report import QUICK, seconds, table
from pilearn_gym import TabularMDP, evaluate, solve
from pilearn_gym.envs import CrissCross, FourQueues, LostSales, problems
from pilearn_gym.exact.linear import LooseSystem

# Zipkin (2008), for lead times 1 to 4, and Dai and Gluzman (2020).
ZIPKIN = {
    ("poisson", 4): (4.04, 4.40, 4.60, 4.73),
    ("poisson", 9): (5.44, 6.09, 6.53, 6.84),
    ("poisson", 19): (6.68, 7.66, 8.36, 8.89),
    ("poisson", 39): (7.84, 9.11, 10.04, 10.79),
    ("geometric", 4): (9.82, 10.24, 10.47, 10.61),
    ("geometric", 9): (14.51, 15.50, 16.14, 16.58),
    ("geometric", 19): (19.22, 20.89, 22.06, 22.95),
    ("geometric", 39): (23.87, 26.21, 27.96, 29.36),
}
CRISS_CROSS = {"IL": 0.671, "BL": 0.843, "IM": 2.084, "BM": 2.829}

PATIENCE = 10 if QUICK else 20  # seconds that a peer may run


def network(shape, events_by_action, action_costs):
    """Queues in which an event (chance, source, target) moves a job, unless its target is full."""
    lengths = np.indices(shape).reshape(len(shape), -1)
    states, columns = np.arange(lengths.shape[1]), []
    for action, (events, cost) in enumerate(zip(events_by_action, action_costs, strict=True)):
        for chance, source, target in [*events, (1 - sum(e[0] for e in events), None, None)]:
            after = (
                lengths
                + np.array([(k == target) - (k == source) for k in range(len(shape))])[:, None]
            )
            fits = ((after >= 0) & (after < np.array(shape)[:, None])).all(axis=0)
            successors = np.ravel_multi_index(np.where(fits, after, lengths), shape)
            row = states, action, successors, round(chance, 12), -cost - lengths.sum(axis=0)
            columns.append(np.broadcast_arrays(*row))
    return TabularMDP.from_transitions(*map(np.concatenate, zip(*columns, strict=True)))


def tandem():
    """Two queues in a row, each with a slow speed and a costly fast one."""
    speeds = [(first, second) for first in (0.24, 0.36) for second in (0.24, 0.36)]
    events = [[(0.28, None, 0), (first, 0, 1), (second, 1, None)] for first, second in speeds]
    return network((180, 180), events, [0, 30, 30, 60])


def routing():
    """Each job is sent to one of three unequal servers, which are busy 95% of the time."""
    services = [(rate, queue, None) for queue, rate in enumerate((0.1, 0.15, 0.25))]
    return network((35, 35, 35), [[(0.475, None, k), *services] for k in range(3)], [0, 0, 0])


SLOW = {
    "FourQueues, buffers 15": lambda: FourQueues((15,) * 4).table(),
    "CrissCross BH, cap 40": lambda: CrissCross("BH", cap=40).table(),
    "Tandem queues with two speeds": tandem,
    "Routing to three queues": routing,
}
MILLION = {
    "FourQueues (38, 25, 25, 38)": lambda: FourQueues((38, 25, 25, 38)).table(),
    "CrissCross BH, cap 100": lambda: CrissCross("BH", cap=100).table(),
}
OTHERS = {
    "Garnet, 100,000 states": partial(problems.garnet, 10**5, 4),
    "ServiceRate in heavy traffic, 1,001 states": partial(
        problems.service_rate, 1000, 0.45, (0.4, 0.45, 0.5)
    ),
}


def published_optima():
    def rows():
        for (demand, penalty), costs in ZIPKIN.items():
            for lead_time, cost in enumerate(costs[: 3 if QUICK else 4], 1):
                env = LostSales(lead_time=lead_time, penalty=penalty, demand=demand)
                yield row(f"LostSales, {demand}, p = {penalty}, L = {lead_time}", env, cost, 2)
        for regime, cost in CRISS_CROSS.items():
            yield row(f"CrissCross {regime}, cap 26", CrissCross(regime, cap=26), cost, 3)

    def row(name, env, cost, digits):
        mdp, began = env.table(), time.perf_counter()
        found = -solve(mdp).value
        elapsed, agrees = time.perf_counter() - began, round(found, digits) == cost
        return (
            name,
            mdp.n_states,
            f"{cost:.{digits}f}",
            f"{found:.5f}",
            "yes" if agrees else "NO",
            elapsed,
        )

    _compile()
    table("Published optima", ("model", "states", "published", "`solve`", "agrees", "s"), rows())


def _compile():
    solve(CrissCross("BH", cap=30).table())
    solve(CrissCross("BH", cap=15).table())
    solve(LostSales(lead_time=2).table())


def _in_own_process(work, *arguments):
    """Run `work(send, *arguments)`, and return what it sends. After "started", time is limited."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=work, args=(theirs.send, *arguments))
    process.start()
    theirs.close()
    try:
        answer = ours.recv()
        if answer == "started":
            return (ours.recv(), ours.recv()) if ours.poll(PATIENCE) else None
        return answer
    finally:
        process.kill()
        process.join()


def _run_peer(send, name, peer):
    run, policy = peer((SLOW | OTHERS)[name]())
    send("started")
    send(seconds(run, 1))
    send(policy())


def _race(title, models, rivals):
    def rows():
        for name, make in models.items():
            mdp = make()
            best = solve(mdp).value
            for peer in rivals:
                result, ours = _in_own_process(_run_peer, name, peer), seconds(partial(solve, mdp))
                if result:
                    loss = max(0.0, (best - evaluate(mdp, result[1]).value) / abs(best))
                    figures = result[0], result[0] / ours, loss
                else:
                    figures = f"more than {PATIENCE}", f"more than {int(PATIENCE / ours):,}", ""
                yield name, mdp.n_states, peer.__name__.replace("_", " "), ours, *figures

    header = "model", "states", "peer", "`solve`, s", "peer, s", "ratio", "peer's relative loss"
    table(title, header, rows())


def slow_mixing():
    models = dict(list(SLOW.items())[: 1 if QUICK else None])
    _race("Slowly mixing models", models, (peers.value_iteration, peers.mdpsolver, peers.stormpy))


def solvers():
    rivals = peers.mdpsolver, peers.pymdptoolbox, peers.stormpy
    _race("Other models", OTHERS, rivals[: 1 if QUICK else None])


def ring_garnet(n_states, n_actions, seed):
    """Each pair's five successors are random strides apart round a ring, with uneven weights."""
    rng, n_pairs = np.random.default_rng(seed), n_states * n_actions
    strides = rng.integers(1, n_states // 5, size=(n_pairs, 5)).cumsum(axis=1)
    successors = (rng.integers(n_states, size=(n_pairs, 1)) + strides) % n_states
    pairs, weights = (
        np.divmod(np.arange(n_pairs).repeat(5), n_actions),
        rng.dirichlet([1] * 5, n_pairs),
    )
    rewards = rng.random(n_pairs).repeat(5)
    return TabularMDP.from_transitions(*pairs, successors.ravel(), weights.ravel(), rewards)


def garnet_seeds():
    def row(make, seed):
        """Alternate with the peer, so that both meet the machine in the same mood."""
        mdp = make(10**5, 4, seed=seed)
        theirs, ours = seconds(peers.mdpsolver(mdp)[0], 1), seconds(partial(solve, mdp))
        return ours, theirs / ours

    def rows():
        for name, make in ("drawn freely", problems.garnet), ("by strides", ring_garnet):
            ours, ratios = np.transpose([row(make, seed) for seed in range(2 if QUICK else 8)])
            yield name, ours.min(), np.median(ours), ours.max(), ratios.min()

    header = "successors", "fastest seed, s", "median", "slowest", "mdpsolver's least ratio"
    table("Garnet with 100,000 states", header, rows())


def _estimated_sweeps(mdp, best):
    """Value iteration's span shrinks by e in each relaxation time of the optimal chain.

    That time is found by inverse iteration. The slow start of a real run is left out.
    """
    P = mdp.transition_matrix()[np.arange(mdp.n_states) * mdp.n_actions + best.policy]
    system, mode = LooseSystem(P, 1.0, np.zeros(mdp.n_states), 1e-9), best.bias
    for _ in range(12):
        mode = system.solve((mode - mode.mean()) / np.ptp(mode), 1e-3, 1000, level=True).x
    return int(np.ptp(mode) * -np.log(peers.SPAN))


def _against_an_estimate(send, name):
    _compile()
    mdp, began = (SLOW | MILLION)[name](), time.perf_counter()
    best = solve(mdp)
    ours = time.perf_counter() - began
    peak = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 2**20
    steps = peers.value_iteration_steps(mdp, np.zeros(mdp.n_states, np.int64))
    sweep, sweeps = seconds(partial(next, steps), 200), _estimated_sweeps(mdp, best)
    counted = (
        "" if name in MILLION else next(k for k, s in enumerate(steps, 201) if s <= peers.SPAN)
    )
    figures = ours, peak, 1e3 * sweep, sweeps, counted, sweep * sweeps, sweep * sweeps / ours
    send((name, mdp.n_states, f"{-best.value:.4f}", *figures))


def million_states():
    """The two small networks show how good the estimate of value iteration's sweeps is."""
    names = list(SLOW)[:1] if QUICK else [*list(SLOW)[:2], *MILLION]
    header = "model", "states", "cost", "`solve`, s", "peak GB, table included", "a sweep, ms"
    header += "sweeps, estimated", "sweeps, counted", "value iteration, s, estimated", "ratio"
    table("A million states", header, (_in_own_process(_against_an_estimate, n) for n in names))


def _evaluating(name, bad_rule):
    def timed(work):
        began, result = time.process_time(), work()
        return time.process_time() - began, result

    def row(rule, policy):
        evaluating, result = timed(lambda: evaluate(mdp, policy))
        occupying, _ = timed(lambda: result.occupancy)
        return rule, -result.value, solving, evaluating, occupying

    _compile()
    mdp = (SLOW | MILLION)[name]()
    solving, best = timed(partial(solve, mdp))
    rows = (row(*rule) for rule in (("optimal", best.policy), ("bad", bad_rule(mdp))))
    table(name, ("rule", "cost", "`solve`, s", "`evaluate`, s", "then `occupancy`, s"), rows)


def evaluating_four_queues():
    """The bad rule takes the longer queue, which is unstable."""
    name, buffers = (
        (next(iter(SLOW)), (15,) * 4) if QUICK else (next(iter(MILLION)), (38, 25, 25, 38))
    )
    _evaluating(name, lambda _: FourQueues(buffers).longer_queue_policy())


def evaluating_criss_cross():
    """The bad rule acts at random, so it idles, and the queues fill."""
    name = list(SLOW if QUICK else MILLION)[1]
    _evaluating(name, lambda mdp: mdp.mask / mdp.mask.sum(axis=1, keepdims=True))


BENCHMARKS = published_optima, slow_mixing, solvers, garnet_seeds, million_states
BENCHMARKS += evaluating_four_queues, evaluating_criss_cross
