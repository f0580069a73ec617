"""From a `Scenario` to a scenario file, which is read back and compared before it is written."""

import os
from collections.abc import Sequence
from pathlib import Path

from jaxisrs.errors import InputError, expect, located, muted
from jaxisrs.io.files import MAX_FILE_BYTES, check_destination, folder_of, protecting_inputs, write_text
from jaxisrs.io.scenario import layout
from jaxisrs.io.scenario.document import as_document, fingerprint
from jaxisrs.io.scenario.load import Scenario, Source, from_source
from jaxisrs.io.scenario.syntax import comments, parse
from jaxisrs.link import Link
from jaxisrs.link.link import own_amplifiers
from jaxisrs.link.numbers import is_traced


def save(scenario: Scenario | Link, path: str | os.PathLike[str]) -> None:
    """Write a scenario file, whole or not at all. `load` gives back exactly the same scenario.

    A scenario that came from `load`, also through `Scenario.replace`, is written as its own file with the new numbers:
    comments stay, and table paths are changed to work from the new folder. Any other is laid out afresh, with its
    curves inline. A `Link` stands for `Scenario(link)`.

    Raises:
        InputError: The path cannot be written or is one of the scenario's tables, or a file cannot hold the scenario,
            as with a function for an objective
            or an amplifier of your own.

    Examples:
        >>> channels = ji.Channels.grid(193, 100, 8, symbol_rate_gbd=64, power_dbm=0)
        >>> link = ji.Link(channels, ji.Span("ssmf", 80, amplifier=ji.Amplifier(5)))
        >>> ji.save(link, "line.toml")
        >>> ji.load("line.toml").link == link
        True
    """
    path = Path(path)
    scenario = Scenario(scenario) if isinstance(scenario, Link) else expect("scenario", scenario, Scenario)
    check_destination(path)
    with protecting_inputs():  # the tables, which are read to check the text
        with located(path), muted():
            text = _text(scenario, folder_of(path))
        write_text(path, text)


def annotated(
    scenario: Scenario,
    header: Sequence[str] = (),
    span_comments: Sequence[Sequence[str]] = (),
    fiber_names: Sequence[str] = (),
) -> Scenario:
    """The same scenario, which `save` will write with these comments. Any text is safe in them.

    Args:
        scenario: Its earlier file, if it had one, is forgotten.
        header: Lines for the top of the file.
        span_comments: For each entry of `link.spans`, the lines to go above it.
        fiber_names: For each section of each of `link.spans`, a name for its fiber. Like fibers share the first one's
            name, and unlike fibers of one name are numbered.
    """
    folder = Path.cwd()
    with muted():
        _refuse_unwritable(scenario)
        text = layout.laid_out(as_document(scenario, {}, (folder, folder), fiber_names), header, span_comments)
    return scenario.replace(_source=Source(text, folder))


def _text(scenario: Scenario, folder: Path) -> str:
    _refuse_unwritable(scenario)
    source = scenario._source or Source("", folder)
    written = parse(source.text)
    document = as_document(scenario, written, (source.folder, folder))
    text = layout.edited(source.text, written, document) if written else None
    if text is None:
        # Where the old layout cannot take the change, its comments go to the top.
        text = layout.laid_out(document, comments(source.text))
    if len(text.encode()) > MAX_FILE_BYTES:
        raise InputError(f"the scenario would be larger than the limit of {MAX_FILE_BYTES / 1e6:g} MB: thin its curves")
    again = from_source(Source(text, folder))
    if _identity(again) != _identity(scenario):
        raise InputError("a file cannot hold this link exactly: build it with its constructors, or with `replace`")
    return text


def _identity(scenario: Scenario) -> tuple[object, ...]:
    return fingerprint((scenario.link, scenario.conditions)), scenario.model, scenario.design


def _refuse_unwritable(scenario: Scenario) -> None:
    if scenario.design and callable(scenario.design.objective):
        raise InputError(
            "the objective is a function, which a file cannot hold: name a built-in one, "
            "or save scenario.replace(design=None)"
        )
    if scenario.design and scenario.design.variables:
        raise InputError("the design has variables, which a file cannot hold: save scenario.replace(design=None)")
    for own in [*own_amplifiers(scenario.link), scenario.model.nli]:
        if not isinstance(own, str):
            raise InputError(
                f"a file cannot hold a {type(own).__name__}: it takes only Amplifier, and an NLI model by its name. "
                "Keep your class's numbers with equinox.tree_serialise_leaves"
            )
    if is_traced(scenario.link):
        raise InputError("the link is traced: save it outside jit, grad and vmap")
    if scenario.link.channels.frequency_thz.ndim != 1:
        raise InputError("the link is a batch of links: a file holds one")
