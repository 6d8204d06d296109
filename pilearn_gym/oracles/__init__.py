"""How an env is sampled: choosing and probing access, tables, simulators and stepping."""
