"""Validates data against a pydantic model, and says what is wrong in plain words."""

from collections.abc import Iterator, Mapping
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from .problems import MAX_LISTED, Key, Problem, suggest

Model = TypeVar("Model", bound=BaseModel)

_MESSAGES = {
    "missing": "this key is required",
    "dict_type": "expected a mapping of keys to values",
    "model_type": "expected a mapping of keys to values",
    "tuple_type": "expected a list, such as [a, b]",
    "list_type": "expected a list, such as [a, b]",
    "string_type": "expected text; put it in quotes",
    "string_too_short": "it is empty",
}
_EXPECTED = {
    "float_parsing": "a number without a unit, such as 0.5",
    "int_parsing": "a whole number",
    "int_from_float": "a whole number",
    "bool_parsing": "true or false",
    "greater_than": "over {gt}",
    "greater_than_equal": "at least {ge}",
    "less_than": "under {lt}",
    "less_than_equal": "at most {le}",
}


def validate(model: type[Model], data: object, key: Key, problems: list[Problem]) -> Model | None:
    """Return `data` as `model`, or add its mistakes to `problems`. A key left empty is absent."""
    if isinstance(data, dict):
        data = {n: v for n, v in data.items() if v is not None or n not in model.model_fields}
    try:
        return model.model_validate({} if data is None else data)
    except ValidationError as error:
        errors = error.errors(include_url=False)
    found: dict[Key, Problem] = {}
    for details in errors:
        if len(problems) + len(found) > MAX_LISTED:
            break
        where = (*key, *_key_in(data, details["loc"], details["type"] == "missing"))
        # pydantic calls a list too short once it has dropped the entries at fault.
        if details["type"] != "too_short" or not any(other[:-1] == where for other in found):
            found.setdefault(where, Problem(where, _explain(model, details)))
    problems += found.values()
    return None


def _key_in(data: Any, location: Key, missing: bool) -> Iterator[str | int]:
    """The parts of `location` that the user wrote: pydantic adds the names of union members."""
    for index, part in enumerate(location):
        in_list = isinstance(data, list) and isinstance(part, int) and part < len(data)
        if in_list or (isinstance(data, dict) and part in data):
            data = data[part]
            yield part
        elif missing and index == len(location) - 1:
            yield part


def _explain(model: type[BaseModel], details: Mapping[str, Any]) -> str:
    kind, location = details["type"], details["loc"]
    if kind == "extra_forbidden":
        return "unknown key" + suggest(location[-1], _keys_beside(model, location))
    if kind in _MESSAGES:
        return _MESSAGES[kind]
    message = details["msg"].removeprefix("Value error, ").replace("Input should be", "expected")
    if kind in _EXPECTED:
        message = "expected " + _EXPECTED[kind].format_map(details.get("ctx", {}))
    given = details["input"]
    if kind == "value_error" or isinstance(given, dict | list):
        return str(message)
    return f"{message}, not {repr(given[:60]) if isinstance(given, str) else str(given).lower()}"


def _keys_beside(model: type[BaseModel], location: Key) -> list[str]:
    for part in location[:-1]:
        if isinstance(part, str) and (field := model.model_fields.get(part)):
            model = next(_models_in(field.annotation), model)
    return [field.alias or name for name, field in model.model_fields.items()]


def _models_in(annotation: object) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _models_in(argument)
