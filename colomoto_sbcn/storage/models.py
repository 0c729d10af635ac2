"""Store the models of a network as text, for a problem file that cannot give them as rules."""

from collections.abc import Mapping
from typing import Any

from ..model.network import Network, Setup
from ..model.rules import Model
from .files import check_checksum, format_name, restored, saved_text
from .problem import model_from_data, model_to_data

_KIND = "model"
_VERSION = 1


def models_to_text(network: Network) -> str:
    """Return the model of each mode as JSON, with a checksum."""
    data = {
        "format": format_name(_KIND),
        "version": _VERSION,
        "modes": [[mode, model_to_data(model)] for mode, model in network.models.items()],
        "absent": dict(network.setup.absent),
    }
    return saved_text(data, _KIND)


def models_from_text(text: str) -> tuple[Mapping[str, Model], Setup]:
    """Read what `models_to_text` has written, with the targets of drugs that the models lack."""
    return restored(text, "model.stored", _KIND, [_VERSION], _from_data)


def _from_data(data: dict[str, Any], source: str) -> tuple[Mapping[str, Model], Setup]:
    check_checksum(data)
    models = {mode: model_from_data(model, source) for mode, model in data["modes"]}
    return models, Setup(absent=dict(data["absent"]))
