"""The empirical model: counts of the transitions that were sampled, and planning on them."""
