"""The built-in models: ordinary run files, whose first line is a comment that sums them up."""

from pathlib import Path

from hpcsim.errors import InputError
from hpcsim.messages import shown, suggest

FOLDER = Path(__file__).parent


def names() -> list[str]:
    return sorted(file.stem for file in FOLDER.glob("*.toml"))


def path(name: str) -> Path:
    if name not in names():
        raise InputError(f"{shown(name)} is not a built-in model. {suggest(name, names())}")
    return FOLDER / f"{name}.toml"


def text(name: str) -> str:
    return path(name).read_text(encoding="utf-8")


def summary(name: str) -> str:
    return text(name).partition("\n")[0].removeprefix("# ")
