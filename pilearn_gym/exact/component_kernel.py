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

_MOST_POLICIES, _MOST_IMPROVING_SWEEPS, _MOST_SEARCHING_SWEEPS = 60, 4, 200
# What a cycle may cost, in passes over its transitions: at first, and then before giving up, when
# it may also take as many multiplications as a call of the general solver takes time.
_FIRST_PASSES, _LAST_PASSES, _CALL = 16, 64, 5_000_000
_MOST_SWEEPS = 500  # any slower, and their rounding errors add up to more than ROUNDING
_PROVEN = 1e-15
_LARGEST = 1e250  # of a value, so that what follows cannot overflow
_ONE = np.uint32(1)


class Task(NamedTuple):
    """A model in which action A stops for `stops`, and the arrays that receive its solution.

    A reward of -inf masks an action. `tied` marks the pairs that only rounding tells from the best.
    """

    table: Table
    stops: Vector
    gamma: float
    policy: Actions
    values: Vector
    tied: NDArray[np.bool_]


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
            Elimination.room(n, entries, _LAST_PASSES * n),
            np.empty((5, n)),
        )


@kernel
def solve_components(task: Task, components: Components, first: int, last: int, room: Room) -> int:
    """Solve components `first` up to `last`. Return the first one that is left unsolved."""
    (order, starts), local, n_actions = components, room.local, task.table.n_actions
    for component in range(first, last):
        states = order[starts[component] : starts[component + 1]]
        if not _gather(task, states, room.place, local):
            return component
        if states.size > 1:
            if not (_find_proper(local, states.size) and _iterate_policies(room, states.size)):
                return component
        elif local.firsts[1]:
            local.x[0], local.chosen[0] = 0, 0
            _improve(local, np.uint32(0))
            local.x[0] = local.constants[local.chosen[0]]
        else:
            task.values[states[0]], task.policy[states[0]] = -np.inf, n_actions
            continue
        for i in range(states.size):
            state, chosen, here = states[i], local.chosen[i], local.x[i]
            task.values[state], task.policy[state] = here, local.actions[chosen]
            best, best_noise = _advantage(local, chosen, here)
            for c in range(local.firsts[i], local.firsts[i + 1]):
                if local.actions[c] < n_actions:
                    lead, noise = _advantage(local, c, here)
                    is_tied = best - lead <= TIE * (noise + best_noise)
                    task.tied[state * n_actions + local.actions[c]] = is_tied
    return last


@inlined
def _gather(task: Task, states: States, place: NDArray[np.int32], local: Local) -> bool:
    """Fill in `local`. Say no if a value overflows, or a state can stay put and earn."""
    (n_actions, offsets, successors, probabilities, rewards, ending) = task.table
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
                if states.size > 1 and place[j] >= 0:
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
            sizes[c], exits[c] = (
                (abs(rewards[pair]) + size) * stay,
                (1 - gamma + gamma * outside) * stay,
            )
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
    value = local.constants[c]
    for k in range(local.rows[c], local.rows[c + _ONE]):
        value += local.weights[k] * local.x[local.columns[k]]
    return value


@inlined
def _advantage(local: Local, c: Any, here: float) -> tuple[float, float]:
    """Return a choice's value minus `here`, and a bound on the rounding error of that.

    Moves between equal values add none, so that a rare exit from a loop still counts.
    """
    lead, size = (
        local.constants[c] - local.exits[c] * here,
        local.sizes[c] + local.exits[c] * abs(here),
    )
    for k in range(local.rows[c], local.rows[c + _ONE]):
        there = local.x[local.columns[k]]
        lead += local.weights[k] * (there - here)
        size += local.weights[k] * (abs(there) + abs(here)) * (there != here)
    return lead, ROUNDING * size


@inlined
def _improve(local: Local, i: Any) -> bool:
    """Back up state i, and say whether its choice changed. The present one wins ties."""
    choice = current = local.chosen[i]
    best, best_noise = _advantage(local, current, local.x[i])
    for c in range(local.firsts[i], local.firsts[i + 1]):
        if c != current:
            lead, noise = _advantage(local, c, local.x[i])
            if lead - noise > best + best_noise:
                best, best_noise, choice = lead, noise, np.uint32(c)
    if best > best_noise:
        local.x[i] = _value(local, choice)
    local.chosen[i] = choice
    return choice != current


@inlined
def _find_proper(local: Local, n: int) -> bool:
    """Give each state a choice that may exit, or lead to a state that already has one.

    Of these it takes the best, as if the moves to the other states were to stay put.
    """
    firsts, _, constants, _, exits, rows, columns, _, weights, chosen, x = local
    for step in range(n):
        x[step] = -np.inf
    unknown = n
    for sweep in range(_MOST_SEARCHING_SWEEPS):
        before = unknown
        for step in range(n):
            i = np.uint64(n - 1 - step if sweep & 1 else step)
            if x[i] > -np.inf:
                continue
            for c in range(firsts[i], firsts[i + _ONE]):
                value, known = constants[c], exits[c]
                for k in range(rows[c], rows[c + _ONE]):
                    if x[columns[k]] > -np.inf:
                        value, known = value + weights[k] * x[columns[k]], known + weights[k]
                if known > 0 and value / known > x[i]:
                    x[i], chosen[i] = value / known, c
            unknown -= x[i] > -np.inf
        if unknown in (0, before):
            break
    return unknown == 0


@inlined
def _iterate_policies(room: Room, n: int) -> bool:
    """Evaluate and improve. Only strict improvements are taken, so a proper policy stays proper."""
    local = room.local
    for _ in range(_MOST_POLICIES):
        if not _evaluate(room, n):
            return False
        for sweep in range(_MOST_IMPROVING_SWEEPS):
            changed = False
            for step in range(n):
                changed |= _improve(local, np.uint32(n - 1 - step if sweep & 1 else step))
            if not changed:
                if sweep == 0:
                    return True
                break
    return False


@inlined
def _evaluate(room: Room, n_states: int) -> bool:
    """Set x to the policy's values, or say that it is improper or too much work."""
    local, _, place, search, system, vectors = room
    _, _, constants, _, exits, rows, _, columns, weights, chosen, x = local
    order, starts = search.found
    for i in range(n_states):
        search.edges[i, 0], search.edges[i, 1] = rows[chosen[i]], rows[chosen[i] + _ONE]
    for component in range(decompose(columns, n_states, search)):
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
    done: Any = np.int64(0)  # a literal would make Numba compile a kernel twice
    transposed: Any = np.bool_(False)
    sweeps, entries = 0, indptr[n] + n
    for work in _FIRST_PASSES * entries, _LAST_PASSES * entries + _CALL:
        done = eliminate(system, n, done, work)
        if done == n:
            substitute(system.factors, b, transposed)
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
