"""What users build envs with, and the built-in problems."""
