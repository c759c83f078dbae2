"""Lists what is public. To freeze a release, run this file in its checkout with a new folder's path."""

import dataclasses
import importlib
import inspect
import json
import sys
import typing
from pathlib import Path

import click
from pydantic import BaseModel

PACKAGES = ("adaf", "adaf.analysis", "adaf.nr", "adaf_client")
PROSE = ("description", "summary", "title")
REQUIRED = "required"


def python_surface():
    """Map each name to its parameters, its bases and the paths of the fields that can be read from it."""
    public = {}
    for package in PACKAGES:
        module = importlib.import_module(package)
        public |= {f"{package}.{name}": getattr(module, name) for name in module.__all__}
    named, surface = set(public.values()), {}
    for name, thing in public.items():
        if not inspect.isclass(thing):
            surface[name] = _callable(thing, named)
            continue
        bases = [
            base.__name__ for base in thing.__mro__[1:] if base in named or base.__module__ == "builtins"
        ]
        surface[name] = _parameters(thing) | {"bases": bases, "has": _fields(thing, named)}
        for member, value in inspect.getmembers(thing, inspect.isroutine):
            if not member.startswith("_") and _is_ours(value):
                surface[f"{name}.{member}"] = _callable(value, named)
    return surface


def command_surface():
    """Map each command to its arguments in order, and to each flag's default and choices."""
    from adaf.cli.main import main

    context, surface = click.Context(main), {}
    commands = {f"adaf {name}": main.get_command(context, name) for name in main.list_commands(context)}
    for name, command in {"adaf": main, **commands}.items():
        entry = surface[name] = {"positional": [], "defaults": {}, "has": []}
        for parameter in command.params:
            info = parameter.to_info_dict()
            flags = [*parameter.opts, *parameter.secondary_opts]
            if isinstance(parameter, click.Argument):
                flags = [f"argument {len(entry['positional'])}"]
                entry["positional"] += flags
            entry["defaults"] |= dict.fromkeys(
                flags, REQUIRED if parameter.required else repr(info["default"])
            )
            traits = [
                *info["type"].get("choices", ()),
                *(key for key in ("is_flag", "multiple") if info.get(key)),
            ]
            entry["has"] += [f"{flags[0]}: {trait}" for trait in (*traits, info["envvar"]) if trait]
    return surface


def without_prose(node):
    if isinstance(node, dict):
        return {k: without_prose(v) for k, v in node.items() if not (k in PROSE and isinstance(v, str))}
    return [without_prose(item) for item in node] if isinstance(node, list) else node


def _is_ours(thing):
    return (getattr(thing, "__module__", None) or "").startswith("adaf")


def _callable(function, named):
    return _parameters(function) | {"has": _reached(typing.get_type_hints(function).get("return"), named)}


def _parameters(thing):
    positional, defaults = [], {}
    function = thing.__init__ if inspect.isclass(thing) and issubclass(thing, Exception) else thing
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD:
            for options in typing.get_args(parameter.annotation):
                defaults |= dict.fromkeys(options.__annotations__, "optional")
            defaults["**"] = "optional"
        elif name != "self":
            positional += [name] * (parameter.kind is not parameter.KEYWORD_ONLY)
            defaults[name] = REQUIRED if parameter.default is parameter.empty else repr(parameter.default)
    return {"positional": positional, "defaults": defaults}


def _fields(cls, named):
    hints = {}
    if issubclass(cls, BaseModel):
        hints = {name: field.annotation for name, field in cls.model_fields.items()}
    elif dataclasses.is_dataclass(cls):
        hints = {field.name: field.type for field in dataclasses.fields(cls)}
    elif hasattr(cls, "_fields"):
        hints = cls.__annotations__
    paths = [name for name, value in vars(cls).items() if isinstance(value, property) and name[0] != "_"]
    for name, hint in hints.items():
        paths += [name, *(f"{name}.{path}" for path in _reached(hint, named))]
    return paths


def _reached(hint, named):
    """The fields of the classes in a type that have no public name of their own."""
    if arguments := typing.get_args(hint):
        return [path for argument in arguments for path in _reached(argument, named)]
    return _fields(hint, named) if inspect.isclass(hint) and _is_ours(hint) and hint not in named else []


def _write(path, entries):
    lines = (
        f"{json.dumps(key)}:{json.dumps(value, separators=(',', ':'))}" for key, value in entries.items()
    )
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir(exist_ok=True)
    _write(folder / "surface.json", python_surface() | command_surface())
    _write(folder / "openapi.json", without_prose(json.loads(Path("openapi/openapi.json").read_bytes())))
