"""Your own Gymnasium env: a shop that orders stock each morning."""

import gymnasium as gym

from pilearn_gym import GenerativeWrapper, PiLearningAgent, estimate_value

SHELF = 10


class Shop(gym.Env):
    observation_space = gym.spaces.Discrete(SHELF + 1)  # units in stock
    action_space = gym.spaces.Discrete(SHELF + 1)  # units to order

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.stock = 0
        return self.stock, {}

    def step(self, order):
        on_shelf = self.stock + order
        sold = min(on_shelf, int(self.np_random.poisson(2)))
        self.stock = on_shelf - sold
        profit = 4.0 * sold - order - 3 * (order > 0) - 0.3 * self.stock
        return self.stock, profit, False, False, {}

    def action_masks(self):
        return [self.stock + order <= SHELF for order in range(SHELF + 1)]


def set_stock(shop, stock):
    shop.stock = stock


# Shop() alone works too, along its trajectories. A setter lets the agent start from any state.
env = GenerativeWrapper(Shop(), set_stock)
agent = PiLearningAgent(seed=0).learn(env)
print(f"Access: {agent.access}. Orders by stock: {agent.predict(list(range(SHELF + 1)))[0]}")

profit = estimate_value(env, agent, 200_000, seed=0)
print(f"Profit a day: {profit.value:.2f}, between {profit.lower:.2f} and {profit.upper:.2f}.")
