"""`python -m ltmor_dolfinx` is the `ltmor` command."""

from .cli.main import main

raise SystemExit(main())
