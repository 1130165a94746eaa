"""Run the `hpcsim-analyze` command."""

import sys

from hpcsim_analysis.cli import main

sys.exit(main())
