"""The best expected total reward of a model that terminates.

A state from which a policy can go on for ever at no cost is given an extra action, to stop. Then
only policies that end need be compared, and policy iteration keeps to those.
"""

import warnings
from functools import partial

import numpy as np
from scipy import sparse

from pilearn_gym.exact.bellman import Dynamics
from pilearn_gym.exact.chains import (
    ChainValues,
    chain_values,
    loop_values,
    reachable,
    recurrent_classes,
)
from pilearn_gym.exact.improvement import leads
from pilearn_gym.exact.linear import ConvergenceError, Vector
from pilearn_gym.exact.links import Flags, Links
from pilearn_gym.exact.newton import Actions
from pilearn_gym.exact.policy_iteration import far_sighted_policy, howard
from pilearn_gym.mdp.model import TabularMDP

_ADVICE = "give a gamma below 1 or a horizon."
_FOR_EVER = 1e9  # steps that never ending counts as, when ties are broken
_TIE = 10  # times the rounding error
_SAME_VALUE = 1e-11


def optimise_total(mdp: TabularMDP, model: Dynamics) -> tuple[Actions, ChainValues]:
    """Return an optimal policy and its values. Of equally good policies, it ends soonest."""
    links, rewards = Links(model), model.table.rewards.reshape(mdp.mask.shape)
    can_end = links.ways_out(mdp.mask) >= 0
    if not can_end[mdp.start > 0].any():
        raise _cannot_end(mdp, int(mdp.start.argmax()))
    free = links.sustainable(mdp.mask & (rewards == 0))
    can_rest = np.asarray(free.any(axis=1))
    usable = _usable_pairs(mdp, links, can_rest)
    doomed = ~usable.any(axis=1)

    stopping = _with_stop(model, usable, rewards, can_rest | doomed, 0.0)
    chosen, best = _best_ending(mdp, stopping)
    # To stop is to take free actions from then on, which lead only to states that are worth 0 too.
    resting = np.where(can_rest, free.argmax(axis=1), mdp.mask.argmax(axis=1))
    stops = chosen == model.n_actions
    stops |= reachable(model.chain(resting)[0], stops & can_rest)
    policy = np.where(stops, resting, chosen)

    lead, noise = leads(stopping, chosen, best.values, best.error)
    tied = (lead >= -_TIE * noise)[:, :-1]
    tied[np.arange(policy.size), policy] = ~doomed
    can_dawdle = rewards.ravel() >= 0, model.table.ending == 0, tied.ravel()
    if tied.sum(axis=1).max() > 1 and np.logical_and.reduce(can_dawdle).any():
        policy = _soonest(mdp, model, links, tied, policy, best.values)

    _warn_of_resting(mdp, model, policy, can_end)
    return policy, best._replace(values=np.where(doomed, -np.inf, best.values))


def _usable_pairs(mdp: TabularMDP, links: Links, can_rest: Flags) -> Flags:
    """Return the pairs that risk no dead end. Refuse a dead end that an episode can meet."""
    usable = mdp.mask
    dead_ends = stuck = links.ways_out(usable, can_rest) < 0
    if not dead_ends.any():
        return usable
    while usable[stuck].any():
        usable = links.sustainable(usable & ~stuck[:, None])
        stuck = links.ways_out(usable, can_rest) < 0
    states, _ = mdp.transition_pairs()
    going = ~mdp.terminated
    entries = mdp.probabilities[going], (states[going], mdp.next_states[going])
    met = reachable(sparse.csr_array(entries, shape=(mdp.n_states,) * 2), mdp.start > 0)
    if (met & dead_ends).any():
        raise _cannot_end(mdp, int((met & dead_ends).argmax()))
    if (mdp.expected_rewards[stuck] > 0).any():  # then their values need not be -inf
        raise _cannot_end(mdp, int(dead_ends.argmax()))
    return usable


def _with_stop(
    model: Dynamics, allowed: Flags, rewards: Vector, may_stop: Flags, stop_reward: float
) -> Dynamics:
    """Keep the allowed pairs, and add a last action that ends the episode."""
    _, offsets, successors, probabilities, _, ending = model.table
    lengths = (offsets[1:] - offsets[:-1]).astype(np.int64)
    kept = np.repeat(allowed.ravel(), lengths)
    lengths = lengths.reshape(allowed.shape) * allowed
    places = lengths.sum(axis=1).cumsum()[may_stop]
    return Dynamics(
        model.n_actions + 1,
        np.append(0, np.column_stack([lengths, may_stop]).cumsum()),
        np.insert(successors[kept], places, np.flatnonzero(may_stop)),
        np.insert(probabilities[kept], places, 0),
        np.column_stack([rewards * allowed, stop_reward * may_stop]).ravel(),
        np.column_stack([ending.reshape(allowed.shape) * allowed, may_stop]).ravel(),
        threads=model.threads,
    )


def _best_ending(mdp: TabularMDP, model: Dynamics) -> tuple[Actions, ChainValues]:
    """Return the best of the policies that surely end, in a model where every state has one."""
    policy = far_sighted_policy(model)
    if _loops(mdp, model, policy).any():
        P, _, ending = model.chain(policy)
        ways_out = Links(model).ways_out(np.ones((model.n_states, model.n_actions), dtype=bool))
        policy = np.where(reachable(P.T, ending > 0), policy, ways_out)
    return howard(model, 1.0, policy, partial(_keep_ending, mdp, model))


def _keep_ending(mdp: TabularMDP, model: Dynamics, new: Actions, old: Actions) -> None:
    """Undo changes that close a loop. Unless it earns, only rounding made it look better."""
    while (looping := _loops(mdp, model, new)).any():
        new[looping] = old[looping]


def _loops(mdp: TabularMDP, model: Dynamics, policy: Actions) -> Flags:
    """Return the states that a policy circles among for ever. Refuse a loop that earns."""
    P, rewards, ending = model.chain(policy)
    looping = recurrent_classes(P, ending) >= 0
    if (rewards[looping] > 0).any():
        gains, _ = loop_values(P[looping][:, looping], rewards[looping])
        if gains.max() > 0:
            state = int(np.flatnonzero(looping)[gains.argmax()])
            raise ValueError(
                f"The total reward has no limit: from state {mdp.state_labels[state]!r}, a policy "
                f"that takes action {mdp.action_labels[policy[state]]!r} earns {gains.max():.3g} a "
                f"step and never ends. Mend the rewards, or {_ADVICE}"
            )
    return looping


def _soonest(
    mdp: TabularMDP, model: Dynamics, links: Links, tied: Flags, policy: Actions, values: Vector
) -> Actions:
    """Return the policy of tied actions that ends in the fewest steps, if it loses nothing."""
    endless = links.ways_out(tied) < 0
    race = _with_stop(model, tied & ~endless[:, None], -np.ones(tied.shape), endless, -_FOR_EVER)
    try:
        quick = np.where(endless, policy, _best_ending(mdp, race)[0])
        earned = chain_values(*model.chain(quick), 1.0).values
    except ConvergenceError:  # the steps can overflow where the rewards do not
        return policy
    loses = (earned < values - _SAME_VALUE * np.abs(values).max()) & tied.any(axis=1)
    return policy if loses.any() else quick


def _warn_of_resting(mdp: TabularMDP, model: Dynamics, policy: Actions, can_end: Flags) -> None:
    P, _, ending = model.chain(policy)
    idle = (recurrent_classes(P, ending) >= 0) & can_end
    if idle.any() and (idle := idle & reachable(P, mdp.start > 0)).any():
        warnings.warn(
            f"The best policy never ends from state {mdp.state_labels[int(idle.argmax())]!r}: a "
            "loop that pays nothing beats every way out. To force an end, give the loop a cost.",
            stacklevel=4,
        )


def _cannot_end(mdp: TabularMDP, state: int) -> ValueError:
    return ValueError(
        f"gamma=1 asks for the total reward, but no policy can end the episode from state "
        f"{mdp.state_labels[state]!r}. Mark it as terminal, or {_ADVICE}"
    )
