"""Discounted and total reward, solved one strongly connected component at a time, sinks first.

This is topological policy iteration (compare Dai, Mausam, Weld and Goldsmith 2011). A model with
time, a counter or a phase in its state falls into many small components.
"""

import numpy as np

from pilearn_gym.exact.bellman import Dynamics
from pilearn_gym.exact.chains import ChainValues
from pilearn_gym.exact.component_kernel import TIE, Room, Task, solve_components
from pilearn_gym.exact.graph import Flags, proper_pairs
from pilearn_gym.exact.improvement import leads
from pilearn_gym.exact.linear import Vector
from pilearn_gym.exact.linear.tarjan import States
from pilearn_gym.exact.newton import Actions
from pilearn_gym.exact.policy_iteration import UnboundedError, best_proper, finish, iterate
from pilearn_gym.exact.progress import report

_STATES_A_CALL = 250_000  # Python sees Ctrl-C only between calls
_LEAST_BLOCK = 2000  # states, over which a call of the general solver spreads its overhead
_SAME_VALUE = 1e-11


def optimise_in_order(
    model: Dynamics, gamma: float, rewards: Vector | None = None, stops: Vector | None = None
) -> tuple[Actions, ChainValues, Flags]:
    """Return the best policy that surely ends or stops, and its values: -inf where there is none.

    The third result marks the pairs that only rounding tells from the best.

    Args:
        rewards: (S, A), in place of the model's. -inf masks an action.
        stops: what action A, to stop, pays in each state. -inf masks it.
    """
    n, table = model.n_states, model.paying(rewards)
    stops = np.full(n, -np.inf) if stops is None else stops
    tied = np.zeros((n, model.n_actions), bool)
    task = Task(table, stops, float(gamma), np.zeros(n, np.int64), np.zeros(n), tied.ravel())
    if model.is_small:
        error = _solve_block(model, task, np.arange(n, dtype=np.uint32))
        return task.policy, ChainValues(None, task.values, error), tied

    order, starts = components = model.components
    room, done, error = Room.of(table, components), 0, 0.0

    def after(size: int) -> int:
        return min(int(starts.searchsorted(starts[done] + size)), starts.size - 1)

    while starts[done] < n:
        last = after(_STATES_A_CALL)
        done = solve_components(task, components, done, last, room)
        if done < last:
            first, done = done, after(_LEAST_BLOCK)
            block = np.sort(order[starts[first] : starts[done]])
            error = max(error, _solve_block(model, task, block))
        report(f"solved {starts[done]:,} of {n:,} states")
    return task.policy, ChainValues(None, task.values, error), tied


def _solve_block(model: Dynamics, task: Task, states: States) -> float:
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
    task.tied.reshape(-1, model.n_actions)[states] = (lead >= -TIE * noise)[:, :-1]
    return exact.error


def loses(model: Dynamics, policy: Actions, rewards: Vector, stops: Vector, best: Vector) -> bool:
    """Whether a policy of tied actions falls short of `best`, as ties can over very many steps."""
    chosen = policy[:, None] == np.arange(model.n_actions)
    stops = np.where(policy == model.n_actions, stops, -np.inf)
    values = optimise_in_order(model, 1, np.where(chosen, rewards, -np.inf), stops)[1].values
    size = np.abs(best).max(where=best > -np.inf, initial=0)
    return bool((values < best - _SAME_VALUE * size).any())
