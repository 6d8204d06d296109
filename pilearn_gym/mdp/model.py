"""The tabular model."""

import math
import os
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from pilearn_gym.mdp.arrays import array_transitions
from pilearn_gym.mdp.checks import as_indices
from pilearn_gym.mdp.frames import join_by_index
from pilearn_gym.mdp.labels import Labels
from pilearn_gym.mdp.paths import sample_path
from pilearn_gym.mdp.policies import Rule
from pilearn_gym.mdp.rates import RateSearch, RewardRate
from pilearn_gym.mdp.search import MAX_STATES, Actions, Outcomes, StateSearch
from pilearn_gym.mdp.transitions import compress


@dataclass(frozen=True, eq=False, repr=False)
class TabularMDP:
    """A finite Markov decision process, stored sparsely and read-only.

    Make one with `read` or a `from_…` method, which check their input.
    The transitions of state s, action a are entries `offsets[s·A + a]` up to `offsets[s·A + a + 1]`
    of `next_states`, `probabilities`, `rewards` and `terminated`. A pair with none is masked.

    A semi-Markov model also has `durations`, the time that each transition takes. One made
    `from_rates` has `reward_rates` too: its holding times are exponential, and `durations` and
    `rewards` are their means.

    >>> TabularMDP.from_arrays([[0, 1], [1, 0]], [1, 0])
    TabularMDP(2 states, 1 actions, 2 transitions)
    """

    offsets: NDArray[np.int64]
    next_states: NDArray[np.int32]
    probabilities: NDArray[np.float64]
    rewards: NDArray[np.float64]
    terminated: NDArray[np.bool_]
    start: NDArray[np.float64]
    state_labels: Labels
    action_labels: Labels
    durations: NDArray[np.float64] | None = None
    reward_rates: NDArray[np.float64] | None = None

    def __post_init__(self) -> None:
        # Compiled code trusts these arrays, so they must stay as they were checked.
        for field in vars(self).values():
            if isinstance(field, np.ndarray):
                field.flags.writeable = False

    @classmethod
    def from_transitions(
        cls,
        states: ArrayLike,
        actions: ArrayLike,
        next_states: ArrayLike,
        probabilities: ArrayLike,
        rewards: ArrayLike,
        *,
        terminated: ArrayLike | None = None,
        durations: ArrayLike | None = None,
        start: Any = None,
        state_labels: Labels | None = None,
        action_labels: Labels | None = None,
        normalise: bool = False,
    ) -> "TabularMDP":
        """Build a model from equally long columns with one transition a row.

        States and actions are numbers from 0, or names, which become the labels in the order met.
        A pair that is missing, or has a reward of -inf, is masked. A successor may be listed twice
        with different rewards. `start` is a state or a distribution, and defaults to the first.
        The labels name the states and actions in messages and files. `normalise` rescales each
        pair's probabilities to sum to 1. With `durations`, a reward is received at its step's
        start, and average reward and discounts are per unit of time.
        """
        columns = {"states": states, "actions": actions, "next_states": next_states}
        columns |= {"probabilities": probabilities, "rewards": rewards}
        joined: Any = join_by_index(columns | {"terminated": terminated, "durations": durations})
        return cls(**compress(joined, start, state_labels, action_labels, normalise))

    @classmethod
    def from_arrays(
        cls,
        P: Any,
        R: Any,
        *,
        durations: Any = None,
        action_axis: int | None = None,
        reward_action_axis: int | None = None,
        mask: ArrayLike | None = None,
        start: Any = None,
        terminal: Any = None,
        pay_terminal: bool | None = None,
        state_labels: Labels | None = None,
        action_labels: Labels | None = None,
        normalise: bool = False,
    ) -> "TabularMDP":
        """Build a model from transition probabilities and rewards.

        Args:
            P: dense with three axes; one (S·A, S) matrix with rows s·A + a; a list or dict with
                an (S, S) matrix for each action; or a list with each state's rows. Matrices may be
                sparse. An all-zero row masks the action.
            R: (S,), (S, A), (A, S), (S, S) by state and successor, or shaped like P. A reward of
                -inf masks the action.
            durations: the time that a step takes: one number, or any shape that R may have.
            action_axis: where P has its actions. Needed only when S = A.
            reward_action_axis: the same for an R, or durations, with two axes.
            mask: (S, A), True where an action is allowed.
            start: a state or a distribution. Defaults to state 0.
            terminal: the states in which an episode is over, or (S,) flags. Their rows are ignored.
            pay_terminal: whether a terminal state pays its reward in R, once, before the episode
                ends. None is False, but warns if there is such a reward.
            state_labels, action_labels: names, by which `start` and `terminal` may be given too.
                A number there is a label where it can be, and else an index.
            normalise: rescale each pair's probabilities to sum to 1.
        """
        found = array_transitions(
            P,
            R,
            durations=durations,
            action_axis=action_axis,
            reward_action_axis=reward_action_axis,
            mask=mask,
            start=start,
            terminal=terminal,
            pay_terminal=pay_terminal,
            state_labels=state_labels,
            action_labels=action_labels,
            normalise=normalise,
        )
        return cls.from_transitions(**found)

    @classmethod
    def from_function(
        cls,
        outcomes: Outcomes,
        start: Any,
        actions: Actions,
        *,
        dead_ends: str | None = None,
        normalise: bool = False,
        max_states: int = MAX_STATES,
    ) -> "TabularMDP":
        """Build a model of the states that can be reached. They, and the actions, are the labels.

        Args:
            outcomes: `outcomes(state, action)` lists `(probability, next_state, reward)`, to which
                `terminated` and then a duration may be added. Listing none masks the action.
            start: any hashable state, or a dict of states' probabilities.
            actions: a sequence, or a function of the state.
            dead_ends: what a state with no feasible action means. With "end" it is terminal, and
                with "avoid" whatever may lead to it is masked. None is "end", but warns in doubt.
            normalise: rescale each pair's probabilities to sum to 1.
            max_states: the search is refused beyond this, or twenty times as many transitions.

        >>> flip = lambda side, action: [(0.5, "heads", 1), (0.5, "tails", 0)]
        >>> TabularMDP.from_function(flip, "heads", ["toss"]).state_labels
        ('heads', 'tails')
        """
        found = StateSearch(outcomes, actions, max_states).transitions(start, dead_ends)
        return cls.from_transitions(**found, normalise=normalise)

    @classmethod
    def from_rates(
        cls,
        events: Outcomes,
        start: Any,
        actions: Actions,
        reward_rate: RewardRate | None = None,
        *,
        max_states: int = MAX_STATES,
    ) -> "TabularMDP":
        """Build a continuous-time model, in which an action is chosen after every event.

        Args:
            events: `events(state, action)` lists `(rate, next_state, reward)`, to which
                `terminated` may be added. The reward is paid when the event happens. An event
                of rate `math.inf` happens at once.
            start, actions, max_states: as in `from_function`.
            reward_rate: `reward_rate(state, action)` accrues per unit of time until the next event.

        >>> flip = lambda up, action: [(0.5 if up else 4, not up, 0)]
        >>> TabularMDP.from_rates(flip, True, ["run"]).durations.tolist()
        [2.0, 0.25]
        """
        search = RateSearch(events, actions, reward_rate, max_states)
        jumps = cls.from_transitions(**search.transitions(start))
        labels = jumps.state_labels, jumps.action_labels
        return with_reward_rates(jumps, search.reward_rates(jumps.expected_durations > 0, *labels))

    @classmethod
    def from_env(cls, env: Any) -> "TabularMDP":
        """Return the table that an env has or can build, or say why it is not the truth."""
        from pilearn_gym.oracles.env_table import env_table

        return env_table(env)

    @classmethod
    def read(
        cls,
        path: Any,
        *,
        encoding: str | None = None,
        sheet: str | None = None,
        normalise: bool = False,
    ) -> "TabularMDP":
        """Read an `.npz` file, or a table: a CSV file, a workbook or a data frame.

        A table has one transition a row. With no probability column it is a log, and is counted.
        `encoding` is needed only for names in a code page other than Windows-1252, and `sheet` only
        where a workbook holds several models.
        """
        from pilearn_gym.files.models import read_model

        return read_model(path, encoding, sheet, normalise).mdp

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write an `.npz` or `.csv` file from which `read` gives the same model.

        Labels that the format cannot hold, such as tuples in a CSV file, come back as text.
        """
        from pilearn_gym.files.models import write_model

        write_model(self, path)

    @property
    def n_states(self) -> int:
        """S, the number of states."""
        return len(self.state_labels)

    @property
    def n_actions(self) -> int:
        """A, the number of actions, masked ones included."""
        return len(self.action_labels)

    @cached_property
    def terminates(self) -> bool:
        """Whether any transition ends the episode."""
        return bool(self.terminated.any())

    @cached_property
    def mask(self) -> NDArray[np.bool_]:
        """(S, A), True where the action is allowed."""
        return self._per_pair(self.offsets[1:] > self.offsets[:-1])

    @cached_property
    def expected_rewards(self) -> NDArray[np.float64]:
        """(S, A) mean rewards, 0 where the action is masked."""
        return self._mean_per_pair(self.rewards)

    @cached_property
    def expected_durations(self) -> NDArray[np.float64]:
        """(S, A) mean durations: 1 if the model has none, and 0 where the action is masked."""
        if self.durations is None:
            return self._per_pair(self.mask.astype(np.float64))
        return self._mean_per_pair(self.durations)

    def discounted(self, gamma: float) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Return each transition's mean reward as of its start, and its mean of gamma**duration."""
        if self.durations is None:
            return self.rewards, np.broadcast_to(float(gamma), self.rewards.shape)
        if self.reward_rates is None:
            return self.rewards, float(gamma) ** self.durations
        # For T exponential with mean d, E[exp(-βT)] = 1 / (1 + βd). That factor also discounts the
        # event's reward, and what accrues until then.
        discounts = 1 / (1 - math.log(gamma) * self.durations) if gamma else 0.0**self.durations
        return self.rewards * discounts, discounts

    def draw_steps(
        self, rows: NDArray[Any], uniforms: NDArray[Any], gamma: float | None = None
    ) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Return the rewards and durations of transitions `rows`, given a uniform number for each.

        Exponential holding times are drawn by inversion. With `gamma`, what is paid during or after
        one is discounted to its start.
        """
        rewards = self.rewards[rows]
        means = np.ones(rewards.shape) if self.durations is None else self.durations[rows]
        if self.reward_rates is None:
            return rewards, means
        times, rates = -means * np.log1p(-uniforms), self.reward_rates[rows]
        at_event = rewards - rates * means
        if gamma is None or gamma == 1:
            return at_event + rates * times, times
        accrued = np.expm1(math.log(gamma) * times) / math.log(gamma) if gamma else 0.0
        return at_event * float(gamma) ** times + rates * accrued, times

    def transition_matrix(self) -> sparse.csr_array:
        """Return P as a sparse (S·A, S) matrix. Moves that end the episode are left out of it."""
        matrix = sparse.csr_array(
            (self.probabilities * ~self.terminated, self.next_states.copy(), self.offsets.copy()),
            shape=(self.n_states * self.n_actions, self.n_states),
        )
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix

    def transition_pairs(self) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """Return the state and the action of every transition."""
        pairs = np.repeat(np.arange(self.offsets.size - 1), np.diff(self.offsets))
        return np.divmod(pairs, self.n_actions)

    def label_policy(self, policy: ArrayLike) -> dict[Any, Any]:
        """Return {state: action} in labels, for (S,) actions or an (S, A) policy of 0s and 1s.

        >>> mdp = TabularMDP.from_function(lambda stock, order: [(1, order, 0)], 5, [5, 10])
        >>> mdp.label_policy([1, 0])
        {5: 10, 10: 5}
        """
        actions = np.asarray(policy)
        if actions.shape == self.mask.shape and (np.count_nonzero(actions, axis=1) == 1).all():
            actions = actions.argmax(axis=1)
        if actions.shape != (self.n_states,):
            raise ValueError(
                f"policy must name one action in each of {self.n_states:,} states. Of a horizon's "
                "policy, pass one row. Of a random one, argmax(axis=1) gives the likeliest actions."
            )
        chosen = as_indices(actions, "The policy's actions", self.n_actions).tolist()
        return {s: self.action_labels[a] for s, a in zip(self.state_labels, chosen, strict=True)}

    def simulate(self, policy: Rule, steps: int, seed: Any = None) -> dict[str, NDArray[Any]]:
        """Follow a policy, given as to `evaluate`, and start afresh whenever an episode ends.

        Returns the columns state, action, reward, next_state and terminated, by label, and duration
        if the model has durations. `read` takes them as a log.

        >>> mdp = TabularMDP.from_function(lambda stock, order: [(1, order, 0)], 5, [5, 10])
        >>> mdp.simulate({5: 10, 10: 5}, 3)["state"].tolist()
        [5, 10, 5]
        """
        return sample_path(self, policy, steps, seed)

    def continuing(self) -> "TabularMDP":
        """Return the model that starts afresh wherever this one terminates."""
        if not self.terminates:
            return self
        starts = np.flatnonzero(self.start)
        going, ending = np.flatnonzero(~self.terminated), np.flatnonzero(self.terminated)
        rows = np.concatenate([going, np.repeat(ending, starts.size)])
        restarts = np.tile(starts, ending.size)
        return self._derived(
            rows,
            self.transition_pairs()[1][rows],
            np.concatenate([self.next_states[going], restarts]),
            np.concatenate([np.ones(going.size), self.start[restarts]]),
        )

    def episodic(self) -> "TabularMDP":
        """Return the model in which absorbing states that pay nothing are terminal.

        It is this model itself if that changes nothing.
        """
        sources = np.repeat(np.arange(self.n_states), np.diff(self.offsets[:: self.n_actions]))
        idle = (self.rewards == 0) & ((self.next_states == sources) | self.terminated)
        if self.reward_rates is not None:
            idle &= self.reward_rates == 0
        absorbing = np.logical_and.reduceat(idle, self.offsets[: -1 : self.n_actions])
        ends = self.terminated | absorbing[self.next_states]
        return replace(self, terminated=ends) if (ends != self.terminated).any() else self

    def mix_actions(self, weight: float) -> "TabularMDP":
        """Return the model in which, with probability `weight`, a random allowed action is taken.

        This is the paper's remedy for a model that is not ergodic. If acting at random is ergodic,
        every policy of the mixed model is.
        """
        if not 0 <= weight <= 1:
            raise ValueError(f"weight must be from 0 to 1; got {weight!r}.")
        states, actions = self.transition_pairs()
        rows, chosen = np.nonzero(self.mask[states])
        share = weight / self.mask.sum(axis=1)[states[rows]]
        share += (1 - weight) * (chosen == actions[rows])
        return self._derived(rows, chosen, self.next_states[rows], share, self.terminated[rows])

    def _derived(
        self,
        rows: NDArray[Any],
        actions: NDArray[Any],
        next_states: NDArray[Any],
        shares: NDArray[Any],
        terminated: NDArray[Any] | None = None,
    ) -> "TabularMDP":
        """Return the model whose transitions are these `shares` of this one's `rows`."""
        states, probabilities = self.transition_pairs()[0][rows], self.probabilities[rows] * shares
        # Sorted and with no impossible rows, they keep their places in the new model.
        order = np.flatnonzero(probabilities > 0)
        order = order[np.lexsort((actions[order], states[order]))]
        rows = rows[order]
        model = self.from_transitions(
            states[order],
            actions[order],
            next_states[order],
            probabilities[order],
            self.rewards[rows],
            terminated=None if terminated is None else terminated[order],
            durations=None if self.durations is None else self.durations[rows],
            start=self.start,
            state_labels=self.state_labels,
            action_labels=self.action_labels,
        )
        rates = self.reward_rates
        return model if rates is None else replace(model, reward_rates=rates[rows])

    def _mean_per_pair(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        allowed = self.mask.ravel()
        means = np.zeros(allowed.size)
        means[allowed] = np.add.reduceat(self.probabilities * values, self.offsets[:-1][allowed])
        return self._per_pair(means)

    def _per_pair(self, values: NDArray[Any]) -> NDArray[Any]:
        values.flags.writeable = False
        return values.reshape(self.n_states, self.n_actions)

    def __repr__(self) -> str:
        return (
            f"TabularMDP({self.n_states:,} states, {self.n_actions:,} actions, "
            f"{self.next_states.size:,} transitions"
            f"{'' if self.durations is None else ' with durations'})"
        )


def with_reward_rates(jumps: TabularMDP, rates: NDArray[np.float64]) -> TabularMDP:
    """Make a model's durations the means of exponential times, in which (S, A) rates accrue."""
    counts = np.diff(jumps.offsets)
    rewards = jumps.rewards + np.repeat(rates * jumps.expected_durations, counts)
    return replace(jumps, rewards=rewards, reward_rates=np.repeat(rates, counts))


def require_model(mdp: object) -> None:
    """Catch the usual slip of passing an env where its table is wanted."""
    if not isinstance(mdp, TabularMDP):
        raise ValueError(
            f"Expected a TabularMDP, got {type(mdp).__name__}. "
            "For an env, pass TabularMDP.from_env(env)."
        )
