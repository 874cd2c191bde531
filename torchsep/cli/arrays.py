"""torchsep arrays"""

from pathlib import Path
from typing import Annotated

import typer

from torchsep.cli import options
from torchsep.cli.options import OUTPUT, option
from torchsep.cli.printing import say, say_table
from torchsep.errors import InputError


def arrays(
    array: Annotated[
        str | None, typer.Argument(metavar="ARRAY", help="A name, an array file or a shape to show.")
    ] = None,
    plot: Annotated[Path | None, option(OUTPUT, "--plot FILE", "Draw it to this .png, .svg or .pdf file.")] = None,
    allow_wide: options.AllowWide = False,
    overwrite: options.Overwrite = False,
) -> None:
    """List the named arrays, or show one array as it is read."""
    from torchsep.geometry import MicArray
    from torchsep.geometry.devices import DEVICES
    from torchsep.io.outputs.atomic import refuse_existing, refuse_inputs, staged_file
    from torchsep.io.outputs.plots import as_image, draw_array, new_figure

    if plot is not None and (array is None or plot.suffix.lower() not in (".png", ".svg", ".pdf")):
        raise InputError("--plot takes a .png, .svg or .pdf file, and an array: torchsep arrays uma-8 --plot array.png")
    if array is None:
        rows = [[name, device.title, str(len(device.positions))] for name, device in DEVICES.items()]
        say_table([["name", "device or corpus", "microphones"], *rows], text_columns=2)
        say("These positions come from other projects' configurations, and have not been checked on hardware.")
        return
    if plot is not None:
        refuse_inputs([plot], [array])
        refuse_existing(plot, overwrite)
    loaded = MicArray.load(array, allow_wide=allow_wide)
    channels = loaded.channels or range(len(loaded))
    points = (loaded.positions.round(decimals=6) + 0.0).tolist()
    rows = [
        [str(channel), *(f"{value:.6f}" for value in point)] for channel, point in zip(channels, points, strict=True)
    ]
    say_table([["channel", "x (m)", "y (m)", "z (m)"], *rows])
    if plot is not None:
        figure = new_figure(5, 5)
        draw_array(figure.add_subplot(projection="polar"), loaded.positions.numpy(), channels)
        with staged_file(plot) as temporary:
            temporary.write_bytes(as_image(figure, plot.suffix.lower()[1:]))
