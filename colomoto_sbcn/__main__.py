"""Run the command line as ``python -m colomoto_sbcn``."""

from .cli import main

if __name__ == "__main__":
    raise SystemExit(main())
