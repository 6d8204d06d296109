"""The paper's Algorithm 1, its averaging and its trials."""
