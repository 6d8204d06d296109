"""Policy iteration on one strongly connected component after another, compiled.

A single state has a closed form. In a larger component, each policy's chain is decomposed in turn,
and its cycles are eliminated, or swept until their error is proven to be rounding. Whatever is
too much work that way, or has no proper policy, is left to the caller.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pilearn_gym._compile import inlined, kernel, read_only
from pilearn_gym.exact.bellman import Table
from pilearn_gym.exact.improvement import ROUNDING
from pilearn_gym.exact.linear.elimination import Elimination, Vector, eliminate, substitute
from pilearn_gym.exact.linear.tarjan import Components, Search, States, decompose
from pilearn_gym.exact.newton import Actions

TIE = 10  # times the rounding error
WORSE, TIED, EQUAL = range(3)

_MOST_POLICIES, _MOST_IMPROVING_SWEEPS, _MOST_SEARCHING_SWEEPS = 60, 4, 200
# What a cycle may cost, in passes over its transitions: at first, and then before giving up, when
# it may also take as many multiplications as a call of the general solver takes time.
_FIRST_PASSES, _LAST_PASSES, _CALL = 16, 64, 5_000_000
_MOST_SWEEPS = 500  # any slower, and their rounding errors add up to more than ROUNDING
_PROVEN = 1e-15
_LARGEST = 1e250  # of a value, so that what follows cannot overflow
_ONE = np.uint32(1)
_NO: Any = np.False_  # a literal would make Numba compile a kernel twice


class StoppingTask(NamedTuple):
    """A model in which action A stops for `stops`, and the arrays that receive its solution.

    A reward of -inf masks an action. `ties` says of each pair whether it is worse than the best,
    tied with it within rounding, or equal to the last bit.
    """

    table: Table
    stops: Vector
    gamma: float
    policy: Actions
    values: Vector
    ties: NDArray[np.int8]


class Local(NamedTuple):
    """The component at hand, numbered from 0, without self-loops or masked pairs.

    State i has the choices `firsts[i]` up to `firsts[i + 1]`. Choice c has the value
    `constants[c] + Σ weights·x[columns]` over the entries `rows[c]` up to `rows[c + 1]`. The
    weights fall short of 1 by `exits[c]`. `sizes` are the constants before anything cancelled.
    """

    firsts: States
    actions: States
    constants: Vector
    sizes: Vector
    exits: Vector
    rows: States
    columns: States
    successors: States  # a read-only view of the columns, which is what `decompose` takes
    weights: Vector
    chosen: States
    x: Vector


class Room(NamedTuple):
    """Scratch arrays. `place` and `place_in_cycle` number the states at hand, and are else -1."""

    local: Local
    place: NDArray[np.int32]
    place_in_cycle: NDArray[np.int32]
    search: Search
    system: Elimination
    vectors: Vector

    @classmethod
    def of(cls, table: Table, components: Components) -> "Room":
        """Allocate for the largest component. Pages that stay untouched cost nothing."""
        n = int(np.diff(components.starts).max())
        choices, entries = n * (table.n_actions + 1) + 1, table.successors.size
        firsts, actions, rows, chosen = np.empty((4, choices), np.uint32)
        constants, sizes, exits, x = np.empty((4, choices))
        columns = np.empty(entries, np.uint32)
        moves = columns, read_only(columns), np.empty(entries)
        return cls(
            Local(firsts, actions, constants, sizes, exits, rows, *moves, chosen, x),
            np.full(components.order.size, -1, np.int32),
            np.full(n, -1, np.int32),
            Search.room(n),
            Elimination.room(n, entries, _LAST_PASSES * n + min(n * n, _CALL)),
            np.empty((5, n)),
        )


@kernel
def solve_components(
    task: StoppingTask, components: Components, first: int, last: int, room: Room
) -> int:
    """Solve components `first` up to `last`. Return the first one that is left unsolved."""
    (order, starts), local = components, room.local
    for component in range(first, last):
        states = order[starts[component] : starts[component + 1]]
        if states.size == 1:
            if not _solve_state(task, np.uint64(states[0]), local.constants, local.sizes):
                return component
            continue
        if not (_gather(task, states, room.place, local) and _iterate_policies(room, states.size)):
            return component
        _scatter(task, states, local)
    return last


@inlined
def _solve_state(task: StoppingTask, state: Any, q: Vector, noise: Vector) -> bool:
    """Solve a state that leads only to itself and to solved ones. Say no if it earns for ever."""
    n_actions, offsets, successors, probabilities, rewards, ending = task.table
    gamma, first = task.gamma, state * np.uint64(n_actions)
    best, best_noise, choice = task.stops[state], 0.0, n_actions
    for a in range(n_actions):
        pair = first + np.uint64(a)
        k, until, q[a] = offsets[pair], offsets[pair + _ONE], -np.inf
        if k == until or rewards[pair] == -np.inf:
            continue
        ahead, size, leaving = 0.0, abs(rewards[pair]), ending[pair]
        while k < until:
            if successors[k] != state:
                term = probabilities[k] * task.values[successors[k]]
                ahead, size, leaving = ahead + term, size + abs(term), leaving + probabilities[k]
            k += _ONE
        leaving = 1 - gamma + gamma * leaving
        if ahead == -np.inf or (leaving == 0 and rewards[pair] <= 0):
            continue
        if not size < _LARGEST * leaving:
            return False
        q[a], noise[a] = (rewards[pair] + gamma * ahead) / leaving, ROUNDING * size / leaving
        if q[a] - noise[a] > best + best_noise:
            best, best_noise, choice = q[a], noise[a], a
    task.values[state], task.policy[state] = best, choice
    for a in range(n_actions):
        if q[a] > -np.inf:
            task.ties[first + np.uint64(a)] = _tie(best - q[a], best_noise + noise[a])
    return True


@inlined
def _tie(shortfall: float, noise: float) -> int:
    return EQUAL if shortfall <= 0 else TIED if shortfall <= TIE * noise else WORSE


@inlined
def _scatter(task: StoppingTask, states: States, local: Local) -> None:
    """Write a solved component to the task."""
    n_actions = task.table.n_actions
    for i in range(states.size):
        state, chosen, here = states[i], local.chosen[i], local.x[i]
        task.values[state], task.policy[state] = here, local.actions[chosen]
        best = _advantage(local, chosen, here)
        for c in range(local.firsts[i], local.firsts[i + 1]):
            if local.actions[c] < n_actions:
                shortfall = best - _advantage(local, c, here)
                noise = _noise(local, c, here) + _noise(local, chosen, here) if shortfall > 0 else 0
                task.ties[state * n_actions + local.actions[c]] = _tie(shortfall, noise)


@inlined
def _gather(task: StoppingTask, states: States, place: NDArray[np.int32], local: Local) -> bool:
    """Fill in `local`. Say no if a value overflows, or a state can stay put and earn."""
    n_actions, offsets, successors, probabilities, rewards, ending = task.table
    firsts, actions, constants, sizes, exits, rows, columns, _, weights, _, _ = local
    gamma, c, used, is_bounded = task.gamma, np.uint64(0), np.uint64(0), True
    for i in range(states.size):
        place[states[i]] = i
    firsts[0] = rows[0] = 0
    for i in range(states.size):
        state = states[i]
        if task.stops[state] > -np.inf:  # the first choice wins ties
            actions[c], constants[c], sizes[c], exits[c] = n_actions, task.stops[state], 0, 1
            c += _ONE
            rows[c] = used
        for a in range(n_actions):
            pair = np.uint64(state * n_actions + a)
            if offsets[pair] == offsets[pair + _ONE] or rewards[pair] == -np.inf:
                continue
            begin, ahead, size, outside, inside = used, 0.0, 0.0, ending[pair], 0.0
            for k in range(offsets[pair], offsets[pair + _ONE]):
                j, p = successors[k], probabilities[k]
                if j == state:
                    continue
                if place[j] >= 0:
                    columns[used], weights[used] = place[j], p
                    used, inside = used + _ONE, inside + p
                else:
                    ahead, size = ahead + p * task.values[j], size + p * abs(task.values[j])
                    outside += p
            leaving = 1 - gamma + gamma * (outside + inside)
            if leaving == 0 or ahead == -np.inf:
                used, is_bounded = begin, is_bounded and not (leaving == 0 and rewards[pair] > 0)
                continue
            actions[c], constants[c] = a, (rewards[pair] + gamma * ahead) / leaving
            stay = 1 / leaving
            sizes[c] = (abs(rewards[pair]) + size) * stay
            exits[c] = (1 - gamma + gamma * outside) * stay
            is_bounded &= sizes[c] < _LARGEST
            for k in range(begin, used):
                weights[k] *= gamma * stay
            c += _ONE
            rows[c] = used
        firsts[i + 1] = c
    for state in states:
        place[state] = -1
    return is_bounded


@inlined
def _value(local: Local, c: Any) -> float:
    value, k = local.constants[c], np.uint64(local.rows[c])
    while k < local.rows[c + _ONE]:
        value += local.weights[k] * local.x[local.columns[k]]
        k += _ONE
    return value


@inlined
def _advantage(local: Local, c: Any, here: float) -> float:
    """Return a choice's value minus `here`, by differences, so that a rare exit still counts."""
    lead, k = local.constants[c] - local.exits[c] * here, np.uint64(local.rows[c])
    while k < local.rows[c + _ONE]:
        lead += local.weights[k] * (local.x[local.columns[k]] - here)
        k += _ONE
    return lead


@inlined
def _noise(local: Local, c: Any, here: float) -> float:
    """Bound an advantage's rounding error, to which moves between equal values add nothing."""
    size, k = local.sizes[c] + local.exits[c] * abs(here), np.uint64(local.rows[c])
    while k < local.rows[c + _ONE]:
        there = local.x[local.columns[k]]
        size += local.weights[k] * (abs(there) + abs(here)) * (there != here)
        k += _ONE
    return ROUNDING * size


@inlined
def _improve(local: Local, i: Any) -> bool:
    """Back up state i, and say whether its choice changed. The present one wins ties."""
    current, here = np.uint64(local.chosen[i]), local.x[i]
    present = best = _advantage(local, current, here)
    choice, c = current, np.uint64(local.firsts[i])
    while c < local.firsts[i + _ONE]:
        lead = _advantage(local, c, here)
        if lead > best and lead - _noise(local, c, here) > present + _noise(local, current, here):
            best, choice = lead, c
        c += _ONE
    if best > 0 and best > _noise(local, choice, here):
        local.x[i] = _value(local, choice)
    local.chosen[i] = choice
    return choice != current


@inlined
def _find_proper(local: Local, n: int) -> tuple[bool, bool]:
    """Give each state a choice that may exit, or lead to a state that already has one.

    Of these it takes the best, as if the moves to the other states were to stay put. Say whether
    every state has a choice, and whether there was no such move, so that x is exact.
    """
    firsts, _, constants, _, exits, rows, columns, _, weights, chosen, x = local
    for step in range(n):
        x[step] = -np.inf
    unknown, is_exact = n, True
    for sweep in range(_MOST_SEARCHING_SWEEPS):
        before = unknown
        for step in range(n):
            i, guessed = np.uint64(n - 1 - step if sweep & 1 else step), False
            if x[i] > -np.inf:
                continue
            for c in range(firsts[i], firsts[i + _ONE]):
                value, known, guesses, k = constants[c], exits[c], False, np.uint64(rows[c])
                while k < rows[c + _ONE]:
                    if x[columns[k]] > -np.inf:
                        value, known = value + weights[k] * x[columns[k]], known + weights[k]
                    else:
                        guesses = True
                    k += _ONE
                if known > 0 and value / known > x[i]:
                    x[i], chosen[i], guessed = value / known, c, guesses
            unknown, is_exact = unknown - (x[i] > -np.inf), is_exact and not guessed
        if unknown == 0 or unknown == before:
            break
    return unknown == 0, is_exact


@inlined
def _iterate_policies(room: Room, n: int) -> bool:
    """Evaluate and improve. Only strict improvements are taken, so a proper policy stays proper."""
    local = room.local
    is_proper, is_exact = _find_proper(local, n)
    for _ in range(_MOST_POLICIES if is_proper else 0):
        if not (is_exact or _evaluate(room, n)):
            return False
        for sweep in range(_MOST_IMPROVING_SWEEPS):
            changed = False
            for step in range(n):
                changed |= _improve(local, np.uint64(n - 1 - step if sweep & 1 else step))
            if not changed:
                if sweep == 0:
                    return True
                break
        is_exact = False
    return False


@inlined
def _evaluate(room: Room, n_states: int) -> bool:
    """Set x to the policy's values, or say that it is improper or too much work."""
    local, _, place, search, system, vectors = room
    _, _, constants, _, exits, rows, _, columns, weights, chosen, x = local
    order, starts = search.found
    for i in range(n_states):
        search.edges[i, 0], search.edges[i, 1] = rows[chosen[i]], rows[chosen[i] + _ONE]
    for component in range(decompose(columns, n_states, _NO, search)):
        cycle = order[starts[component] : starts[component + 1]]
        n, used, most_exits = cycle.size, 0, 0.0
        if n == 1:
            x[cycle[0]] = _value(local, chosen[cycle[0]])
            continue
        for row in range(n):
            place[cycle[row]] = row
        for row in range(n):
            c = chosen[cycle[row]]
            value, leaving = constants[c], exits[c]
            for k in range(rows[c], rows[c + _ONE]):
                if place[columns[k]] < 0:
                    value, leaving = value + weights[k] * x[columns[k]], leaving + weights[k]
                else:
                    system.indices[used], system.data[used] = place[columns[k]], weights[k]
                    used += 1
            vectors[0, row], vectors[1, row], vectors[2, row] = value, leaving, x[cycle[row]]
            system.indptr[row + 1], most_exits = used, max(most_exits, leaving)
        for i in cycle:
            place[i] = -1
        if most_exits == 0 or not _solve_cycle(system, vectors, n):
            return False
        for row in range(n):
            x[cycle[row]] = vectors[0, row]
            if not abs(vectors[0, row]) < _LARGEST:
                return False
    return True


@inlined
def _solve_cycle(system: Elimination, vectors: Vector, n: int) -> bool:
    """Replace b by the solution, by elimination or Gauss-Seidel sweeps, whichever is done first.

    After any number of sweeps from `guess`, the error of x is at most `inside`, the probability of
    not having left yet, times that of the guess (Quatmann and Katoen 2018).
    """
    indptr, indices, data = system.indptr, system.indices, system.data
    b, exits, guess = vectors[0, :n], vectors[1, :n], vectors[2, :n]
    x, inside = vectors[3, :n], vectors[4, :n]
    for i in range(n):
        system.exits[i], system.seen_in[i], x[i], inside[i] = exits[i], -1, guess[i], 1.0
    done: Any = np.int64(0)
    sweeps, entries = 0, indptr[n] + n
    for work in _FIRST_PASSES * entries, _LAST_PASSES * entries + _CALL:
        done = eliminate(system, n, done, work)
        if done == n:
            substitute(system.factors, b, _NO)
            return True
        goal, before = min(sweeps + work // entries, _MOST_SWEEPS), 1.0
        while sweeps < goal:
            sweeps += 1
            most, moved, worst = 0.0, 0.0, 0.0
            for i in range(n):
                value, staying = b[i], 0.0
                for k in range(indptr[i], indptr[i + 1]):
                    value += data[k] * x[np.uint32(indices[k])]
                    staying += data[k] * inside[np.uint32(indices[k])]
                x[i], inside[i] = value, staying
                most, moved = max(most, staying), max(moved, abs(value - guess[i]))
                worst = max(worst, staying / (abs(value) + 1e-300))
            if most < 0.5 and (moved * worst < _PROVEN or most < _PROVEN**2):
                for i in range(n):
                    b[i] = x[i]
                return True
            if sweeps >= _FIRST_PASSES and before < 1 and (most / before) ** goal > 1e-6:
                break  # at this rate they will not get there
            before = most
    return False
