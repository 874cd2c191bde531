"""Reading ahead and writing behind keep the order, stay within their bounds, and pass errors on."""

import pytest

from torchsep.corpus.side_threads import read_ahead, write_behind


def test_reading_stays_only_so_far_ahead():
    made = []
    for number in read_ahead((made.append(number) or number for number in range(50)), 3):
        assert made[: number + 1] == list(range(number + 1)) and len(made) <= number + 4
    assert len(made) == 50


def test_an_error_in_reading_comes_after_the_parts_before_it():
    parts = read_ahead((1 / number for number in (2, 1, 0, 1)), 3)
    assert [next(parts), next(parts)] == [0.5, 1]
    with pytest.raises(ZeroDivisionError):
        next(parts)


def test_writing_stays_only_so_far_behind():
    written, behind = [], []
    write_behind(written.append, (behind.append(number - len(written)) or number for number in range(50)), 3)
    assert written == list(range(50)) and max(behind) <= 3


@pytest.mark.parametrize("failing", [0, 49])
def test_an_error_in_writing_stops_the_work(failing):
    made = []
    with pytest.raises(ZeroDivisionError):
        write_behind(lambda number: 1 / (number - failing), (made.append(x) or x for x in range(50)), 3)
    assert len(made) <= failing + 4
