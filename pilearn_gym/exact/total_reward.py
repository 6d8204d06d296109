"""The best expected total reward, as a stochastic shortest path problem.

A state from which a policy can stay in a zero-reward end component is given an extra action, to
stop. Then only proper policies, which surely end or stop, need be compared.
"""

import numpy as np
from scipy import sparse

from pilearn_gym._warnings import warn
from pilearn_gym.exact.bellman import Dynamics
from pilearn_gym.exact.chains import ChainValues, recurrent_classes
from pilearn_gym.exact.components import Optimum, optimise_in_order
from pilearn_gym.exact.graph import Flags, Predecessors, reachable
from pilearn_gym.exact.linear import ConvergenceError, Vector
from pilearn_gym.exact.newton import Actions
from pilearn_gym.exact.policy_iteration import UnboundedError
from pilearn_gym.mdp.model import TabularMDP

__all__ = ["UnboundedError", "optimise_total", "plan_total", "warn_of_idling"]

_ADVICE = "give a gamma below 1 or a horizon."
_FOR_EVER = 1e9  # steps that never ending counts as, when ties are broken


def plan_total(mdp: TabularMDP) -> tuple[Actions, Vector]:
    """Return an optimal policy and its values, with no warning, for a model that need not be sound.

    A value is -inf where every policy risks paying for ever. The action there still heads for an
    end, if there is one. Raises `UnboundedError` if some policy earns without end.
    """
    model = Dynamics.of(mdp, gamma=1)
    policy, best, _ = _optimise(mdp, model)
    if (improper := best.values == -np.inf).any():
        if (mdp.expected_rewards[improper] > 0).any():
            _best_stopping(mdp, model, np.zeros(mdp.n_states))  # raises if a loop there earns
        ways_out = Predecessors(model).ways_out(mdp.mask)
        policy = np.where(improper & (ways_out >= 0), ways_out, policy)
    return policy, best.values


def optimise_total(mdp: TabularMDP, model: Dynamics) -> tuple[Actions, ChainValues, Flags]:
    """Return an optimal policy, its values, and the states where it idles although it could end.

    Refuses a model in which an episode cannot end, or can meet a dead end.
    """
    policy, best, idles = _optimise(mdp, model)
    improper, starts = best.values == -np.inf, mdp.start > 0
    if not (idles.any() or improper.any()):
        return policy, best, idles
    can_end = Predecessors(model).ways_out(mdp.mask) >= 0
    if not can_end[starts].any():
        raise _cannot_end(mdp, int(mdp.start.argmax()))
    if improper.any():
        dead_ends = Predecessors(model).ways_out(mdp.mask, ~improper) < 0
        states, going = mdp.transition_pairs()[0], ~mdp.terminated
        entries = mdp.probabilities[going], (states[going], mdp.next_states[going])
        met = reachable(sparse.csr_array(entries, shape=(mdp.n_states,) * 2), starts)
        if (met & dead_ends).any():
            raise _cannot_end(mdp, int((met & dead_ends).argmax()))
        if (mdp.expected_rewards[improper] > 0).any():  # then their values need not be -inf
            raise _cannot_end(mdp, int(dead_ends.argmax()))
    return policy, best, idles & can_end


def warn_of_idling(mdp: TabularMDP, model: Dynamics, policy: Actions, idles: Flags) -> None:
    """Warn if an episode may stay for ever among states from which it could end."""
    if not idles.any():
        return
    P, _, ending = model.chain(policy)
    idles = idles & (recurrent_classes(P, ending) >= 0) & reachable(P, mdp.start > 0)
    if idles.any():
        warn(
            f"The best policy never ends from state {mdp.state_labels[int(idles.argmax())]!r}: a "
            "loop that pays nothing beats every way out. To force an end, give the loop a cost."
        )


def _optimise(mdp: TabularMDP, model: Dynamics) -> tuple[Actions, ChainValues, Flags]:
    """Return the optimal policy that ends soonest, its values, and where it idles for ever."""
    rewards, ending = (by_pair.reshape(mdp.mask.shape) for by_pair in model.table[-2:])
    eventful = (rewards != 0) | (ending > 0)
    free = mdp.mask & ~eventful
    if free.any():
        free = Predecessors(model).sustainable(free)
    can_idle, idling = _first_actions(free)
    # Where nothing can ever be paid or end, there is nothing to solve.
    over = can_idle
    if can_idle.any():
        over = Predecessors(model).ways_out(mdp.mask, _first_actions(eventful)[0]) < 0
    best = _best_stopping(mdp, model, np.where(can_idle, 0, -np.inf), over)

    # To stop is to take free actions from then on, which lead only to states that are worth 0 too.
    policy, stop = best.policy, model.n_actions
    idles = (policy == stop) & can_idle
    if (idles & ~over).any():
        idles = reachable(model.chain(idling)[0], idles)
        policy[idles] = stop
    policy = _soonest(model, best, idles, over)
    idles &= policy == stop
    policy[idles] = idling[idles]
    improper = np.flatnonzero(policy == stop)
    policy[improper] = mdp.mask[improper].argmax(axis=1)
    return policy, best.exact, idles


def _first_actions(pairs: Flags) -> tuple[Flags, Actions]:
    """Return which states have one of these pairs, and its action."""
    has_one, first = np.zeros(len(pairs), bool), np.zeros(len(pairs), np.int64)
    states, actions = np.divmod(np.flatnonzero(pairs)[::-1], pairs.shape[1])
    has_one[states], first[states] = True, actions
    return has_one, first


def _best_stopping(
    mdp: TabularMDP, model: Dynamics, stops: Vector, stopped: Flags | None = None
) -> Optimum:
    try:
        return optimise_in_order(model, 1, None, stops, stopped)
    except UnboundedError as loop:
        loop.args = (
            f"The total reward has no limit: from state {mdp.state_labels[loop.state]!r}, a policy "
            f"that takes action {mdp.action_labels[loop.action]!r} earns {loop.gain:.3g} a step "
            f"and never ends. Mend the rewards, or {_ADVICE}",
        )
        raise


def _soonest(model: Dynamics, best: Optimum, idles: Flags, over: Flags) -> Actions:
    """Return the policy of tied actions that ends in the fewest steps, if it loses nothing."""
    policy, tied, table = best.policy, np.flatnonzero(best.tied), model.table
    has_choice = tied.size > np.count_nonzero(policy < model.n_actions)
    if not (has_choice and ((table.rewards[tied] >= 0) & (table.ending[tied] == 0)).any()):
        return policy  # where every step costs, a tie hides no delay that is free
    steps, stops = np.full(table.rewards.size, -np.inf), np.where(idles, -_FOR_EVER, -np.inf)
    steps[tied] = -1
    try:
        quick = optimise_in_order(model, 1, steps, stops, over).policy
        return quick if best.is_kept_by(model, quick) else policy
    except ConvergenceError:  # the steps can overflow where the rewards do not
        return policy


def _cannot_end(mdp: TabularMDP, state: int) -> ValueError:
    return ValueError(
        f"gamma=1 asks for the total reward, but no policy can end the episode from state "
        f"{mdp.state_labels[state]!r}. Mark it as terminal, or {_ADVICE}"
    )
