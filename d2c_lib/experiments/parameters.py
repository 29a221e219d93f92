"""Checking a notebook's parameters.

papermill only warns about a misspelt name, and passes `1e-3` from YAML, or a list given with `-p`,
as text. Here each value is converted to the type of its default, or refused.
"""

import ast
import math
from collections.abc import Mapping
from typing import Any

from d2c_lib.checks import choice

INJECTED = "# Parameters\n"  # How the cell that papermill adds begins.
_WORDS = {"true": True, "false": False, "none": None, "null": None}
_KINDS = {bool: "true or false", int: "a whole number", float: "a finite number", str: "text"}


def _read(text: str) -> Any:
    """The value that `text` spells, or the text itself."""
    text = text.strip()
    try:
        return _WORDS[text.lower()] if text.lower() in _WORDS else ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError):
        return text


def _coerce(name: str, value: Any, default: Any) -> Any:
    read = _read(value) if isinstance(value, str) else value
    if isinstance(default, list | tuple):
        if isinstance(read, str):
            read = [item.strip() for item in read.strip("[]()").split(",") if item.strip()]
        items = read if isinstance(read, list | tuple) else [read]
        like = default[0] if default else None
        if any(isinstance(item, float) for item in default):
            like = 0.0
        return type(default)(_coerce(f"{name}[{i}]", item, like) for i, item in enumerate(items))
    if isinstance(default, str) and isinstance(value, str | int | float):
        return str(value)
    if default is None:
        return read
    if type(default) in (int, float):
        number = isinstance(read, int | float) and not isinstance(read, bool)
        if number and math.isfinite(read) and type(default)(read) == read:
            return type(default)(read)
    elif isinstance(read, type(default)):
        return read
    expected = _KINDS.get(type(default), f"a {type(default).__name__}")
    raise ValueError(f"parameter {name} must be {expected}, got {value!r}")


def coerce_parameters(defaults: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """`defaults` updated by `given`, each value converted to the type of its default."""
    for name in given:
        choice("parameter", name, defaults)
    return dict(defaults) | {name: _coerce(name, v, defaults[name]) for name, v in given.items()}


def _literals(cell: str) -> dict[str, Any]:
    """What a cell of parameters assigns."""
    found = {}
    for node in ast.parse(cell).body:
        if isinstance(node, ast.Assign | ast.AnnAssign) and node.value is not None:
            name = ast.unparse(node.targets[0] if isinstance(node, ast.Assign) else node.target)
            try:
                found[name] = ast.literal_eval(node.value)
            except ValueError:
                raise ValueError(f"parameter {name} must be a literal") from None
    return found


def check_parameters(namespace: dict[str, Any]) -> None:
    """Call as `check_parameters(globals())` in the cell that follows the parameters cell.

    papermill's cell has overwritten the defaults by then, so they are read from the kernel's
    history of inputs.
    """
    cells = namespace.get("In", [])
    if len(cells) >= 3 and cells[-2].startswith(INJECTED):
        namespace.update(coerce_parameters(_literals(cells[-3]), _literals(cells[-2])))
