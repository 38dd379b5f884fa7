"""`python -m jaxpde`."""

import sys

from jaxpde._cli import main

sys.exit(main())
