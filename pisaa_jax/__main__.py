import sys

from pisaa_jax.cli import main

sys.exit(main())
