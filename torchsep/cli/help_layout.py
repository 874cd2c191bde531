"""How every command's help looks: options under headings, each with a word for its value."""

from typing import Any

from typer.core import TyperCommand, TyperGroup

HEADINGS = {
    "The recording": ("--array", "--channels", "--merge", "--sample-rate", "--allow-wide", "--input-channels"),
    "Who gets a track": ("--sources", "--turns", "--azimuth", "--elevation", "--track"),
    "Output": (
        *("--output", "--outputs", "--clips", "--audio-format", "--format", "--linear"),
        *("--report", "--json", "--csv", "--plot", "--overwrite"),
    ),
    "The room": ("--t60", "--rirs", "--snr", "--noise", "--noise-snr", "--sway"),
    "Computing": ("--preset", "--device"),
    "Corpora": ("--workers", "--shard", "--ray", "--batch-mb", "--allow-commands"),
}
VALUES = {
    "ARRAY": ("--array",),
    "DIR": ("--output", "--outputs", "--rirs"),
    "FILE": ("--json", "--csv", "--plot", "--noise"),
    "LIST": ("--channels",),
    "DEGREES": ("--azimuth", "--elevation"),
    "HZ": ("--sample-rate",),
    "SECONDS": ("--duration", "--t60"),
    "DB": ("--snr", "--noise-snr"),
    "METRES": ("--sway",),
    "MB": ("--batch-mb",),
    "DEVICE": ("--device",),
}


class Group(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        return _laid_out(super().get_params(ctx))


class Command(TyperCommand):
    def get_params(self, ctx: Any) -> list[Any]:
        return _laid_out(super().get_params(ctx))

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        pieces = []
        for parameter in self.params:
            if parameter.param_type_name == "argument":
                pieces.append(str(parameter.metavar) if parameter.required else f"[{parameter.metavar}]")
            elif parameter.required:
                pieces.append(f"{min(parameter.opts, key=len)} {_key(VALUES, parameter.opts[0])}")
        return [*pieces, "[OPTIONS]"]


def _laid_out(parameters: list[Any]) -> list[Any]:
    for parameter in parameters:
        if parameter.param_type_name == "argument":
            parameter.display_type_rich = lambda ctx: ""  # its name says what it is
            continue
        flag = parameter.opts[0]
        parameter.rich_help_panel = _key(HEADINGS, flag)
        if parameter.metavar is None:
            choices = "|".join(_choices(parameter.default))
            parameter.metavar = "" if parameter.is_flag else choices or _key(VALUES, flag) or "N"
    order = [None, *HEADINGS]
    return sorted(parameters, key=lambda parameter: order.index(parameter.rich_help_panel))


def _key(table: dict[str, tuple[str, ...]], flag: str) -> str | None:
    return next((key for key, flags in table.items() if flag in flags), None)


def _choices(default: Any) -> list[str]:
    """Each option that has choices has one of them as its default."""
    return [choice.value for choice in type(default)] if hasattr(default, "value") else []
