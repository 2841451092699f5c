"""``python -m torchdyad``."""

import sys

from torchdyad.cli import main

if __name__ == "__main__":
    sys.exit(main())
