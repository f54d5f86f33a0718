import numpy as np
import pytest
from matplotlib.lines import Line2D

from ecgarc.plots.page import Page
from ecgarc.plots.rate_chart import Box, draw_rate_chart


def test_dots_lie_where_the_labels_say():
    page = Page(200, 100)
    draw_rate_chart(page, Box(20, 10, 180, 70), np.arange(600, 900, 0.75), (600, 900))
    labels = {text.get_text(): text.get_position() for text in page.figure.texts}
    dots, trend = (artist.get_xydata() for artist in page.figure.artists if isinstance(artist, Line2D))
    assert (labels["0:10:00"][0], labels["0:15:00"][0]) == (20, 180)
    assert dots[79, 0] == pytest.approx(labels["0:11:00"][0])
    for points in (dots, trend):
        assert points[:, 1] == pytest.approx(70 + labels["80"][1] - labels["0"][1])


def test_a_day_of_dots_makes_a_small_vector_file():
    page = Page(200, 100)
    draw_rate_chart(page, Box(20, 10, 180, 70), np.arange(0, 86400.0), (0, 86400))
    assert len(page.render("svg")) < 200_000
