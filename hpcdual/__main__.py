import sys

from hpcdual.cli import main

sys.exit(main())
