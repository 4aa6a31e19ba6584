"""Run the command line as ``python -m stepsizes``."""

import sys

from stepsizes.cli import main

sys.exit(main())
