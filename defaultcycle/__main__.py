"""``python -m defaultcycle``."""

import sys

from defaultcycle.cli import main

if __name__ == "__main__":
    sys.exit(main())
