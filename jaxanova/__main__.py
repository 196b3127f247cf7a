"""Run the command as ``python -m jaxanova``."""

import sys

from jaxanova._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
