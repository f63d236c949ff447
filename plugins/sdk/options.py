"""What each part of the configuration is built from."""

from typing import Any

from pydantic import BaseModel, ConfigDict, ValidatorFunctionWrapHandler, field_validator


class Options(BaseModel):
    """Base of a plugin's options: a pydantic model that refuses unknown keys."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True
    )

    @field_validator("*", mode="wrap")
    @classmethod
    def _refuse_flags_as_numbers(cls, given: object, convert: ValidatorFunctionWrapHandler) -> Any:
        """pydantic would take `modbus_unit: true` for unit 1."""
        value = convert(given)
        if isinstance(given, bool) and type(value) in (int, float):
            raise ValueError(f"expected a number, not {str(given).lower()}")
        return value
