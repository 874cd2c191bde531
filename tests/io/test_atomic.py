from concurrent.futures import ThreadPoolExecutor

import pytest

from torchsep.io.outputs.atomic import staged_file, staged_folder


def test_many_writers_share_one_output_folder(tmp_path):
    def write(number):
        with staged_folder(tmp_path, f"part/{number}"):
            pass

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(write, range(3000)))
    assert len(list(tmp_path.glob("part/*"))) == 3000 and [path.name for path in tmp_path.iterdir()] == ["part"]


def test_a_failed_replacement_leaves_the_old_output(tmp_path):
    (tmp_path / "talk").mkdir()
    (tmp_path / "talk/result").write_text("old")
    with pytest.raises(KeyboardInterrupt), staged_folder(tmp_path, "talk", lambda _: True) as folder:
        (folder / "result").write_text("new")
        raise KeyboardInterrupt
    with pytest.raises(OSError, match=r"cannot write .*result"), staged_file(tmp_path / "talk/result") as file:
        file.write_text("new")
        raise OSError(28, "No space left on device")
    assert [path.read_text() for path in tmp_path.rglob("*") if path.is_file()] == ["old"]
