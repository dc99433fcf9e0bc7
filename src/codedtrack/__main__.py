import sys

from codedtrack.cli import main

sys.exit(main())
