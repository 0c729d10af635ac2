"""Read TOML problem files."""

import csv
import re
import tomllib
from collections.abc import Iterator, Mapping
from decimal import Decimal
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import LimitError, ProblemError, errors_at, joined, shorten, unknown, warn
from ..model.culture import CULTURE_KEYS
from ..model.dynamics import DYNAMICS_KEYS, UPDATINGS
from ..model.objective import OBJECTIVE_KEYS, SETTLED
from ..model.plan_options import PLAN_KEYS
from .files import UNDECODED, PathLike, check_decoded, decode, read_bytes
from .maboss.companions import UPP_SUFFIX, file_beside
from .member_table import is_table_name
from .sources import MODEL_SUFFIXES, StoredModels, is_url, lists_modes

MAX_PROBLEM_BYTES = 8 * 2**20
MAX_KEY_PARTS = 16
MAX_INNER_KEY_PARTS = 100_000

_KEY_PART = r"""\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+"""

NETWORK_KEYS = (
    "inputs",
    "inhibit",
    "activate",
    "fixed",
    "reader",
    "use_names",
    "cfg",
    "drugs",
    "upp",
)
_PROBLEM_KEYS = (
    "initial",
    "cost",
    "constraints",
    "max_active",
    "others",
    "sensors",
    *DYNAMICS_KEYS,
    *OBJECTIVE_KEYS,
    *CULTURE_KEYS,
    "pharmacology",
)
_KEYS = ("model", "modes", *NETWORK_KEYS, *_PROBLEM_KEYS, "plan", "cohort", "spare")
MEMBER_KEYS = ("model", "modes", "fixed", *_PROBLEM_KEYS)
CELL_KEYS = ("pharmacology", "division", "death", "rates", "noise")
"""The keys that a fit may make differ between the members, and that cells to spare inherit."""
STORED = "stored"
"""The one key of a table ``[model]`` that holds the models of a saved problem."""
_COHORT_SOURCES = ("models", "perturbations", "profiles", "random_rates", "members")
_SETTING_WORDS = {
    "washout": (SETTLED,),
    "preculture": (SETTLED,),
    "updating": UPDATINGS,
    "initial": ("all", "random", "istate"),
    "others": ("random", "*", "istate"),
    "reader": ("biolqm", "minibn", "pyboolnet"),
}


class ProblemFile(NamedTuple):
    """Holds the arguments that a file gives to `load` and to `Problem`."""

    model: Any
    network_keys: dict[str, Any]
    problem_keys: dict[str, Any]
    plan_keys: dict[str, Any]
    """The options of `plan`, which only the command line takes from the file."""
    cohort_keys: dict[str, Any]
    """How to make a cohort of the problem. It is empty if the file asks for none."""
    spare: "ProblemFile | None" = None
    """The problem of the cells to spare."""


def read_problem_file(path: PathLike) -> ProblemFile:
    """Read a problem file and check its keys. Paths of models are relative to its folder."""
    if Path(path).suffix.lower() in (*MODEL_SUFFIXES, UPP_SUFFIX):
        raise ProblemError(
            f"{path} is a model. Name it in a problem file, with a start and a cost; "
            f"`colomoto-sbcn init {path}` writes one."
        )
    text = decode(read_bytes(path, ProblemError, MAX_PROBLEM_BYTES), str(path), ProblemError)
    with errors_at(path):
        return read_problem_text(text, Path(path).parent)


def read_problem_text(text: str, folder: Path) -> ProblemFile:
    """Read the content of a problem file that lies in `folder`."""
    return _arguments(_parse(text), folder)


def _parse(text: str) -> dict[str, Any]:
    """Parse TOML, with floats as exact decimals, and refuse strings that were not decoded."""
    _check_dotted_keys(text)
    try:
        table = tomllib.loads(text, parse_float=Decimal)
    except RecursionError:
        raise LimitError("nested too deeply to be a problem file") from None
    except ValueError as error:
        hint = _hint(text, str(error))
        raise ProblemError(f"not valid TOML: {error}{hint}") from None
    pending: list[Any] = [table]
    while pending:
        item = pending.pop()
        if isinstance(item, str):
            check_decoded(item, f"the text {shorten(item)!r}", ProblemError)
        elif isinstance(item, dict | list):
            pending += [*item, *item.values()] if isinstance(item, dict) else item
    return table


def _check_dotted_keys(text: str) -> None:
    """Refuse keys such as ``a.b.c`` with very many parts: tomllib needs memory for their square."""
    inner_parts = re.finditer(rf"{_KEY_PART}(?=\.)", text)
    if next(islice(inner_parts, MAX_INNER_KEY_PARTS, None), None):
        raise LimitError(
            f"the dotted keys have more than the limit of {MAX_INNER_KEY_PARTS:,} inner parts",
            remedy="Group them under [table] headers.",
        )
    if found := re.search(f"(?:{_KEY_PART}){{{MAX_KEY_PARTS}}}", text):
        line = text.count("\n", 0, found.start()) + 1
        raise LimitError(
            f"line {line}: a dotted key has more than the limit of {MAX_KEY_PARTS} parts",
            remedy="Shorten it.",
        )


def _hint(text: str, error: str) -> str:
    """Return advice to append to tomllib's message `error`, or an empty string."""
    # tomllib gives the kind of a fault only in its message, and before Python 3.14 the line too.
    # Parsing the lines one by one would not find it, since a value may span several.
    if "Unescaped '\\'" in error or "hex value" in error:
        return ". In a path, write / for \\."
    number = re.search(r"\(at line (\d+), column \d+\)$", error)
    line = text.split("\n")[int(number[1]) - 1] if number else ""
    if line.lstrip().startswith("```"):
        return ". That line is a fence of Markdown: remove it."
    if UNDECODED in line.partition("#")[0]:
        return ". That line has a character that is not UTF-8: save the file as UTF-8."
    if re.search("[\u201c\u201d\u2018\u2019\xa0]", line):
        return ". That line has curly quotes or a no-break space: use plain ones."
    is_expression = re.match(r"[^\"'=]*[!&|@(^][^=]*=", line)
    return '. A key that is an expression needs quotes, as in "!A" = 1.' if is_expression else ""


def _arguments(table: dict[str, Any], folder: Path) -> ProblemFile:
    """Check the keys of a parsed file, and sort them into the model and the two sets of options."""
    for key in table:
        if key in PLAN_KEYS and key != "spare":
            raise ProblemError(f'"{key}" is an option of plan: move it below a line [plan]')
        if key not in _KEYS:
            raise ProblemError(unknown("key", key, _KEYS).replace("no key", "unknown key", 1))
    _check_no_key_is_misplaced(table)
    if ("model" in table) == ("modes" in table):
        raise ProblemError('give either "model" or "modes"')
    if "initial" not in table:
        raise ProblemError('the key "initial" is missing')
    has_cost = not table.keys().isdisjoint(("cost", "terminal_cost", "division", "death"))
    if not (has_cost or _has_updates(table, folder)):
        raise ProblemError('the key "cost" is missing')
    spare = _spare_in(table, folder) if "spare" in table else None
    model = _model_in(table, folder)
    if "cfg" in table:
        items = table["cfg"] if isinstance(table["cfg"], list) else [table["cfg"]]
        if not all(isinstance(item, dict) or (isinstance(item, str) and item) for item in items):
            raise ProblemError(
                "cfg must be a path or a list of paths and of tables of parameters, as in "
                'cfg = ["run.cfg", { "$k" = 2 }]'
            )
        table["cfg"] = [_locate(item, folder, "cfg") for item in items]
    if table.get("upp", False) is not False:
        if not (isinstance(table["upp"], str) and table["upp"]):
            raise ProblemError('upp must be a path, as in upp = "dish.upp", or false')
        table["upp"] = _locate(table["upp"], folder, "upp")
    return ProblemFile(
        model,
        {key: table[key] for key in NETWORK_KEYS if key in table},
        _problem_keys(table),
        _plan_keys(table.get("plan", {})),
        _cohort_keys(table["cohort"], folder) if "cohort" in table else {},
        spare,
    )


def _model_in(table: dict[str, Any], folder: Path) -> Any:
    """Return what `load` takes for the key ``model`` or ``modes``."""
    if "model" not in table:
        modes = table["modes"]
        if not (isinstance(modes, dict) and modes):
            raise ProblemError('"modes" must be a table, such as { wild = "wild.bnet" }')
        return {name: _locate(own, folder, f'mode "{name}"') for name, own in modes.items()}
    model = table["model"]
    if isinstance(model, dict) and str(model.get(STORED)).lstrip().startswith("{"):
        for key in model:
            if key != STORED:
                raise _misplaced(key, "model")
        return StoredModels(str(model[STORED]))
    if isinstance(model, dict) and lists_modes(model):
        raise ProblemError('"model" must be a path or a table of rules. For several, use "modes".')
    return _locate(model, folder, "model")


def _problem_keys(table: dict[str, Any]) -> dict[str, Any]:
    """Return the keys that `Problem` takes."""
    keys = {key: table[key] for key in _PROBLEM_KEYS if key in table}
    if isinstance(keys.get("initial"), dict):
        keys["initial"] = dict(_start_entry(*item) for item in keys["initial"].items())
    return keys


def _start_entry(key: str, value: Any) -> tuple[Any, Any]:
    """Read a joint distribution such as ``"A, B" = { "0, 1" = 1 }`` with tuples for its keys."""
    if not (isinstance(value, dict) and any("," in levels for levels in value)):
        return key, value
    try:
        [nodes] = csv.reader([key], skipinitialspace=True)
    except csv.Error:
        raise ProblemError(f"initial: {shorten(key)!r} is no list of nodes") from None
    return tuple(nodes), {tuple(levels.split(",")): chance for levels, chance in value.items()}


def _has_updates(table: dict[str, Any], folder: Path) -> bool:
    """Tell whether the model has a ``.upp``, so that the cost is by default its living cells."""
    if "upp" in table:
        return table["upp"] is not False
    modes = table.get("modes")
    sources = modes.values() if isinstance(modes, dict) else [table.get("model")]
    paths = [_locate(own, folder, "model") for own in sources if isinstance(own, str) and own]
    return any(p.suffix.lower() == UPP_SUFFIX or file_beside(p, UPP_SUFFIX) for p in paths)


def _spare_in(table: dict[str, Any], folder: Path) -> ProblemFile:
    """Read the table ``[spare]``, which has the keys in which those cells differ."""
    own = table["spare"]
    if not isinstance(own, dict) or not own:
        raise ProblemError(
            '"spare" must be a table of the keys that differ, such as division = { X = 0.01 }'
        )
    for key in own:
        if key in (*PLAN_KEYS, "plan"):
            raise ProblemError(f'"{key}" stands below [spare]: it belongs below a line [plan]')
    left_out = {"spare", "plan", "cohort", "cost", "terminal_cost", "constraints", "sensors"}
    if own.keys() & {"model", "modes"}:
        left_out |= {"model", "modes", "cfg", "upp"}
    with errors_at("[spare]"):
        inherited = {key: value for key, value in table.items() if key not in left_out}
        if unclear := [key for key in _keys_of_the_first_member(table) if key not in own]:
            raise ProblemError(
                f"the members of the cohort each have their own {joined(unclear)}, so the cells to "
                "spare need theirs too. Add that below [spare]."
            )
        return _arguments({"cost": {}} | inherited | own, folder)


def _keys_of_the_first_member(table: dict[str, Any]) -> list[str]:
    """Return the top-level keys that only repeat the first member's, as in a saved cohort."""
    cohort = table.get("cohort")
    members = cohort.get("members") if isinstance(cohort, dict) else None
    each = list(members.values()) if isinstance(members, dict) else []
    if not (each and all(isinstance(own, dict) for own in each)):
        return []
    listed = [key for key in CELL_KEYS if all(key in own for own in each)]
    differing = [key for key in listed if any(own[key] != each[0][key] for own in each)]
    return [key for key in differing if table.get(key) == each[0][key]]


def _cohort_keys(section: object, folder: Path) -> dict[str, Any]:
    """Check the table ``[cohort]``, and make its paths relative to `folder`."""
    if not isinstance(section, dict):
        raise ProblemError('"cohort" must be a table, with a key such as models = "patients"')
    for key in section:
        if key in _KEYS and key not in ("model", "modes"):
            raise _misplaced(key, "cohort")
        if key not in (known := (*_COHORT_SOURCES, "weights")):
            raise ProblemError(f"[cohort]: {unknown('key', key, known)}")
    if len(given := [key for key in _COHORT_SOURCES if key in section]) != 1:
        raise ProblemError(f"[cohort]: give one of {', '.join(_COHORT_SOURCES)}, and only one")
    with errors_at("[cohort]"):
        return section | {given[0]: _cohort_source(given[0], section[given[0]], folder)}


def _cohort_source(key: str, value: Any, folder: Path) -> Any:
    def located(written: Any) -> Any:
        if isinstance(written, list):
            return [_locate(path, folder, key) for path in written]
        return _locate(written, folder, key)

    if key == "models":
        return {n: located(v) for n, v in value.items()} if type(value) is dict else located(value)
    if key == "perturbations":
        if isinstance(value, str) and is_table_name(value):
            return located(value)
        return None if value is True else value
    if key == "profiles":
        is_known = isinstance(value, dict) and value.keys() <= {"mutations", "expression"}
        if not (is_known and value and all(isinstance(p, str) and p for p in value.values())):
            raise ProblemError(
                'profiles must be a table such as { mutations = "a.csv", expression = "b.csv" }'
            )
        return {name: located(path) for name, path in value.items()}
    if key == "random_rates":
        if not isinstance(value, dict) or value.keys() - {"seed"} != {"fold", "size"}:
            raise ProblemError("random_rates must be a table such as { fold = 3, size = 20 }")
        return value | {"fold": float(f) if isinstance(f := value["fold"], Decimal) else f}
    if not isinstance(value, dict) or not all(isinstance(own, dict) for own in value.values()):
        raise ProblemError("members must give each name a table of keys, such as rates")
    members = {}
    for name, own in value.items():
        with errors_at(f'member "{name}"'):
            members[name] = _member_keys(own, folder)
    return members


def _member_keys(own: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Return the keys in which a member differs, with any modes of its own as ``model``."""
    for key in own:
        if key not in MEMBER_KEYS:
            raise ProblemError(unknown("key", key, MEMBER_KEYS))
    if "model" in own and "modes" in own:
        raise ProblemError('give either "model" or "modes"')
    keys = _problem_keys(own)
    if "model" in own or "modes" in own:
        keys["model"] = _model_in(own, folder)
    if "fixed" in own:
        keys["fixed"] = own["fixed"]
    return keys


def _plan_keys(section: object) -> dict[str, Any]:
    if not isinstance(section, dict):
        raise ProblemError('"plan" must be a table, with keys such as max_changes = 2')
    for key in section:
        if key in _KEYS:
            raise _misplaced(key, "plan")
        if key not in PLAN_KEYS:
            raise ProblemError(f"[plan]: {unknown('key', key, PLAN_KEYS)}")
    return {
        k: float(v) if k.endswith("_limit") and isinstance(v, Decimal) else v
        for k, v in section.items()
    }


def _check_no_key_is_misplaced(table: Mapping[str, Any]) -> None:
    """Refuse a top-level key written below a header such as ``[cost]``.

    In TOML, such a key belongs to that table.
    """
    for name in (
        "cost",
        "terminal_cost",
        "modes",
        "fixed",
        "rates",
        "switching",
        "disturbances",
        "noise",
        "division",
        "death",
    ):
        section = table.get(name)
        for key, value in section.items() if isinstance(section, dict) else ():
            if key in ("drugs", "plan", "cohort", "spare", "pharmacology"):
                is_misplaced = name != "modes" and isinstance(value, dict)
            elif key in DYNAMICS_KEYS:  # a node or a mode may be called "noise" too
                is_misplaced = value in UPDATINGS or (name != "modes" and isinstance(value, dict))
            elif key in ("cfg", "upp"):
                is_misplaced = _is_setting(key, value)
            elif key in (
                *OBJECTIVE_KEYS,
                *CULTURE_KEYS,
            ):  # so may these, but then the value is a weight or a level
                is_misplaced = name != "modes" and _suits_only_the_key(key, value)
            else:
                is_misplaced = key in _KEYS and (name != "modes" or isinstance(value, list | int))
            if is_misplaced:
                raise _misplaced(key, name)
            if name.endswith(("cost", "division", "death")) and isinstance(value, dict):
                raise ProblemError(f'{name} "{key}": a name with a dot needs quotes round it')
    for name, section in _tables_by_node(table):
        for key, value in section.items():
            if _is_setting(key, value):
                raise _misplaced(key, name)
            if key == "target" and name != "initial" and key not in table:
                warn(
                    f'"target" stands below [{name}], so it is taken for a name there. If it is '
                    "the problem's target, move it above the first table."
                )


def _suits_only_the_key(key: str, value: Any) -> bool:
    """Tell whether `value` suits this key of the objective, and is not a weight or a level."""
    if key in ("target", "washout", *CULTURE_KEYS) and not isinstance(value, dict):
        return isinstance(value, str) and not re.fullmatch(r"[-+\d\s./eE]+", value)
    return isinstance(value, dict) or (key == "worst_case" and isinstance(value, bool))


def _tables_by_node(table: Mapping[str, Any]) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield the named tables in which a stray key would be taken for a node or a mode."""
    found = {name: table.get(name) for name in ("model", "modes", "initial")}
    for mode, rules in table["modes"].items() if isinstance(found["modes"], dict) else ():
        found[f"modes.{mode}"] = rules
        found[f"modes.{mode}.rules"] = rules.get("rules") if isinstance(rules, dict) else None
    return ((name, section) for name, section in found.items() if isinstance(section, dict))


def _is_setting(key: str, value: Any) -> bool:
    """Tell whether `value` suits the top-level `key`, and is unlikely for a node of that name."""
    if isinstance(value, list):
        return key in _KEYS and all(isinstance(item, str) for item in value)
    if key == "upp" and value is False:
        return True
    if key == "cfg" and isinstance(value, dict):
        return any(name.startswith("$") for name in value)
    if key in ("cfg", "upp"):
        return isinstance(value, str) and value.lower().endswith(f".{key}")
    times = ("horizon", "interval", "washout", "preculture")
    if key in ("noise", "discount", *times) and isinstance(value, Decimal):
        return True
    if key == "noise" and isinstance(value, dict):
        return not all(level.isdigit() for level in value)
    if key in ("division", "death", "pharmacology"):
        return isinstance(value, dict) and not all(level.isdigit() for level in value)
    if key in (*times, "worst_case") and not isinstance(value, str):
        return value is True if key == "worst_case" else type(value) is int and value > 3
    return key in ("max_active", "use_names", "time_unit") or value in _SETTING_WORDS.get(key, ())


def _misplaced(key: str, table: str) -> ProblemError:
    return ProblemError(f'"{key}" stands below [{table}]: move it above the first table')


def _locate(written: Any, folder: Path, place: str) -> Any:
    """Return the path of a model relative to `folder`, or a table of rules as it is."""
    if isinstance(written, dict):
        return written
    if not isinstance(written, str) or not written:
        raise ProblemError(f"{place} must be the path of a model file")
    if is_url(written):
        raise ProblemError(
            f"{place}: nothing that a file names is ever fetched. Download {written} and give "
            "its path."
        )
    path = folder / written
    return path if "\\" not in written or path.exists() else folder / written.replace("\\", "/")
