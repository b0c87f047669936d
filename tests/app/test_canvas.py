from itertools import pairwise

import pytest

from kernode.app.figures.canvas import render


@pytest.mark.parametrize("ends", [(9996, 10011), (-1004.0, -1003.2), (0, 900_000)])
def test_long_tick_labels_do_not_run_together(tmp_path, ends):
    drawn = []

    def draw(figure):
        figure.set_size_inches(4.4, 2)
        drawn.append(figure.add_subplot())
        drawn[0].plot(ends, [0, 1])

    render(tmp_path / "ticks.png", draw)
    boxes = [text.get_window_extent() for text in drawn[0].get_xticklabels()]
    assert len(boxes) >= 3
    assert all(right.x0 - left.x1 > 4 for left, right in pairwise(boxes))
