"""The published models and exact answers, which lie beside the checkout and may be absent."""

import json
from pathlib import Path

import pytest

import colomoto_sbcn as sbcn

SHARED = Path(__file__).parents[2] / "shared"
needs_shared = pytest.mark.skipif(
    not SHARED.is_dir(), reason="the published models (../shared) are absent"
)

_answers = SHARED / "problems" / "expected.json"
EXPECTED = json.loads(_answers.read_text()) if _answers.exists() else {}


def published_problem(name):
    return sbcn.Problem.load(SHARED / "problems" / f"{name}.toml")


QUESTIONS = [
    json.loads(line)
    for path in sorted(SHARED.glob("schedules/*.jsonl"), reverse=True)
    for line in path.read_text().splitlines()
]

_variations = SHARED / "problems" / "variations.jsonl"
VARIATIONS = (
    list(map(json.loads, _variations.read_text().splitlines())) if _variations.exists() else []
)
