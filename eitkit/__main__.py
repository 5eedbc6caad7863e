"""`python -m eitkit`."""

from eitkit.cli import main

raise SystemExit(main())
