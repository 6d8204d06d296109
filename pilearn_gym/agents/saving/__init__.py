"""What an agent file holds. `docs/files.md` describes the format."""
