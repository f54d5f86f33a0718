import os

import pytest

from ecgarc.synthetic import SyntheticEcg
from tests.cli.running import run


@pytest.mark.parametrize("line", ["beats source", "compare source a.ecgarc", "preview a.ecgarc -o a.csv"])
def test_a_report_on_a_cut_off_record_says_so(tmp_path, monkeypatch, line):
    monkeypatch.chdir(tmp_path)
    os.truncate(SyntheticEcg(8, 250).write(tmp_path / "source").with_suffix(".dat"), 24 * 1000)
    assert run("pack", "source", "-o", "a.ecgarc").status == 0
    result = run(*line.split())
    assert result.status == 0 and "is cut off after 1000 of 2000 frames" in result.err
