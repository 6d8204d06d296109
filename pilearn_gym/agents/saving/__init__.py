"""What an agent file holds. `docs/agents.md` describes the format."""
