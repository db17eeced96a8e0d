"""`python -m ltmor_dolfinx` is the `ltmor` command."""

from ._cli import main

raise SystemExit(main())
