"""The tables of a run file: their keys, types, ranges and defaults."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal, TypeVar, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from hpcsim.errors import InputError
from hpcsim.spec import limits
from hpcsim.spec.evaluate import evaluate
from hpcsim.spec.expr import parameters
from hpcsim.spec.model import Kind
from hpcsim.spec.parse import parse_expression
from hpcsim.spec.problems import BadKey, dotted, nearest, shown, suggest
from hpcsim.spec.run import Approach, Boundary, Run


def to_number(value: Any) -> float:
    """A finite number, from a number or from text such as "1/3"."""
    number = value
    if isinstance(value, str) and any(char.isdigit() for char in value):
        tree = parse_expression(value)
        number = value if parameters(tree) else float(evaluate(tree, {}))
    if isinstance(number, bool) or not isinstance(number, int | float):
        raise InputError(f"must be a number, not {shown(value)}.")
    if not abs(number) < 1e308:
        raise InputError(f"must be a finite number, not {shown(value)}.")
    return float(number)


def _to_whole(value: Any) -> int:
    if isinstance(value, str) and value.isdecimal() and len(value) < 30:
        return int(value)
    number = to_number(value)
    if isinstance(value, int):
        return value
    if number != math.floor(number):
        raise InputError(f"must be a whole number, not {shown(value)}.")
    return int(number)


def _to_list(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _to_rate(value: Any) -> str | float:
    return value if isinstance(value, str) else to_number(value)


def _to_flag(value: Any) -> bool:
    if str(value).lower() not in ("true", "false"):
        raise InputError(f"must be true or false, not {shown(value)}.")
    return str(value).lower() == "true"


def _keyword(choices: Any, synonyms: Mapping[str, str]) -> BeforeValidator:
    def convert(value: Any) -> str:
        word = "-".join(str(value).lower().replace("_", " ").split())
        word = synonyms.get(word, word)
        if word not in get_args(choices):
            advice = suggest(word, get_args(choices))
            raise InputError(f"{shown(value)} is not a choice here. {advice}")
        return word

    return BeforeValidator(convert)


Item = TypeVar("Item")
Real = Annotated[float, BeforeValidator(to_number)]
Whole = Annotated[int, BeforeValidator(_to_whole)]
Several = Annotated[list[Item], BeforeValidator(_to_list)]
Rate = Annotated[str | float, BeforeValidator(_to_rate)]
Positive = Annotated[Real, Field(gt=0)]
Time = Annotated[Real, Field(ge=0)]
Neighbourhood = Literal["square", "diamond"]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", defer_build=True)


class ModelTable(Table):
    kind: Annotated[
        Kind,
        _keyword(Kind, {"particle": "particles", "state": "states", "automata": "automaton"}),
    ] = "particles"
    species: Several[str]
    count_self: Annotated[bool, BeforeValidator(_to_flag)] = True
    stir: Rate = 0.0
    let: dict[str, Rate] = {}
    groups: dict[str, Several[str]] = {}
    growth: dict[str, Rate] = {}
    rates: dict[str, Rate] = {}
    probabilities: dict[str, Rate] = {}
    move: dict[str, Rate] = {}


class SpaceTable(Table):
    shape: Several[Annotated[Whole, Field(ge=1, le=limits.SIDE)]] | None = None
    boundary: Annotated[Boundary, _keyword(Boundary, {})] = "periodic"
    neighbourhood: Annotated[
        Neighbourhood, _keyword(Neighbourhood, {"moore": "square", "von-neumann": "diamond"})
    ] = "square"
    radius: Annotated[Whole, Field(ge=0, le=limits.RADIUS)] = 1
    habitat: Any = None
    spacing: Annotated[Real, Field(ge=1 / limits.REFINEMENT, le=1)] = 1.0


class RunTable(Table):
    approach: Annotated[Approach, _keyword(Approach, {})] = "lattice"
    until: Annotated[Time, Field(le=limits.UNTIL)] = 100.0
    seed: Annotated[Whole, Field(ge=-(2**63), lt=2**64)] = 0
    replicates: Annotated[Whole, Field(ge=1, le=limits.REPLICATES)] = 1
    first_replicate: Annotated[Whole, Field(ge=0, le=limits.REPLICATES)] = 0
    stop_when_extinct: Several[str] = []
    max_count: Annotated[Whole, Field(ge=1, le=limits.COUNT)] = Run.max_count
    tolerance: Annotated[Real, Field(ge=1e-13, le=0.1)] | None = None


class OutputTable(Table):
    every: Positive | None = None
    times: Several[Time] | None = None
    log_points: Annotated[Whole, Field(ge=2, le=limits.OUTPUT_TIMES)] | None = None
    log_from: Positive | None = None
    snapshots: Several[Time] | None = None
    snapshot_every: Positive | None = None
    checkpoint_minutes: Positive = 15.0


class Box(Table):
    start: Several[Annotated[Whole, Field(ge=0)]] = Field(alias="from")
    stop: Several[Annotated[Whole, Field(ge=0)]] = Field(alias="to")


class Range(Table):
    linear: list[Real] | None = None
    log: list[Positive] | None = None
    count: Annotated[Whole, Field(ge=1, le=limits.POINTS)]


SECTIONS = ("model", "parameters", "space", "initial", "run", "output", "sweep")
_TABLES: dict[str, type[Table]] = {
    "model": ModelTable,
    "space": SpaceTable,
    "run": RunTable,
    "output": OutputTable,
}
_WORDING = {
    "greater_than": "must be more than {gt}",
    "greater_than_equal": "must be at least {ge}",
    "less_than": "must be below the limit of {lt}",
    "less_than_equal": "must not pass the limit of {le}",
    "string_type": "must be a name in quotes",
    "dict_type": "must be a table",
    "model_type": "must be a table",
    "list_type": "must be a list",
}
AnyTable = TypeVar("AnyTable", bound=Table)


def unknown_key(word: str, keys: list[str]) -> str:
    """The problem with a key that is misspelt, or that stands in the wrong table."""
    if word == "use":
        return "unknown key here. Move `use` to the top of the file, above every table."
    for section, table in _TABLES.items():
        if word in table.model_fields and word not in keys:
            return f"unknown key here. It belongs in [{section}], as {section}.{word}."
    elsewhere = {key: name for name, table in _TABLES.items() for key in table.model_fields}
    if not nearest(word, keys) and (match := nearest(word, elsewhere, 0.8)):
        return f'unknown key. Did you mean "{match}", in [{elsewhere[match]}]?'
    return f"unknown key. {suggest(word, keys)}"


def validate(table: type[AnyTable], given: Any, key: str) -> AnyTable:
    """Check `given`, which stands at `key`, and word its first fault."""
    try:
        return table.model_validate(given)
    except ValidationError as failure:
        # A misspelt key also makes the right one missing; the misspelling is the news.
        fault = min(failure.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
    context = fault.get("ctx", {})
    if fault["type"] == "extra_forbidden":
        problem = unknown_key(str(fault["loc"][-1]), list(table.model_fields))
    elif fault["type"] == "missing":
        problem = "this key is missing. Add it."
    elif fault["type"] == "value_error":
        problem = str(context["error"])
    else:
        bounds = {name: f"{bound:,}".removesuffix(".0") for name, bound in context.items()}
        wording = _WORDING.get(fault["type"], "must be of another type").format(**bounds)
        problem = f"{wording}, not {shown(fault['input'])}."
    names = [part for part in fault["loc"] if isinstance(part, str)]
    raise BadKey(f"{key}.{dotted(*names)}" if names else key, problem)


def number_at(key: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """The number at a key of a free-form table, within bounds."""
    try:
        number = to_number(value)
    except InputError as error:
        raise BadKey(key, str(error)) from None
    if not low <= number <= high:
        bounds = f"at least {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise BadKey(key, f"must be {bounds}, not {shown(value)}.")
    return number


def only_key(key: str, table: Mapping[str, Any], choices: list[str]) -> str:
    """Which of `choices` a table such as { poisson = 2 } holds."""
    for word in table:
        if word not in choices:
            raise BadKey(f"{key}.{dotted(word)}", f"unknown key. {suggest(word, choices)}")
    if len(table) != 1:
        raise BadKey(key, f"give exactly one of: {', '.join(choices)}.")
    return next(iter(table))
