from ecgarc.unpacking.copies import Outcome
from ecgarc.unpacking.spreading import spread

MB = 1 << 20


def calls_for(sizes, jobs):
    calls = []

    def work(batch, threads):
        calls.append(([number for number, _ in batch], threads))
        return Outcome(files=len(batch))

    assert spread(enumerate(sizes), sum(sizes), work, jobs).files == len(sizes)
    return calls


def test_the_last_batches_are_the_smallest():
    lengths = [len(numbers) for numbers, _ in sorted(calls_for([2 * MB] * 100, 2))]
    assert lengths == sorted(lengths, reverse=True) and lengths[0] > 2 and lengths[-4:] == [1] * 4


def test_a_large_item_comes_last_and_gets_all_threads():
    assert calls_for([100, 50 * MB, 100], 3) == [([0, 2], 1), ([1], 3)]
