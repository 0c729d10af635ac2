"""Define the public functions and classes, which wrap the records of the private modules."""

MODULES = {
    "Cohort": "cohort",
    "Comparison": "compare",
    "Controller": "solve",
    "Evaluation": "evaluate",
    "Fit": "fit",
    "Law": "solve",
    "OSTG": "ostg",
    "Plan": "plan",
    "Problem": "problem",
    "Schedule": "schedule",
    "SwitchedNetwork": "network",
    "compare": "compare",
    "dose_response": "doses",
    "evaluate": "evaluate",
    "example": "examples",
    "fit": "fit",
    "load": "network",
    "ostg": "ostg",
    "plan": "plan",
    "screen": "screen",
    "solve": "solve",
}
"""The module that defines each public name."""
