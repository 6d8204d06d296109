"""A model written as a function: price ten seats over the thirty days before a flight."""

from pilearn_gym import PiLearningAgent, TabularMDP, evaluate, solve

DEMAND = {80: 0.7, 120: 0.4, 200: 0.15}  # each fare's probability of selling a seat in a day


def outcomes(state, fare):
    days, seats = state
    yield DEMAND[fare], (days - 1, seats - 1), fare
    yield 1 - DEMAND[fare], (days - 1, seats), 0


def fares_on_offer(state):
    days, seats = state
    return list(DEMAND) if days and seats else []  # a state with no action is terminal


mdp = TabularMDP.from_function(outcomes, start=(30, 10), actions=fares_on_offer)
best = solve(mdp, gamma=1)  # the total reward
fares = mdp.label_policy(best.policy)
print(f"{mdp}: the best pricing earns {best.value:.2f}")
for days in 20, 10, 5:
    print(f"{days} days left, with 1 to 10 seats:", *(fares[days, n] for n in range(1, 11)))

agent = PiLearningAgent(gamma=1, seed=0).learn(mdp, total_timesteps=1_000_000)
learned = evaluate(mdp, agent.policy, gamma=1).value
print(f"The policy learned from samples earns {learned:.2f}")
