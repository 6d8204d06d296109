"""A simulator compiled with Numba: which jobs should a busy server turn away?"""

import numba

from pilearn_gym import PiLearningAgent, SimulatorEnv

BUFFER, ARRIVAL, SERVICE, FEE, WAITING_COST = 20, 0.45, 0.5, 1.0, 0.02


@numba.njit
def simulate(length, admit, rng):
    event, cost = rng.random(), WAITING_COST * length
    if event < ARRIVAL and admit and length < BUFFER:
        return length + 1, FEE - cost
    if event > 1 - SERVICE and length > 0:
        return length - 1, -cost
    return length, -cost


env = SimulatorEnv(simulate, n_states=BUFFER + 1, n_actions=2)
agent = PiLearningAgent(seed=0, reward_range=(-WAITING_COST * BUFFER, FEE))
agent.learn(env, epsilon=0.02, delta=0.05)

print(f"Admit jobs until {agent.policy[:, 1].argmin()} are waiting.")
proof = agent.certificate
print(f"It earns at least {proof.lower:.3f} a step, and no policy more than {proof.upper:.3f}.")
print(f"That took {agent.num_timesteps:,} samples.")
