"""A table from a spreadsheet, with names, semicolons and decimal commas."""

from pathlib import Path

from pilearn_gym import PiLearningAgent, TabularMDP, diagnose, evaluate, solve

mdp = TabularMDP.read(Path(__file__).with_name("machines.csv"))
best = solve(mdp)
for state, action in zip(mdp.state_labels, best.policy, strict=True):
    print(f"{state}: {mdp.action_labels[action]}")
print(f"Least cost a day: {-best.value:.2f}")  # costs are negative rewards

agent = PiLearningAgent(seed=0).learn(mdp)
print(f"The learned policy's cost: {-evaluate(mdp, agent.policy).value:.2f}\n")
print(diagnose(mdp))
