"""The actions that a search tries."""

import random

from ...model.actions import ActionSpace, Choice

_MOST_CHOICES = 2048


def some_choices(actions: ActionSpace) -> list[Choice]:
    """Every action if they are few. Otherwise those with one input, and a seeded sample."""
    if actions.count() <= _MOST_CHOICES:
        return actions.choices()
    generator, most = random.Random(0), actions.max_active or len(actions.groups)
    singles = [c for name in actions.inputs for c in actions.using([name]).choices()]
    sampled = []
    for _ in range(_MOST_CHOICES):
        size = generator.randint(1, min(most, len(actions.groups)))
        groups = sorted(generator.sample(range(len(actions.groups)), size))
        names = [generator.choice(actions.groups[group]) for group in groups]
        levels = ((name, generator.randint(0, actions.max_levels[name])) for name in names)
        sampled.append(
            Choice(tuple(pair for pair in levels if pair[1]), generator.choice(actions.modes))
        )
    return list(dict.fromkeys(singles + sampled))
