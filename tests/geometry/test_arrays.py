import json

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchsep import InputError, MicArray
from torchsep.geometry.devices import DEVICES

POINTS = [[0.05, 0.0, 0.01], [0.0, 0.04, 0.0], [-0.03, 0.0, -0.01], [-0.02, -0.04, 0.0]]


def table(row="{x},{y},{z}", head="", factor=1, end="\n"):
    rows = (
        row.format(n=n, **{axis: f"{factor * v:g}" for axis, v in zip("xyz", p, strict=True)})
        for n, p in enumerate(POINTS, 1)
    )
    return head + end.join(rows) + end


ODAS = (
    "# a device\nmapping: { map: (2, 3, 4, 5); };\nsst: { mu = 0.5; };\ngeneral: { mics = (\n"
    + table("{{ mu = ( {x}, {y}, {z} ); sigma2 = (+0.0, +1E-6); }},").rstrip(",\n")
    + "\n); };\n"
)
FILES = {
    "json": json.dumps({"microphones": POINTS}),
    "bare json": json.dumps(POINTS),
    "json in mm": json.dumps({"units": "mm", "microphones": (1000 * np.array(POINTS)).tolist()}),
    "json transposed": json.dumps({"microphones": np.array(POINTS).T.tolist()}),
    "room coordinates": json.dumps((np.array(POINTS) + np.array([30, 12, 1.5])).tolist()),
    "csv": table(),
    "csv with spaces": table("{x}, {y}, {z}", "x, y, z\n"),
    "columns": table("  {x}   {y}\t{z}  # one microphone", "# my 5 cm array\n\n"),
    "title and labels": table("Mic {n},{x},{y},{z}", "Array 2, measured in 2024\n\nname,x,y,z\n"),
    "labels without header": table("M{n} {x} {y} {z}"),
    "numbered": table("{n},{x},{y},{z}"),
    "numbered with zeros": table("0{n},{x},{y},{z}"),
    "numbered with zeros and gaps": table("0{n}0 {x} {y} {z}"),
    "numbered with floats": table("{n}.000e+00 {x} {y} {z}"),
    "json in capitals": json.dumps({"Units": "mm", "MICROPHONES": (1000 * np.array(POINTS)).tolist()}),
    "transposed and numbered": "01,02,03,04\n" + "\n".join(",".join(map(str, row)) for row in np.array(POINTS).T),
    "total row": table("M{n},{x},{y},{z}", "name,x,y,z\n") + "Total,0,0,0\n",
    "empty column": table("{x},,{y},{z}"),
    "other order": table("{z},{n},{x},{y}", "z,channel,x,y\n"),
    "decimal commas": table("{x};{y};{z}", "x;y;z\n", end="\r\n").replace(".", ","),
    "decimal commas in columns": table("{x} {y} {z}").replace(".", ","),
    "quoted": table('"{x}","{y}","{z}"', '"x","y","z"\n'),
    "cm in the header": table(head="x (cm),y (cm),z (cm)\n", factor=100),
    "mm in plain columns": table("{x} {y} {z}", "x [mm] y [mm] z [mm]\n", factor=1000),
    "mm in a comment": table(head="# units: millimetres\n", factor=1000),
    "units in the cells": table("{x} cm,{y} cm,{z} cm", factor=100),
    "transposed": "\n".join(",".join(map(str, row)) for row in np.array(POINTS).T),
    "transposed with labels": "\n".join(
        f"{a},{','.join(map(str, r))}" for a, r in zip("xyz", np.array(POINTS).T, strict=True)
    ),
    "acoular": table(
        '<pos Name="P {n}" x="\t{x}" y="{y}" z="{z}"/>', '<?xml version="1.1" encoding="utf-8"?><MicArray>'
    )
    + "</MicArray>",
    "odas": ODAS,
}


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8", **options):
        (tmp_path / "array").write_bytes(text.encode(encoding, "surrogatepass"))
        return MicArray.load(tmp_path / "array", **options)

    return load


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("kind", FILES)
def test_every_form_gives_the_same_array(kind, encoding, load):
    np.testing.assert_allclose(load(FILES[kind], encoding).positions, POINTS, atol=1e-9)


def test_a_legacy_code_page_in_a_name_does_no_harm(load):
    assert len(load(FILES["acoular"].replace("P 1", "Mikrofon \u00fc"), "cp1252")) == 4


def test_channel_maps_are_read(load):
    assert load(ODAS).channels == (1, 2, 3, 4)
    for key in ("channels", "Channels", "channel"):
        assert load(json.dumps({"microphones": POINTS, key: [3, 0, 1, 5]})).channels == (3, 0, 1, 5)


@pytest.mark.parametrize(
    "text", ["01,0,0\n02,50,0\n03,100,10", "07 0 0\n09 50 0\n10 100 10", "000,000\n050,000\n100,010"]
)
def test_leading_zeros_mark_labels_unless_the_coordinates_have_them_too(text, load):
    torch.testing.assert_close(load(f"# mm\n{text}").positions, MicArray([[0, 0], [0.05, 0], [0.1, 0.01]]).positions)


def test_two_columns_are_flat_and_three_by_three_is_not_transposed(load):
    assert not load(table("{x},{y}")).positions[:, 2].any()
    square = np.array(POINTS[:3])
    np.testing.assert_allclose(MicArray(square).positions, square - square.mean(0))


def test_a_wide_array_is_questioned_and_can_be_allowed(load):
    with pytest.raises(InputError, match="centimetres or millimetres"):
        load(table(factor=100))
    assert load(table(factor=100), allow_wide=True).positions.max() == pytest.approx(5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,0\n0.1,0\n0,0.1\n0.1,0", "microphones 1 and 3"),
        ("x,y,z\n0,0,0\n0.1,oops,0", "line 3.*oops"),
        ("0,oops,0\n0.1,0,0\n0,0.1,0", "line 1.*oops"),
        ("0,0,0\n0.1,0\n", "line 2 has 2 columns"),
        ("#DIV/0!,0\n0.1,0\n0,0.1", "line 1.*DIV"),
        ("", "no rows"),
        ('{"microphones": [[0, 0], [0.1, 0]], "channels": [0, 1], "Channels": [1, 0]}', "given twice"),
        ('{"mics": []}', "'microphones' is missing"),
        ('{"microphones": [[0, 0], [NaN, 1]]}', "microphone 1"),
        ('{"microphones": [[0, 0], [0.1, 0]], "channels": [0, 0]}', "different whole numbers"),
        ('{"microphones": [[0, 0], [1, 0]], "units": "inch"}', "inch"),
        ("x (inches),y (inches)\n0,0\n1,0", "inch"),
        ("[" * 10**5, "JSON"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><a/>', "entities"),
        ('@include "other.cfg"\n' + ODAS, "@include"),
        ("\n".join(f"{n / 1000},0" for n in range(129)), "2 to 128"),
        ("0 " * 2**20, "too large"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_files_are_named_with_their_fault(text, message, load):
    with pytest.raises(InputError, match=f"array .*{message}"):
        load(text)


@pytest.mark.parametrize(
    "name", ["circular:8", "circular:x:1", "linear:1:0.1", "linear:4:-1", "circular:1000000000:1", "uma-9"]
)
def test_bad_names_are_refused(name):
    with pytest.raises(InputError):
        MicArray.load(name)


def test_shapes_and_devices():
    torch.testing.assert_close(MicArray.load("circular:8:0.1").positions[2], torch.tensor([0, 0.1, 0]).double())
    assert MicArray.load("linear:3:0.5").positions[:, 0].tolist() == [-0.5, 0, 0.5]
    assert [len(MicArray.load(name)) for name in DEVICES] == [4, 4, 6, 8, 8, 7, 16, 4, 8, 8, 8, 7]
    assert MicArray.load("respeaker-usb").channels == (1, 2, 3, 4)
    assert MicArray.load("aishell-4").positions[2, 1] == pytest.approx(-0.05)
    np.testing.assert_allclose(
        MicArray.load("uma-16").positions[[1, 6, 9, 15], :2] / 0.021, [[-3, -3], [-1, 3], [1, 3], [1, -3]]
    )


@st.composite
def damaged_files(draw):
    text = draw(st.sampled_from(list(FILES.values())))
    start = draw(st.integers(0, len(text)))
    insert = draw(st.text('0123456789.,;:e-+ \n\t"#{}[]()<>=xyzm', max_size=6))
    return text[:start] + insert + text[start + draw(st.integers(0, 8)) :]


JSON_VALUES = st.recursive(st.none() | st.floats() | st.integers() | st.text(max_size=2), st.lists, max_leaves=12)
JSON_FILES = st.dictionaries(st.sampled_from(["microphones", "channels", "units"]), JSON_VALUES).map(json.dumps)


@settings(max_examples=600)
@given(text=st.text() | damaged_files() | JSON_FILES)
def test_any_text_gives_an_array_or_our_own_error(text, load):
    try:
        array = load(text)
    except InputError as error:
        assert str(error).startswith("array ")
    else:
        assert array.positions.isfinite().all() and array.positions.shape[1] == 3


@pytest.mark.parametrize(
    "text",
    [
        "channel,x,y,z\n3,0,0.1,0\n1,0,0,0\n2,0.1,0,0",
        'name,channel,x (cm),y (cm)\n"front\nleft",1,0,0\nb,2,10,0\nc,3,0,10',
        "x,y,channel\ncm,cm,-\n0,10,3\n0,0,1\n10,0,2",
        "name;X [cm];Y [cm];Ch.\nc;0;10;CH3\na;0;0;CH1\nb;10;0;CH2",
        '[{"x": 0, "y": 0.1, "z": 0, "channel": 3}, {"x": 0, "y": 0, "channel": 1}, {"X": 0.1, "Y": 0, "channel": 2}]',
        '{"units": "cm", "channels": [1, 2, 3], "microphones": [{"x":0, "y":0}, {"x":10, "y":0}, {"x":0, "y":10}]}',
    ],
)
def test_channels_go_with_their_positions_in_any_order(text, tmp_path):
    (tmp_path / "array").write_text(text)
    array = MicArray.load(tmp_path / "array")
    assert array.channels == (1, 2, 3)
    torch.testing.assert_close(array.positions, MicArray([[0, 0], [0.1, 0], [0, 0.1]]).positions)


def test_the_table_that_the_command_prints_is_an_array_file(cli, tmp_path):
    (tmp_path / "array.txt").write_text(cli("arrays", "respeaker-usb").out)
    read, device = MicArray.load(tmp_path / "array.txt"), MicArray.load("respeaker-usb")
    assert read.channels == device.channels == (1, 2, 3, 4)
    torch.testing.assert_close(read.positions, device.positions)
