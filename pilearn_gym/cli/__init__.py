"""The `pilearn` command."""

from pilearn_gym.cli.parser import main

__all__ = ["main"]
