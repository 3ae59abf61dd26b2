"""Our own settings: `CASE_kldnn.toml`, overridden by flags. None can go in the control file."""

import datetime
import difflib
import ipaddress
import os
import re
import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    NonNegativeFloat,
    PositiveFloat,
    ValidationError,
    field_validator,
)

from .errors import InputError
from .text import decode, read_bytes

SUFFIX = "_kldnn"
PLACES = ("port", "scheduler", "sweep", "cluster")
"""The settings that say where the model runs, if not on this machine."""
_FORMS = {
    "bool_type": "true or false",
    "date_type": "a date",
    "dict_type": "a table",
    "float_type": "a number",
    "int_type": "a whole number",
    "list_type": "a list in square brackets",
    "model_type": "a table",
    "string_type": "text in quotes",
}
"""What pydantic misses, in the words of a TOML file."""
_ANY_CASE = BeforeValidator(lambda word: word.strip().lower() if isinstance(word, str) else word)
_TOML_PARTS = re.compile(
    r"""(?s)'{3}.*?'{3}|"{3}.*?"{3}|"(?:\\.|[^"\\])*"|'[^']*'|#[^\n]*"""
    r"|(=[ \t]*(?i:true|false))(?![\w-])"
)
"""Text and comments, which stay as they are, or else a boolean."""


class _Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


class PaperSettings(_Strict):
    parameter_terms: int | None = Field(default=None, ge=1)
    parameter_tolerance: float | None = Field(default=None, ge=0, lt=1)
    output_terms: int | None = Field(default=None, ge=1)
    output_tolerance: float | None = Field(default=None, ge=0, lt=1)
    error_variance: PositiveFloat | None = None
    weight_variance: PositiveFloat | None = None
    width: int | None = Field(default=None, ge=1)
    steps: int | None = Field(default=None, ge=1)


class Measurement(_Strict):
    value: float
    sd: PositiveFloat


class Limit(_Strict):
    lowest: float | None = None
    highest: float | None = None


class Description(_Strict):
    kind: str | None = None
    site: str | None = None
    time: float | str | datetime.date | None = None
    x: float | None = None
    y: float | None = None


class ClusterSettings(_Strict):
    kind: Annotated[Literal["slurm", "pbs", "htcondor"], _ANY_CASE]
    jobs: int = Field(ge=1)
    options: dict[str, Any] = {}


class Settings(_Strict):
    budget: int | None = Field(default=None, ge=0)
    method: Annotated[Literal["auto", "paper", "gaussian", "de"], _ANY_CASE] = "auto"
    surrogate: Annotated[Literal["auto", "networks", "kernel"], _ANY_CASE] = "auto"
    guide: bool = True
    jacobian: str | None = None
    reals: int | None = Field(default=None, ge=2)
    batch: int | None = Field(default=None, ge=1)
    workers: int | None = Field(default=None, ge=1)
    seed: int | None = Field(default=None, ge=0)
    verify: int = Field(default=0, ge=0)
    reuse: bool | str = False
    start_from: str | None = None
    untested: bool = False
    model_changed: Annotated[Literal["stop", "keep", "restart"], _ANY_CASE] = "stop"
    give_up_after: int = Field(default=5, ge=1)
    ignore: list[str] = []
    share: list[str] = []
    scratch: str | None = None
    port: int | None = Field(default=None, ge=1, le=65535)
    listen: str | None = None
    allow: list[str] = []
    scheduler: str | None = None
    sweep: str | None = None
    cluster: ClusterSettings | None = None
    model_error_variance: NonNegativeFloat | dict[str, NonNegativeFloat] = 0.0
    measurements: dict[str, Measurement] = {}
    transforms: dict[str, Annotated[Literal["log", "sqrt", "none"], _ANY_CASE]] = {}
    complete_prior: bool = True
    transform_prior: bool = True
    weights_as_stated: bool = False
    supplied_only: bool = False
    missing_values: list[float] = []
    usual_flags: bool = True
    missing_means: dict[str, Annotated[Literal["below", "above"], _ANY_CASE]] = {}
    observations: dict[str, Description] = {}
    validation: list[str] = []
    limits: dict[str, Limit] = {}
    change_limits: dict[str, Limit] = {}
    arrays: list[str] = []
    paper: PaperSettings = PaperSettings()

    @field_validator("allow")
    @classmethod
    def _are_networks(cls, networks: list[str]) -> list[str]:
        for network in networks:
            try:
                ipaddress.ip_network(network, strict=False)
            except ValueError:
                raise ValueError("it should hold networks such as 10.1.0.0/16") from None
        return networks

    @field_validator("sweep")
    @classmethod
    def _wait_in_any_case(cls, sweep: str | None) -> str | None:
        """Any other value is a command, whose case counts."""
        return "wait" if sweep and sweep.strip().lower() == "wait" else sweep

    @property
    def is_local(self) -> bool:
        return all(getattr(self, key) is None for key in PLACES)

    def scratch_folder(self, case_folder: Path) -> Path | None:
        """With `~` and environment variables filled in; a relative path starts at the case."""
        if self.scratch is None:
            return None
        filled = os.path.expanduser(os.path.expandvars(self.scratch))
        if unset := re.search(r"\$\{?\w+\}?|%\w+%", filled):
            raise InputError(f"setting scratch: {unset[0]} is not set. Set it, or name a folder.")
        return case_folder / filled


def ours(control_path: Path, ending: str = "") -> Path:
    """`CASE_kldnn` plus an ending, beside the control file."""
    return control_path.with_name(control_path.stem + SUFFIX + ending)


def read_settings(control_path: Path, overrides: dict[str, Any]) -> Settings:
    """Overrides that are None leave the file's value in force."""
    path, stated = ours(control_path, ".toml"), {}
    if path.exists():
        text = decode(read_bytes(path)).replace("\r\n", "\n").replace("\r", "\n")
        # TOML refuses the True of Python and the TRUE of a spreadsheet.
        text = _TOML_PARTS.sub(lambda part: part[1].lower() if part[1] else part[0], text)
        try:
            stated = tomllib.loads(text)
        except tomllib.TOMLDecodeError as error:
            raise InputError(
                f"{path}: {error}. Write TOML: text in quotes, Windows paths in single quotes, "
                "numbers with a decimal point."
            ) from None
    given = {key: value for key, value in overrides.items() if value is not None}
    if any(key in given for key in PLACES):
        stated = {key: value for key, value in stated.items() if key not in PLACES}
    try:
        settings = Settings.model_validate(stated | given)
    except ValidationError as error:
        faults = _faults(error)
        raise InputError(
            *(
                f"{'' if key.split('.')[0] in given else f'{path}: '}setting {key}: {problem}"
                for key, problem in faults.items()
            )
        ) from None
    if sum(getattr(settings, key) is not None for key in PLACES) > 1:
        raise InputError(
            "port (/h), scheduler, sweep and cluster each say where to run the model. Choose one."
        )
    return settings


def _faults(error: ValidationError) -> dict[str, str]:
    """By setting. One that may take several forms fails as each, and gets one message."""
    by_key: dict[str, list[Any]] = {}
    for fault in error.errors():
        by_key.setdefault(_key(fault), []).append(fault)
    return {
        key: _described(faults)
        for key, faults in by_key.items()
        # A table with a faulty entry is also no number, which is beside the point.
        if not any(other.startswith(f"{key}.") for other in by_key)
    }


def _key(fault: Any) -> str:
    return ".".join(str(part) for part in fault["loc"] if not _is_type_name(str(part)))


def _is_type_name(part: str) -> bool:
    return part in ("bool", "str", "float", "date") or part.startswith(("constrained-", "dict["))


def _described(faults: list[Any]) -> str:
    # A value of the right form that is out of range needs no word on the other forms.
    fault = next((fault for fault in faults if fault["type"] not in _FORMS), None)
    if fault is None:
        found, forms = faults[0]["input"], [_FORMS[fault["type"]] for fault in faults]
        text = f"it should be {', or '.join(forms)} (found {found!r})."
        is_quoted = isinstance(found, str) and re.fullmatch(r"[-+.\deE]+|true|false", found)
        return text + " Leave out the quotes." * bool(is_quoted)
    if fault["type"] != "extra_forbidden":
        problem = fault["msg"].removeprefix("Value error, ").replace("Input", "it")
        return f"{problem} (found {fault['input']!r})."
    known = [*Settings.model_fields, *PaperSettings.model_fields, *Description.model_fields]
    close = difflib.get_close_matches(str(fault["loc"][-1]).lower(), known, 1)
    hint = f"Did you mean {close[0]}, at its own level?" if close else "See docs/settings.md."
    return f"there is no such setting. {hint}"
