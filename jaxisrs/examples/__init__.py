"""The built-in scenarios. The first line of each is its title. `measured/` holds simulated measurements of some."""

from importlib.resources import files
from importlib.resources.abc import Traversable
from pathlib import Path
from typing import TYPE_CHECKING

from jaxisrs.errors import InputError, expect
from jaxisrs.text import shown, spelling_hint

if TYPE_CHECKING:
    from jaxisrs.io.scenario.load import Scenario


def example(name: str) -> "Scenario":
    """Return a shipped scenario, such as `"scl-backward"`. The command `jaxisrs example` lists them.

    Examples:
        >>> scenario = ji.example("scl-backward")
        >>> scenario.link.channels.band_count
        3
    """
    from jaxisrs.io.scenario.load import Source, from_source

    return from_source(Source(example_text(expect("name", name, str)), Path.cwd()))


def example_names() -> list[str]:
    return _names_in(files(__name__))


def example_text(name: str) -> str:
    name = name.removesuffix(".toml")
    if name not in example_names():
        raise InputError(f"there is no example {shown(name)}. {spelling_hint(name, example_names())}")
    return files(__name__).joinpath(f"{name}.toml").read_text(encoding="utf-8")


def example_measurements_text(name: str) -> str:
    folder = files(__name__).joinpath("measured")
    name = name.removesuffix(".toml")
    if name not in _names_in(folder):
        raise InputError(f"there are no measurements of {shown(name)}. They come with {', '.join(_names_in(folder))}")
    return folder.joinpath(f"{name}.toml").read_text(encoding="utf-8")


def _names_in(folder: Traversable) -> list[str]:
    return sorted(file.name.removesuffix(".toml") for file in folder.iterdir() if file.name.endswith(".toml"))
