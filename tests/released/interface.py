"""Describes the public interface. `python -m tests.released.interface` prints the record that a release pins."""

import inspect
import json

import typer

import torchsep
from torchsep.cli import app


def describe():
    names = {}
    for module in (torchsep, torchsep.nn, torchsep.functional):
        for name in module.__all__:
            names |= _describe(f"{module.__name__}.{name}", getattr(module, name))
    commands = typer.main.get_command(app).commands
    return names | {f"torchsep {name}": _flags(command) for name, command in commands.items()}


def _describe(name, thing):
    if inspect.isfunction(thing):
        return {name: _parameters(thing)}
    if hasattr(thing, "_fields"):
        return {f"{name} fields": list(thing._fields)}
    members = {name: []}
    for owner in reversed(getattr(thing, "__mro__", ())):
        for member in vars(owner) if owner.__module__.startswith("torchsep") else ():
            if callable(getattr(thing, member)) and (member == "__init__" or not member.startswith("_")):
                members[f"{name}.{member}"] = _parameters(getattr(thing, member))
    return members


def _parameters(function):
    def text(parameter):
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
        return f"{parameter.kind.name.lower()} {parameter.name}{default}"

    # `carry` is documented as internal.
    return [text(p) for p in inspect.signature(function).parameters.values() if p.name not in ("self", "carry")]


def _flags(command):
    def text(option, flag):
        default = getattr(option.default, "value", option.default)
        return f"flag {flag}" + ("" if option.required else f"={default}")

    return [text(option, flag) for option in command.params for flag in (*option.opts, *option.secondary_opts)]


if __name__ == "__main__":
    print("{\n" + ",\n".join(f" {json.dumps(name)}: {json.dumps(value)}" for name, value in describe().items()) + "\n}")
