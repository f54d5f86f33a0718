"""What every command does with a path that is a slip."""

import shlex
import shutil

import pytest

import ecgarc
from ecgarc.synthetic import SyntheticEcg
from tests.cli.running import run


@pytest.fixture(autouse=True)
def archive(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ecgarc.pack(SyntheticEcg(4, 250).write(tmp_path / "source"), "a.ecgarc")
    for name in ("a.png", "a.csv"):
        shutil.copy("a.ecgarc", name)
    return tmp_path / "a.ecgarc"


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("preview a.png -o a.png --force", "a.png: is also an input"),
        ("beats a.csv -o ./a.csv --force", "a.csv: is also an input"),
        ("compare source a.png --plot a.png --force", "a.png: is also an input"),
        ("info ''", "a path is empty"),
        ("verify ''", "a path is empty"),
        ("verify a.ecgarc --against ''", "a path is empty"),
        ("merge '' -o b.ecgarc", "a path is empty"),
        ("unpack a.ecgarc -o ''", "a path is empty"),
        ("beats ''", "a path is empty"),
        ("demo -o ''", "a path is empty"),
        ("demo -o memory://demo", "local folder only"),
        ("repair a.ecgarc -o new/", "new/: names a folder"),
        ("merge a.ecgarc -o new/", "new/: names a folder"),
        ("pack source -o new/", "new/: names a folder"),
        ("trim a.ecgarc --prd 9 -o new/", "new/: names a folder"),
    ],
)
def test_it_is_refused_and_nothing_changes(tmp_path, line, cause):
    before = contents(tmp_path)
    result = run(*shlex.split(line))
    assert result.status == 2 and cause in result.err
    assert contents(tmp_path) == before


def test_a_folder_of_archives_may_end_in_a_slash():
    assert run("pack", "source", "--split", "record", "-o", "store/").status == 0
    assert run("trim", "store/", "--prd", "9", "-o", "cold/").status == 0
    assert ecgarc.info("cold").record_count == 1


def test_an_open_file_is_an_input_too(tmp_path):
    with (tmp_path / "a.png").open("rb") as file, pytest.raises(ecgarc.Error, match="also an input"):
        ecgarc.preview(file, "a.png", force=True)


def test_what_is_no_path_is_named(archive):
    with ecgarc.open(archive) as opened, pytest.raises(ecgarc.Error, match="<Archive>: this needs a path"):
        ecgarc.verify(opened)
    with pytest.raises(ecgarc.Error, match="null byte"):
        ecgarc.preview(archive, "a\0.png")
