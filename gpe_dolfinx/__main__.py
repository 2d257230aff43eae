import sys

from gpe_dolfinx.cli.main import main

sys.exit(main())
