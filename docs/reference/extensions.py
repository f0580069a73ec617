"""Extensions of griffe, which reads the source for the reference."""

import inspect
import pkgutil
import re

import griffe


class Constructors(griffe.Extension):
    """Shows the constructor of an Equinox module. Equinox writes it at run time, so the source has none."""

    def on_class(self, *, cls: griffe.Class, **_: object) -> None:
        has_constructor = "__init__" in cls.members and cls["__init__"].is_function
        if has_constructor or not cls.docstring or "Args:" not in cls.docstring.value:
            return
        parameters = [griffe.Parameter("self", kind=griffe.ParameterKind.positional_or_keyword)]
        for name, parameter in inspect.signature(pkgutil.resolve_name(cls.path)).parameters.items():
            default = None if parameter.default is parameter.empty else repr(parameter.default)
            kind = griffe.ParameterKind[parameter.kind.name.lower()]
            annotation = cls.all_members[name].annotation
            parameters.append(griffe.Parameter(name, annotation=annotation, kind=kind, default=default))
        cls.set_member("__init__", griffe.Function("__init__", parameters=griffe.Parameters(*parameters)))


class Asterisks(griffe.Extension):
    """Keeps the asterisk that marks an argument as a number or a curve, which Markdown would take for a bullet."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            obj.docstring.value = re.sub(r"^( +\w+: )\* ", r"\1\\* ", obj.docstring.value, flags=re.MULTILINE)
