"""A fixed few successors for each pair, and planning on them."""
