import sys

from hpcsim.cli import main

sys.exit(main())
