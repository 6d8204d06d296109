"""Discounted and total reward, solved one strongly connected component at a time, sinks first.

This is topological policy iteration. A model with time, a counter or a phase in its state falls
into many small components.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.exact.bellman import Dynamics
from pilearn_gym.exact.chains import ChainValues
from pilearn_gym.exact.component_kernel import (
    EQUAL,
    TIE,
    TIED,
    WORSE,
    Room,
    StoppingTask,
    solve_components,
)
from pilearn_gym.exact.graph import Flags, proper_pairs
from pilearn_gym.exact.improvement import leads
from pilearn_gym.exact.linear import Vector
from pilearn_gym.exact.linear.tarjan import Components, States
from pilearn_gym.exact.newton import Actions
from pilearn_gym.exact.policy_iteration import UnboundedError, best_proper, finish, iterate
from pilearn_gym.exact.progress import report

_STATES_A_CALL = 250_000  # Python sees Ctrl-C only between calls
_LEAST_BLOCK = 2000  # states, over which a call of the general solver spreads its overhead
_SAME_VALUE = 1e-11


class Optimum(NamedTuple):
    """The best proper policy of a model with these rewards and stops, and each pair's `ties`."""

    policy: Actions
    exact: ChainValues
    ties: NDArray[np.int8]
    rewards: Vector
    stops: Vector

    @property
    def tied(self) -> Flags:
        """(S, A), True where only rounding tells a pair from the best."""
        return self.ties != WORSE

    def is_kept_by(self, model: Dynamics, policy: Actions) -> bool:
        """Whether a policy of tied actions loses nothing, as it may over very many steps."""
        acts = policy < model.n_actions
        changed = np.flatnonzero(acts & (policy != self.policy))
        if (self.ties[changed, policy[changed]] == EQUAL).all():
            return True
        pairs, best = np.flatnonzero(acts) * model.n_actions + policy[acts], self.exact.values
        rewards = np.full(self.rewards.size, -np.inf)
        rewards[pairs] = self.rewards[pairs]
        earned = optimise_in_order(model, 1, rewards, np.where(acts, -np.inf, self.stops)).exact
        size = np.abs(best).max(where=best > -np.inf, initial=0)
        return bool((earned.values >= best - _SAME_VALUE * size).all())


def optimise_in_order(
    model: Dynamics,
    gamma: float,
    rewards: Vector | None = None,
    stops: Vector | None = None,
    stopped: Flags | None = None,
) -> Optimum:
    """Return the best policy that surely ends or stops, and its values: -inf where there is none.

    Args:
        rewards: (S, A), in place of the model's. -inf masks an action.
        stops: what action A, to stop, pays in each state. -inf masks it.
        stopped: whole components in which stopping is known to be best.
    """
    n, table = model.n_states, model.paying(rewards)
    stops = np.full(n, -np.inf) if stops is None else stops
    ties = np.zeros((n, model.n_actions), np.int8)
    task = StoppingTask(
        table, stops, float(gamma), np.zeros(n, np.int64), np.zeros(n), ties.ravel()
    )
    if model.is_small:
        error = _solve_block(model, task, np.arange(n, dtype=np.uint32))
    else:
        components = model.components
        if stopped is not None and stopped.any():
            task.values[stopped], task.policy[stopped] = stops[stopped], model.n_actions
            components = components.without(stopped)
        error = _solve_each(model, task, components)
    return Optimum(task.policy, ChainValues(None, task.values, error), ties, table.rewards, stops)


def _solve_each(model: Dynamics, task: StoppingTask, components: Components) -> float:
    """Solve what the kernel can, and the rest in blocks. Return the values' error."""
    (order, starts), room = components, Room.of(task.table, model.components)
    done, error = 0, 0.0

    def after(size: int) -> int:
        return min(int(starts.searchsorted(starts[done] + size)), starts.size - 1)

    while starts[done] < order.size:
        last = after(_STATES_A_CALL)
        done = solve_components(task, components, done, last, room)
        if done < last:
            first, done = done, after(_LEAST_BLOCK)
            block = np.sort(order[starts[first] : starts[done]])
            error = max(error, _solve_block(model, task, block))
        report(f"solved {starts[done]:,} of {order.size:,} states")
    return error


def _solve_block(model: Dynamics, task: StoppingTask, states: States) -> float:
    """Solve states that lead only to each other and to solved ones. Return the values' error."""
    task.values[states] = 0
    block = model.part(states, task.table.rewards, task.gamma * task.values)
    if task.gamma < 1:
        policy, exact = finish(block, task.gamma, iterate(block, task.gamma))
        task.policy[states], task.values[states] = policy, exact.values
        return exact.error
    may_stop = task.stops[states] > -np.inf
    usable = proper_pairs(block, may_stop)
    improper = ~(may_stop | usable.any(axis=1))
    stops = np.where(improper, 0, task.stops[states])
    block = block.with_stop(usable, stops)
    try:
        policy, exact = best_proper(block)
    except UnboundedError as loop:
        loop.state = int(states[loop.state])
        raise
    task.policy[states], task.values[states] = policy, np.where(improper, -np.inf, exact.values)
    lead, noise = leads(block, policy, exact.values, exact.error)
    task.ties.reshape(-1, model.n_actions)[states] = TIED * (lead >= -TIE * noise)[:, :-1]
    return exact.error
