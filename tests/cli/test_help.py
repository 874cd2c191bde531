import re

import pytest
import typer

from torchsep.cli import app

COMMANDS = typer.main.get_command(app).commands


@pytest.mark.parametrize("command", COMMANDS)
def test_each_option_has_a_word_for_its_value(command, cli):
    options = [parameter for parameter in COMMANDS[command].params if parameter.param_type_name == "option"]
    assert all(option.help and bool(option.metavar) != option.is_flag for option in options)
    assert f" {command} " in cli(command, "--help").out


def test_options_stand_under_headings(cli):
    text = re.sub(r"\x1b\[[\d;]*m", "", cli("separate", "--help").out)
    words = ["─ Output", "--report", "The recording", "--channels", "Who gets a track", "--turns", "Corpora", "--shard"]
    assert [text.index(word) for word in words] == sorted(text.index(word) for word in words)
