import os
import random
from collections import Counter

import pytest

from fyke.native import Byte, Int32, Struct, UInt32, Vec, entry, struct
from fyke.native.interner import Interner


@struct
class Sample(Struct):
    small: Byte
    signed: Int32
    unsigned: UInt32
    items: Vec[Int32]


@entry
def sum_fields_and_item(sample: Sample, stored: int, index: int) -> int:
    sample.small = sample.signed = sample.unsigned = stored
    sample.items.push(stored)
    return sample.small + sample.signed + sample.unsigned + sample.items[index]


def test_python_and_kernels_see_the_same_fields():
    sample = Sample()
    assert sum_fields_and_item(sample, -2, 0) == 254 - 2 + (2**32 - 2) - 2
    assert (sample.small, sample.signed, sample.items.array().tolist()) == (254, -2, [-2])


def test_a_clone_shares_nothing():
    sample = Sample(signed=4)
    sample.items.push(1)
    twin = sample.clone()
    twin.items[0] = 2
    assert (twin.signed, twin.items[0], sample.items[0]) == (4, 2, 1)


@pytest.mark.skipif(os.environ.get("NUMBA_BOUNDSCHECK") != "1", reason="bounds checks are off")
@pytest.mark.parametrize("index", [1, -1])
def test_bounds_checks_catch_a_bad_index(index):
    with pytest.raises(IndexError):
        sum_fields_and_item(Sample(), 0, index)


def test_the_interner_agrees_with_a_dictionary():
    rng, names, numbers, held = random.Random(4), Interner(), {}, Counter()
    texts = [f"{number}\0" * rng.randint(0, 6) for number in range(2000)]
    for _ in range(30_000):
        text = rng.choice(texts)
        if held[text] and rng.random() < 0.7:
            names.drop(numbers[text])
            held[text] -= 1
            continue
        number = names.hold(text)
        assert not held[text] or number == numbers[text]
        numbers[text] = number
        held[text] += 1
    assert all(names.bytes_of(numbers[text]) == text.encode() for text in +held)
    assert names.numbers.count == len(+held)
    assert len(names.strings) <= len(texts)
