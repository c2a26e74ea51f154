"""``python -m jaxflopt``."""

import sys

from jaxflopt._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
