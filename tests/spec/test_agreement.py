"""The package and the plain decoder give the same samples, or both refuse: so the specification is true."""

import ast
import random
import shutil
import subprocess
import sys

import pytest

import ecgarc
from ecgarc import codec
from ecgarc.container.entries import LOOSE, Entry, File
from ecgarc.container.writer import ArchiveWriter
from ecgarc.synthetic import SyntheticEcg
from tests.codec import signals
from tests.spec import limits, plain
from tests.spec.conformance import FOLDER, package_block, tree
from tools import fuzz_blocks
from tools.wild_blocks import wild_block

SLOW_FRAMES = range(2000, 2**22 + 1)  # too many for the plain decoder, and too few to be refused at once


def outcome(decode, block, prefix=None):
    try:
        return decode(block, prefix).tolist()
    except (ecgarc.DamagedArchive, plain.fields.Refused):
        return None


def agreed(block, prefix=None):
    """Whether both decode it."""
    samples = outcome(package_block, block, prefix)
    assert outcome(plain.decode_block, block, prefix) == samples
    return samples is not None


@pytest.mark.parametrize("target", [{}, {"prd": 4}, {"max_error": 15}])
def test_a_copy_of_spec_alone_restores_a_fresh_archive(target, tmp_path):
    archive = tmp_path / "a.ecgarc"
    ecgarc.pack(SyntheticEcg(seconds=4, fs=200, seed=11).write(tmp_path), archive, **target)
    ecgarc.unpack(archive, tmp_path / "package")
    shutil.copytree(plain.SPEC, tmp_path / "spec", ignore=shutil.ignore_patterns("conformance"))
    command = [sys.executable, "spec/decode.py", archive, "plain"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert result.stderr == ("'synthetic' is not lossless\n" if target else "")
    assert tree(tmp_path / "plain") == tree(tmp_path / "package")
    restored, source = tmp_path / "plain" / "synthetic.atr", tmp_path / "synthetic.atr"
    assert restored.stat().st_mtime_ns == source.stat().st_mtime_ns


def test_the_plain_decoder_imports_only_what_it_may():
    imported, sources = set(), list(plain.SPEC.glob("*.py"))
    for node in (node for source in sources for node in ast.walk(ast.parse(source.read_text()))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            imported.add(getattr(node, "module", node.names[0].name).partition(".")[0])
    assert imported - sys.stdlib_module_names - {path.stem for path in sources} == {
        "h5py",
        "numpy",
        "zstandard",
    }


def test_the_plain_decoder_writes_through_no_link(tmp_path, capsys):
    (tmp_path / "outside").mkdir()
    with ArchiveWriter(tmp_path / "a.ecgarc") as writer:
        for file in File("a", kind="link", link_target="../outside"), File("a/b", kind="folder"):
            writer.add_entry(Entry(file.path, (file,), source_format=LOOSE))
        writer.finish()
    assert plain.decode.main([str(tmp_path / "a.ecgarc"), str(tmp_path / "out")]) == 1
    assert "under a link" in capsys.readouterr().err
    assert not tree(tmp_path / "outside")


def test_the_plain_decoder_overwrites_nothing(tmp_path):
    (tmp_path / "r.dat").write_text("mine")
    assert plain.decode.main([str(FOLDER / "parity.ecgarc"), str(tmp_path)]) == 1
    assert (tmp_path / "r.dat").read_text() == "mine"


@pytest.mark.parametrize("seed", range(12))
def test_odd_samples(seed):
    samples, layout = signals.odd_track(seed)
    for encoded in codec.encode_span(samples[:, :300], layout, codec.Target()):
        assert plain.decode_block(encoded.block).tolist() == encoded.decoded.tolist()
        assert agreed(encoded.block, 20)


@pytest.mark.parametrize("seed", range(100, 140))
def test_wild_blocks(seed):
    block = plain.with_valid_streams(wild_block(seed), seed)
    assert agreed(block)
    assert agreed(block, len(block.spiht) // 3)


@pytest.mark.parametrize("lanes", [2, 3, 7, 8, 9, 15, 16, 17])
def test_wild_blocks_in_lanes(lanes):
    block = wild_block(lanes, lanes=lanes, leads=2, finish=1, dense=0, spiht=20, preview=lanes % 3)
    assert agreed(plain.with_valid_streams(block, lanes))


def test_mutated_blocks():
    accepted = []
    for seed in range(100):
        chance = random.Random(seed)
        block = wild_block(seed, finish=0) if seed % 2 else chance.choice(fuzz_blocks.real_blocks())
        if (block := fuzz_blocks.mutated(block, chance)).frames not in SLOW_FRAMES:
            accepted.append(agreed(block))
    assert 20 < sum(accepted) < len(accepted) - 20


@pytest.mark.parametrize("name", limits.LIMITS)
def test_each_limit_is_where_the_specification_puts_it(name):
    assert agreed(limits.limit_block(name, beyond=False, seed=1))
    assert not agreed(limits.limit_block(name, beyond=True, seed=1))


@pytest.mark.parametrize("name", limits.STREAM_FAULTS)
def test_each_rule_of_the_streams(name):
    assert agreed(limits.stream_block(name, faulty=False))
    assert not agreed(limits.stream_block(name, faulty=True))
