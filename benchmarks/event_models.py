"""Models in SimPy, Ciw and salabim, each beside a table that gives any policy's exact value.

The lines that `EventEnv` asks of a model end in "# added". No agent sees a table.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from scipy import special

from pilearn_gym import EventEnv, TabularMDP, evaluate, solve


class EventProblem(NamedTuple):
    """`view` gives the model's state for one of the table's, where there is a choice."""

    library: str
    model: Callable[..., None]
    actions: list[Any]
    table: Callable[[], TabularMDP]
    view: Callable[[Any], Any] = lambda state: state

    def env(self) -> EventEnv:
        return EventEnv(self.model, self.actions)

    def optimum(self) -> float:
        return solve(self.table()).value

    def value(self, decide: Callable[..., Any]) -> float:
        table = self.table()
        rule = {}
        for state, row in zip(table.state_labels, table.mask, strict=True):
            allowed = [action for action, ok in zip(table.action_labels, row, strict=True) if ok]
            choice = len(allowed) > 1
            rule[state] = decide(self.view(state), allowed=allowed) if choice else allowed[0]
        return evaluate(table, rule).value


class Meter:
    """Adds up a cost that accrues at a rate, as a model that reports its cost must."""

    def __init__(self):
        self.level = self.paid = self.since = 0.0

    def read(self, now, level=None):
        self.paid += self.level * (now - self.since)
        self.since, self.level = now, self.level if level is None else level
        return self.paid


def admission(decide, rng):
    """Arrivals at rate 2, service at 1, and no cap. A job costs 1 an hour, and a refusal 20."""
    import simpy

    sim, cost = simpy.Environment(), Meter()
    server = simpy.Resource(sim)

    def job():
        cost.read(sim.now, cost.level + 1)
        with server.request() as turn:
            yield turn
            yield sim.timeout(rng.exponential(1))
        cost.read(sim.now, cost.level - 1)

    def arrivals():
        while True:
            yield sim.timeout(rng.exponential(1 / 2))
            jobs = server.count + len(server.queue)
            if decide(jobs, time=sim.now, total=-cost.read(sim.now)) == "admit":  # added
                sim.process(job())
            else:
                cost.paid += 20

    sim.process(arrivals())
    sim.run()


def admission_table():
    def events(n, action):
        arrival = (2, min(n + 1, 200), 0) if action == "admit" else (2, n, -20)
        return [arrival, (1, max(n - 1, 0), 0)]

    return TabularMDP.from_rates(events, 0, ["refuse", "admit"], lambda n, action: -n)


LEVELS = [4, 6, 8, 10, 12, 14]


def stock(decide, rng):
    """Demands at rate 1, backlogged with no floor. One order at a time, with a mean lead time of 2.

    An order costs 16, a unit in stock 1 a day, and one backlogged 9.
    """
    import simpy

    sim, cost = simpy.Environment(), Meter()
    units, waiting = 6, False

    def change(by):
        nonlocal units, waiting
        units += by
        cost.read(sim.now, max(units, -9 * units))
        if not waiting:
            allowed = [level for level in LEVELS if level > units] + ["wait"]  # added
            level = decide(units, time=sim.now, total=-cost.paid, allowed=allowed)  # added
            if level != "wait":
                waiting, cost.paid = True, cost.paid + 16
                sim.process(delivery(level - units))

    def delivery(quantity):
        nonlocal waiting
        yield sim.timeout(rng.exponential(2))
        waiting = False
        change(quantity)

    def demands():
        while True:
            yield sim.timeout(rng.exponential(1))
            change(-1)

    sim.process(demands())
    sim.run()


def stock_table():
    def events(state, action):
        units, ordered = state
        if action != "wait":
            return [(math.inf, (units, action - units), -16)]
        return [(1, (max(units - 1, -50), ordered), 0)] + [(1 / 2, (units + ordered, 0), 0)] * (
            ordered > 0
        )

    def actions(state):
        return [level for level in LEVELS if level > state[0] and not state[1]] + ["wait"]

    return TabularMDP.from_rates(events, (6, 0), actions, lambda s, a: -max(s[0], -9 * s[0]))


def _run_ciw(cost, rng, **network):
    """Run a network for 2,000 hours, with a cost rate of 1 for each job in it."""
    import ciw

    class Jobs(ciw.trackers.SystemPopulation):
        def timestamp(self):
            cost.read(self.simulation.current_time, self.state)

    ciw.seed(int(rng.integers(2**31)))
    ciw.Simulation(ciw.create_network(**network), tracker=Jobs()).simulate_until_max_time(2000)


def routing(decide, rng):
    """Arrivals at rate 0.9 join one of two queues for good, served at rates 1 and 0.4. No cap."""
    import ciw

    cost = Meter()

    class Dispatcher(ciw.routing.NodeRouting):
        def next_node(self, ind):
            sim = self.simulation
            queues, now = sim.nodes[2:4], sim.current_time
            state = tuple(queue.number_of_individuals for queue in queues)  # added
            return queues[decide(state, time=now, total=-cost.read(now)) == "slow"]  # added

    routers = [Dispatcher(), ciw.routing.Leave(), ciw.routing.Leave()]
    _run_ciw(
        cost,
        rng,
        arrival_distributions=[ciw.dists.Exponential(0.9), None, None],
        service_distributions=[ciw.dists.Deterministic(0), *map(ciw.dists.Exponential, (1, 0.4))],
        number_of_servers=[math.inf, 1, 1],
        routing=ciw.routing.NetworkRouting(routers),
    )


def routing_table():
    def events(state, action):
        fast, slow = state
        joined = (min(fast + 1, 45), slow) if action == "fast" else (fast, min(slow + 1, 30))
        return [
            (0.9, joined, 0),
            (1, (max(fast - 1, 0), slow), 0),
            (0.4, (fast, max(slow - 1, 0)), 0),
        ]

    return TabularMDP.from_rates(events, (0, 0), ["fast", "slow"], lambda s, a: -sum(s))


def speed(decide, rng):
    """Arrivals at rate 3, and room for 20. A job is served at rate 2, 4 or 6, for 0.8 of that."""
    import ciw

    cost = Meter()

    class Service(ciw.dists.Distribution):
        def sample(self, t=None, ind=None):
            jobs = ind.simulation.nodes[1].number_of_individuals  # added
            rate = decide(jobs, time=t, total=-cost.read(t))  # added
            cost.paid += 0.8 * rate
            return rng.exponential(1 / rate)

    _run_ciw(
        cost,
        rng,
        arrival_distributions=[ciw.dists.Exponential(3)],
        service_distributions=[Service()],
        number_of_servers=[1],
        queue_capacities=[19],
    )


def speed_table():
    def events(state, action):
        jobs, rate = state
        if action:
            return [(math.inf, (jobs, action), -0.8 * action)]
        return [(3, (min(jobs + 1, 20), rate), 0)] + [(rate, (jobs - 1, 0), 0)] * (rate > 0)

    def actions(state):
        return [2, 4, 6] if state[0] and not state[1] else [0]

    return TabularMDP.from_rates(events, (0, 0), actions, lambda s, a: -s[0])


def replacement(decide, rng):
    """Life is 10 times a Weibull(2.5). Replace at a chosen age for 1, or at failure for 5."""
    import salabim

    sim = salabim.Environment(yieldless=True)

    class Machine(salabim.Component):
        def process(self):
            cost = 0
            while True:
                age = decide("new", time=sim.now(), total=-cost)  # added
                life = 10 * rng.weibull(2.5)
                self.hold(min(life, age))
                cost += 5 if life < age else 1

    Machine(env=sim)
    sim.run()


def replacement_table():
    def outcomes(state, age):
        hazard = (age / 10) ** 2.5
        mean_life = 10 * special.gamma(1.4) * special.gammainc(0.4, hazard)
        return [(1, state, 4 * math.exp(-hazard) - 5, False, mean_life)]

    return TabularMDP.from_function(outcomes, "new", range(1, 21))


CALLS = {"gold": (3, 10), "plain": (5, 3)}  # each kind's rate and revenue


def trunks(decide, rng):
    """Six lines, for calls of two kinds that last 1 on average. A call that is refused is lost."""
    import salabim

    sim = salabim.Environment(yieldless=True)
    lines, revenue = salabim.Resource(capacity=6, monitor=False, env=sim), 0

    class Call(salabim.Component):
        def process(self):
            self.request(lines)
            self.hold(rng.exponential(1))

    class Callers(salabim.Component):
        def process(self, kind):
            nonlocal revenue
            rate, price = CALLS[kind]
            while True:
                self.hold(rng.exponential(1 / rate))
                if not (free := lines.available_quantity()):
                    continue
                if decide((kind, free), time=sim.now(), total=revenue) == "accept":  # added
                    revenue += price
                    Call(env=sim)

    for kind in CALLS:
        Callers(kind=kind, env=sim)
    sim.run()


def trunks_table():
    def events(state, action):
        kind, free = state
        if kind:
            accepted = action == "accept"
            return [(math.inf, (None, free - accepted), CALLS[kind][1] * accepted)]
        calls = [(rate, (kind, free), 0) for kind, (rate, _) in CALLS.items() if free]
        return calls + [(6 - free, (None, free + 1), 0)] * (free < 6)

    def actions(state):
        return ["accept", "refuse"] if state[0] else ["refuse"]

    return TabularMDP.from_rates(events, (None, 6), actions)


PROBLEMS = {
    "admission": EventProblem("SimPy", admission, ["refuse", "admit"], admission_table),
    "(s, S) stock": EventProblem("SimPy", stock, [*LEVELS, "wait"], stock_table, lambda s: s[0]),
    "routing": EventProblem("Ciw", routing, ["fast", "slow"], routing_table),
    "service speed": EventProblem("Ciw", speed, [2, 4, 6], speed_table, lambda s: s[0]),
    "replacement": EventProblem("salabim", replacement, [*range(1, 21)], replacement_table),
    "trunk reservation": EventProblem("salabim", trunks, ["accept", "refuse"], trunks_table),
}
