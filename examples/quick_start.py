"""Learn a built-in problem, and check the policy against the exact optimum."""

import gymnasium as gym

from pilearn_gym import PiLearningAgent, TabularMDP, evaluate, solve

env = gym.make("pilearn/AccessControl-v0")
agent = PiLearningAgent(seed=0).learn(env)

observation, _ = env.reset(seed=0)
action, _ = agent.predict(observation)
print(f"In state {observation}, take action {action}.")

mdp = TabularMDP.from_env(env)
learned, optimum = evaluate(mdp, agent.policy).value, solve(mdp).value
print(f"Reward a step: {learned:.4f}. The optimum is {optimum:.4f}.")
