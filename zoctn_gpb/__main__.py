"""Run the command line as `python -m zoctn_gpb`."""

import sys

from zoctn_gpb.cli import main

if __name__ == "__main__":
    sys.exit(main())
