"""The work behind the `pilearn` command. `cli.py` parses its arguments."""
