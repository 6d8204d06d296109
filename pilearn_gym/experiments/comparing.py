"""Running several agents over several seeds."""

import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import BrokenExecutor
from contextlib import suppress
from numbers import Integral
from typing import Any

from tqdm import tqdm

from pilearn_gym.agents.budget import Request
from pilearn_gym.experiments.entrants import Entrant, enter
from pilearn_gym.experiments.results import Comparison, Failure, Run
from pilearn_gym.experiments.running import Job
from pilearn_gym.experiments.task import Task
from pilearn_gym.mdp.checks import require_count


def compare(
    env_id_or_factory: Any,
    agents: Any,
    *,
    total_timesteps: int,
    seeds: int | Iterable[int],
    gamma: float | None = None,
    settings: Mapping[str, Mapping[str, Any]] | None = None,
    uniform_starts: bool = True,
    points: int | None = None,
    n_jobs: int | None = None,
    progress_bar: bool | None = None,
) -> Comparison:
    """Train agents on equal samples, and score them exactly or, with no table, by simulation.

    Args:
        env_id_or_factory: an env id, a function that makes an env, an env, or a `TabularMDP`.
        agents: a list, or a dict by name, of "pi", "pi-model-free", "pi-paper", "pi-trajectory",
            "model-based", "model-based-uniform", "phased-q", "randomized-vi", "differential-q",
            "ppo", "dqn", "a2c", "maskable-ppo", "trpo", "qrdqn", or your own: an SB3 class, a
            function of `seed` that returns an agent with `learn(env, total_timesteps)`, or one of
            `env` and `seed` that returns an SB3 model.
        total_timesteps: the samples of each run.
        seeds: a count, or a list.
        gamma: the objective, as for `solve`.
        settings: constructor arguments by agent name, such as `{"ppo": {"gamma": 0.95}}`.
        uniform_starts: let the agents that follow trajectories start episodes from any state.
        points: scores along each run, each at half the samples of the next. 8 with a table, else 3.
        n_jobs: joblib's workers; -1 uses every core. None follows `joblib.parallel_config`.
        progress_bar: None shows one only at a terminal.

    A run that fails goes to `.failures`. Ctrl-C returns the runs that have finished.
    """
    budget = Request.of(total_timesteps or 0, None, None).samples or 0
    seed_list = _seed_list(seeds)
    task = Task(env_id_or_factory, gamma)
    points = (8 if task.mdp else 3) if points is None else points
    require_count(points=points)
    marks = sorted({max(1, budget >> halvings) for halvings in range(points)})
    entrants = enter(agents, task, settings or {})
    jobs = [Job(task, each, seed, marks, uniform_starts) for seed in seed_list for each in entrants]

    outcomes: dict[tuple[str, int], Run | Failure] = {}
    hidden = not (sys.stderr.isatty() if progress_bar is None else progress_bar)
    with suppress(KeyboardInterrupt), tqdm(total=len(jobs), unit=" runs", disable=hidden) as bar:
        for outcome in _run_all(jobs, n_jobs):
            outcomes[outcome.agent, outcome.seed] = outcome
            bar.update()
    ordered = [
        outcomes.get((each.name, seed)) or Failure(each.name, seed, "interrupted")
        for each in entrants
        for seed in seed_list
    ]
    failures = [outcome for outcome in ordered if isinstance(outcome, Failure)]
    if failures:
        warnings.warn(
            f"{len(failures)} of {len(jobs)} runs did not finish. {failures[0]}", stacklevel=2
        )
    runs = [outcome for outcome in ordered if isinstance(outcome, Run)]
    optimum = task.scale.optimum if task.scale else None
    notes = _notes(entrants, runs, budget, uniform_starts)
    if not task.mdp and task.has_large_table:
        notes.append(
            "Its table is large, so it was not built. For gaps, pass TabularMDP.from_env(env)."
        )
    return Comparison(task.name, task.gamma, optimum, runs, failures, notes, task.timed)


def _seed_list(seeds: Any) -> list[int]:
    listed = list(seeds) if isinstance(seeds, Iterable) else None
    if isinstance(seeds, Integral):
        listed = list(range(int(seeds)))
    if not listed or len(set(listed)) < len(listed):
        raise ValueError(f"seeds must be a count, or a list of distinct seeds; got {seeds!r}.")
    for seed in listed:
        require_count(0, seed=seed)
    return [int(seed) for seed in listed]


def _run_all(jobs: list[Job], n_jobs: int | None) -> Iterator[Run | Failure]:
    import joblib  # slow to import

    def run(some: Iterable[Job]) -> Any:
        parallel = joblib.Parallel(n_jobs, return_as="generator_unordered", batch_size=1)
        return parallel(joblib.delayed(job)() for job in some)

    waiting = {(job.entrant.name, job.seed): job for job in jobs}
    with suppress(BrokenExecutor):
        for outcome in run(jobs):
            del waiting[outcome.agent, outcome.seed]
            yield outcome
    # A worker died and took the pool with it. One at a time, only the culprit fails.
    for job in waiting.values():
        try:
            yield from run([job])
        except BrokenExecutor as error:
            yield job.failure(error)


def _notes(entrants: list[Entrant], runs: list[Run], budget: int, anywhere: bool) -> list[str]:
    notes = [entrant.note for entrant in entrants if entrant.note]
    if bound := [entrant.name for entrant in entrants if entrant.style != "any state"]:
        starts = "uniformly drawn states" if anywhere else "the env's own start"
        notes.insert(
            0,
            "Where the env's state can be set, our agents may reset to any state and SB3's cannot. "
            f"Held to trajectories, which there begin at {starts}: {', '.join(bound)}.",
        )
    if steered := dict.fromkeys(run.agent for run in runs if run.steered):
        notes.append(
            f"Steered: {', '.join(steered)}. They choose the env's random numbers, which is more "
            "than the paper's oracle gives. The setting steer=False turns that off."
        )
    if blind := dict.fromkeys(run.agent for run in runs if run.blind):
        notes.append(
            f"Blind to durations: {', '.join(blind)}. They learn reward per step, and are scored "
            "per unit of time."
        )
    for name in dict.fromkeys(run.agent for run in runs if run.unsettled):
        own = [run for run in runs if run.agent == name]
        flagged = [run for run in own if run.unsettled]
        notes.append(
            f"Not settled: {name}, in {len(flagged)} of {len(own)} runs. "
            f"Seed {flagged[0].seed}: {flagged[0].unsettled[0]}"
        )
    if greedy := dict.fromkeys(run.agent for run in runs if run.samples > budget):
        notes.append(f"Not a fair match: {', '.join(greedy)} drew over {budget:,} samples.")
    return notes
