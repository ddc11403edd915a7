"""``python -m jspsa`` is the ``jspsa`` command."""

import sys

from jspsa.cli import main

if __name__ == "__main__":
    sys.exit(main())
