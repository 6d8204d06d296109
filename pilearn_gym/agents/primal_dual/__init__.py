"""The primal-dual variants: the paper's Algorithm 1, and the model-free one that builds on it."""
