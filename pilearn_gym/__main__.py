"""`python -m pilearn_gym` is the `pilearn` command."""

import sys

from pilearn_gym.cli import main

if __name__ == "__main__":
    sys.exit(main())
