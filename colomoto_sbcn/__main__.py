"""Run the command line as a process: ``colomoto-sbcn``, or ``python -m colomoto_sbcn``."""

import gc


def run() -> int:
    """Run the command of this process, and return its exit code.

    Searching the modules for garbage, as they load and at exit, would take a sixth of a small job.
    """
    gc.disable()
    from .cli import main

    gc.freeze()
    gc.enable()
    code = main()
    gc.freeze()
    return code


if __name__ == "__main__":
    raise SystemExit(run())
