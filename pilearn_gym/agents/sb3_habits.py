"""What a Stable-Baselines3 script expects of an agent, beyond `learn`, `predict` and files."""

import difflib
import inspect
import os
import sys
from collections.abc import Iterable
from typing import Any

import numpy as np
from gymnasium.vector.utils import batch_space, concatenate, create_empty_array, iterate

from pilearn_gym._warnings import warn
from pilearn_gym.agents.progress_log import Logger, ProgressLog
from pilearn_gym.mdp.checks import require_count
from pilearn_gym.mdp.model import TabularMDP
from pilearn_gym.oracles.access import as_env

# The arguments of SB3's and sb3-contrib's constructors, and of their `load`.
_NO_MEANING = frozenset(
    """_init_setup_model action_noise alive_bonus_offset batch_size buffer_size cg_damping
    cg_max_steps clip_range clip_range_vf custom_objects delta_std device ent_coef
    exploration_final_eps exploration_fraction exploration_initial_eps force_reset gae_lambda
    gradient_steps learning_rate learning_starts line_search_max_iter line_search_shrinking_factor
    max_grad_norm n_critic_updates n_delta n_epochs n_eval_episodes n_steps n_top
    normalize_advantage optimize_memory_usage policy_delay policy_kwargs print_system_info
    replay_buffer_class replay_buffer_kwargs rms_prop_eps rollout_buffer_class
    rollout_buffer_kwargs sde_sample_freq stats_window_size sub_sampling_factor target_entropy
    target_kl target_noise_clip target_policy_noise target_update_interval tau
    top_quantiles_to_drop_per_net train_freq use_rms_prop use_sde use_sde_at_warmup vf_coef
    zero_policy""".split()  # noqa: SIM905
)


class SB3Habits:
    """The base of `Agent` that lets an SB3 script run with only its import and class changed.

    Attributes:
        verbose: 1 or more prints the progress of `learn`.
        tensorboard_log: the folder for TensorBoard's runs, or None.
        logger: where progress and callbacks' records go.
    """

    num_timesteps: int
    ep_info_buffer = ep_success_buffer = ()  # samples need not form episodes
    _progress: ProgressLog | None = None

    def _take_sb3_settings(
        self, policy: Any, env: Any, verbose: int, settings: dict[str, Any]
    ) -> None:
        """Take the arguments that SB3's constructors and `load` have."""
        names_a_policy = isinstance(policy, type) or str(policy).endswith("Policy")
        if env is None and policy is not None and not names_a_policy:
            raise TypeError(
                f"The first argument is Stable-Baselines3's policy name, not {policy!r}. Pass an "
                "env as env=..., or to learn, and other settings by name."
            )
        settings = dict(settings)
        self.verbose = int(settings.pop("verbose", verbose) or 0)
        folder = settings.pop("tensorboard_log", None)
        self.tensorboard_log = None if folder is None else os.fspath(folder)
        self.set_random_seed(settings.pop("seed", None))  # only `load` leaves these two in
        if settings.pop("gamma", None) is not None:
            warn("A saved agent keeps the gamma that it learned with. The one given is ignored.")
        if unknown := settings.keys() - _NO_MEANING:
            makers = (
                vars(cls)["__init__"] for cls in type(self).__mro__ if "__init__" in vars(cls)
            )
            known = {name for maker in makers for name in inspect.signature(maker).parameters}
            refuse_unknown(type(self).__name__, unknown, known | {"tensorboard_log"})
        if settings:
            warn(
                f"{type(self).__name__} ignores {', '.join(settings)}: it learns a table, and "
                "Stable-Baselines3's settings for networks and buffers have no meaning here."
            )
        self.logger: Any = Logger()
        self._default_logger: Any = self.logger
        self._env: Any = None
        self._batched: tuple[Any, Any] = None, None
        self._in_sb3_form = policy is not None
        if env is not None:
            self.set_env(env)

    def set_logger(self, logger: Any) -> None:
        """Send the progress of `learn` to a Stable-Baselines3 logger."""
        self.logger = logger

    def dump_logs(self) -> None:
        """Write the present progress to the logger."""
        (self._progress or ProgressLog(self)).dump()

    def set_env(self, env: Any, force_reset: bool = True) -> None:
        """Choose the env for a `learn` that is given none. Every `learn` resets its env."""
        self._env = as_env(env) if isinstance(env, str | TabularMDP) else env
        self._in_sb3_form = True

    def get_env(self) -> Any:
        """Return the agent's env.

        It is a batch of one env, as in SB3, if that is imported or the agent was set up in its way.
        """
        env, sb3 = self._env, sys.modules.get("stable_baselines3.common.vec_env")
        if env is None or hasattr(env, "num_envs") or not hasattr(env, "step"):
            return env
        if sb3 is None:
            return BatchOfOne(env) if self._in_sb3_form else env
        if self._batched[0] is not env:
            from stable_baselines3.common import env_util, monitor

            add_monitor = self._in_sb3_form and not env_util.is_wrapped(env, monitor.Monitor)
            single = monitor.Monitor(env) if add_monitor else env
            self._batched = env, sb3.DummyVecEnv([lambda: single])
        return self._batched[1]

    env = property(get_env, set_env, doc="What `get_env` returns.")

    @property
    def n_envs(self) -> int:
        """How many envs are stepped together."""
        return int(getattr(self._env, "num_envs", 1))

    @property
    def observation_space(self) -> Any:
        """The space of one observation of the agent's env."""
        return self._space("observation_space")

    @property
    def action_space(self) -> Any:
        """The space of one action of the agent's env."""
        return self._space("action_space")

    def get_vec_normalize_env(self) -> None:
        """Return None. Stable-Baselines3's callbacks ask."""

    def set_random_seed(self, seed: int | None = None) -> None:
        """Fix the agent's random numbers from here on. Global random state is never touched."""
        if seed is not None:
            require_count(0, seed=seed)
            self._seed_generators(int(seed))

    def save_replay_buffer(self, *_: Any, **__: Any) -> None:
        """Warn that there is none."""
        warn("This agent has no replay buffer. All that it knows is in the file of agent.save.")

    load_replay_buffer = save_replay_buffer

    def _seed_generators(self, seed: int | None) -> None:
        raise NotImplementedError

    def _estimated_value(self) -> float | None:
        raise NotImplementedError

    def _space(self, name: str) -> Any:
        if self._env is None:
            raise AttributeError(f"The agent has no env to take {name} from. Call set_env(env).")
        return getattr(self._env, f"single_{name}", getattr(self._env, name))


class BatchOfOne:
    """An env behind SB3's `VecEnv` interface, for scripts that no longer import SB3 and torch."""

    num_envs = 1

    def __init__(self, env: Any) -> None:
        self.envs = [env]
        self.observation_space, self.action_space = env.observation_space, env.action_space

    def reset(self) -> Any:
        """Return the first observation."""
        return self._batch(self.envs[0].reset()[0])

    def step(self, actions: Any) -> tuple[Any, Any, Any, list[dict[str, Any]]]:
        """Return observations, rewards, dones and infos. A finished episode is reset."""
        action = next(iterate(batch_space(self.action_space), actions))
        observation, reward, terminated, truncated, info = self.envs[0].step(action)
        info = {**info, "TimeLimit.truncated": truncated and not terminated}
        if done := terminated or truncated:
            info["terminal_observation"], observation = observation, self.envs[0].reset()[0]
        return self._batch(observation), np.array([reward]), np.array([done]), [info]

    def render(self, mode: str | None = None) -> Any:
        """Render in the mode that the env was made with."""
        return self.envs[0].render()

    def close(self) -> None:
        """Close the env."""
        self.envs[0].close()

    def _batch(self, observation: Any) -> Any:
        batch: Any = create_empty_array(self.observation_space)
        return concatenate(self.observation_space, [observation], batch)


def refuse_unknown(caller: str, unknown: Iterable[str], known: Iterable[str]) -> None:
    """Raise Python's usual error for a misspelt argument, with the likeliest right name."""
    for name in sorted(unknown):
        near = difflib.get_close_matches(name, set(known) - {name}, 1)
        hint = f". Did you mean {near[0]!r}?" if near else ""
        raise TypeError(f"{caller}() got an unexpected keyword argument {name!r}{hint}")
