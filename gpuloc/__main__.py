"""`python -m gpuloc`."""

import sys

from gpuloc.cli import main

if __name__ == "__main__":
    sys.exit(main())
