import re

import pytest

COMMANDS = ["separate", "dereverb", "locate", "stream", "demo", "arrays", "evaluate", "simulate"]


@pytest.mark.parametrize("command", COMMANDS)
def test_help_shows_no_types_or_braces(command, cli):
    text = cli(command, "--help").out
    assert f" {command} " in text and not re.search(r"<(bool|str|path|int|float)|[{}]|\.\.\.\]?\.\.\.", text)


def test_options_stand_under_headings(cli):
    text = re.sub(r"\x1b\[[\d;]*m", "", cli("separate", "--help").out)
    assert "separate INPUT... -o DIR [OPTIONS]" in text
    words = ["The recording", "--channels", "Who gets a track", "--turns", "─ Output", "--report", "Corpora", "--shard"]
    assert [text.index(word) for word in words] == sorted(text.index(word) for word in words)
