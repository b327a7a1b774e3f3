"""`python -m torchpandora`, which is also how torchrun starts a study."""

from .cli import main

raise SystemExit(main())
