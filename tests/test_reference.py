"""The Python reference has every public name, and each entry can be read."""

import inspect
import re
from functools import cached_property
from importlib import import_module
from pathlib import Path

import pytest

import colomoto_sbcn as sbcn

DOCS = Path(__file__).parents[1] / "docs"
PAGES = "".join(page.read_text(encoding="utf-8") for page in sorted(DOCS.glob("reference/*.rst")))
DIRECTIVES = re.findall(r"auto\w+:: (?:([\w.]+)::)?(\w+)(\(\))?\n((?:   :.*\n)*)", PAGES)
ENTRIES = {
    name: getattr(import_module(module or "colomoto_sbcn"), name) for module, name, *_ in DIRECTIVES
}
OPTIONS = {name: options for _, name, _, options in DIRECTIVES}
NOT_CALLED = {name for _, name, brackets, _ in DIRECTIVES if brackets}
RECORDS = {"Action", "Step", "Baselines", "Fate"}
NAMES = [name for name in ENTRIES if not name.endswith("Error")]


def members_of(thing):
    """The public methods, properties and fields that we give a class. A field is None."""
    kinds = thing.__mro__ if inspect.isclass(thing) else ()
    return {
        key: getattr(thing, key, None)
        for kind in kinds
        if kind.__module__.startswith("colomoto_sbcn")
        for key in [*vars(kind), *inspect.get_annotations(kind)]
        if key[0] != "_"
    }


def parameters_of(thing):
    return [name for name in inspect.signature(thing).parameters if name != "self"]


def test_every_public_name_has_an_entry():
    assert ENTRIES.keys() == {*sbcn.__all__, *RECORDS, "DoseTable", "ScreenTable"}


@pytest.mark.parametrize("name", NAMES)
def test_the_overview_lists_the_parameters_and_members(name):
    thing = ENTRIES[name]
    source = f"../{thing.__module__.replace('.', '/')}.py"
    page = (DOCS / "api.md").read_text(encoding="utf-8")
    [lines] = re.findall(rf"- \[`{name}`\]\({source}\) .*\n((?:  - .*\n)*)", page)
    listed = {
        kind: re.findall(r"`(\w+)`", names) for kind, names in re.findall(r"- (\w+): (.*)", lines)
    }
    members = members_of(thing)
    methods = sorted(key for key in members if inspect.isfunction(members[key]))
    assert listed.get("Parameters", []) == ([] if name in NOT_CALLED else parameters_of(thing))
    assert listed.get("Methods", []) == methods
    assert listed.get("Attributes", []) == sorted(members.keys() - methods)


@pytest.mark.parametrize("name", [name for name in NAMES if name not in RECORDS])
def test_every_call_has_its_parameters_and_an_example(name):
    thing = ENTRIES[name]
    members = [*members_of(thing).values(), vars(thing).get("__call__")]
    for call in [thing, *filter(inspect.isfunction, members)]:
        text = inspect.getdoc(call)
        listed = re.findall(r"\w+", " ".join(re.findall(r"^([\w*, ]+)\n    \S", text, re.M)))
        wanted = [] if call is thing and name in NOT_CALLED else parameters_of(call)
        assert ">>>" in text and set(wanted) <= set(listed), call


@pytest.mark.parametrize("name", NAMES)
def test_no_attribute_is_left_out_or_garbled(name):
    """Sphinx skips what has no docstring, and takes the words before an early colon for a type."""
    napoleon = pytest.importorskip("sphinx.ext.napoleon", reason="the extra 'docs' is missing")
    from sphinx.pycode import ModuleAnalyzer

    thing = ENTRIES[name]
    fields = ModuleAnalyzer.for_module(thing.__module__).find_attr_docs()
    for key, member in members_of(thing).items():
        if inspect.isfunction(member):
            continue
        is_property = isinstance(member, property | cached_property)
        text = inspect.getdoc(member) if is_property else "\n".join(fields.get((name, key), ()))
        assert text or ":undoc-members:" in OPTIONS[name], key
        assert ":type:" not in str(napoleon.NumpyDocstring(text, what="property", name=key)), key
