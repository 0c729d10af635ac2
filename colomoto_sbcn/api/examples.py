"""Provide the three problems of Gao et al. 2020, and three small ones of our own."""

import tomllib
from pathlib import Path

from ..errors import ProblemError, SBCNError, unknown
from ..model.arguments import read_path
from ..readers.files import PathLike
from ..writers.files import write_atomically
from .calls import public
from .problem import Problem

EXAMPLES = ("example1", "tlgl", "ara_operon", "arrest", "priming", "plate")


@public
def example(name: str, *, write: PathLike | None = None) -> Problem:
    """Return one of the problems that come with the package.

    Parameters
    ----------
    name
        ``"example1"``, ``"tlgl"`` and ``"ara_operon"`` are those of Gao et al. 2020. ``"arrest"``
        is an SBML-qual model with levels and a knock-out as second mode. In ``"priming"``, two
        drugs must be given in the right order. ``"plate"`` comes with made-up counts of cells in
        ``plate.csv``, for `compare` and `fit`.
    write
        A folder to copy the problem file, its models and any table to, as a template.

    Examples
    --------
    >>> example("example1").network
    <SwitchedNetwork: 3 nodes; inputs: u; modes: a, b>
    """
    if write is None:
        return Problem.load(example_file(name))
    return Problem.load(write_example(name, read_path(write, "write"))[0])


def write_example(name: str, folder: PathLike) -> list[Path]:
    """Copy an example's problem file, models and table into `folder`, and return their paths.

    A file that is already there with other content is an error.
    """
    source = example_file(name)
    table = tomllib.loads(source.read_text(encoding="utf-8"))
    models = [table["model"]] if "model" in table else table["modes"].values()
    files = [source.name, *(model for model in models if isinstance(model, str))]
    if source.with_suffix(".csv").exists():
        files.append(f"{name}.csv")
    texts = {
        Path(folder, file): source.with_name(file).read_text(encoding="utf-8") for file in files
    }
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
        changed = [p for p, text in texts.items() if p.exists() and p.read_bytes() != text.encode()]
    except OSError as fault:
        raise SBCNError(f"{folder}: cannot be written: {fault.strerror}") from None
    if changed:
        raise SBCNError(f"{changed[0]} already exists and differs: choose another folder")
    for path, text in texts.items():
        write_atomically(path, text)
    return list(texts)


def example_file(name: str) -> Path:
    """Return the path of an example's problem file, within the package."""
    if not isinstance(name, str) or name not in EXAMPLES:
        raise ProblemError(unknown("example", name, EXAMPLES))
    return Path(__file__).parents[1] / "examples" / f"{name}.toml"
