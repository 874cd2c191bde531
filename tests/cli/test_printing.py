from torchsep.cli.printing import say_table


def test_a_table_keeps_names_as_text_and_rows_whole(capsys, monkeypatch):
    for name, value in {"COLUMNS": "20", "TERM": "dumb", "FORCE_COLOR": "1"}.items():
        monkeypatch.setenv(name, value)
    say_table([["scene", "SDR"], ["[bold]a :smile: b[/]\x1b", "10.5"], ["\u4f1a\u8b70", "1"]])
    assert capsys.readouterr().out.splitlines() == [
        "scene                      SDR",
        "[bold]a :smile: b[/]\\x1b  10.5",
        "\u4f1a\u8b70                         1",
    ]
