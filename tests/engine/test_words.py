"""What reads several bytes or numbers at once, against doing so one at a time."""

import itertools
import os
import random
import subprocess
import sys

import numpy as np
import pytest
from llvmlite import binding, ir

from fyke import Engine
from fyke.native import Int32, Vec, entry, lanes, slices
from fyke.native.slices import copies_in


@entry
def count_copies(items: Vec[Int32], first: int, size: int, value: int) -> int:
    return copies_in(items, first, size, value)


def test_a_stretch_of_any_length_has_the_copies_that_python_counts():
    rng, items = random.Random(6), Vec[Int32]()
    for size in range(2 * slices.UNSORTED):
        stretch = rng.choices(range(1, 60), k=size)
        stretch = sorted(stretch) if size > slices.UNSORTED else stretch
        for value in rng.sample(range(61), 8):
            items.assign(np.array([value] * 3 + stretch + [value] * slices.SLACK, np.int32))
            assert count_copies(items, 3, size, value) == stretch.count(value)


@entry
def copy_common(target: Vec[Int32], items: Vec[Int32], size: int, at: int, other_size: int) -> int:
    return slices.copy_common(target, 0, items, 0, size, items, at, other_size)


@entry
def equal_bytes(items: Vec[Int32], at: int, value: int, ignored: int) -> int:
    return lanes.equal_bytes(items, at, value, ignored)


def test_lanes_of_two_stretches_are_intersected_as_python_does():
    rng, items, target = random.Random(7), Vec[Int32](), Vec[Int32]()
    target.resize(100)
    for size, other_size in itertools.product([0, 1, 7, 8, 9, 15, 16, 17, 32, 33, 70], repeat=2):
        numbers = rng.choices(range(1, 90), k=200)
        items.assign(np.array(numbers, np.int32))
        count = copy_common(target, items, size, 101, other_size)
        common = [item for item in numbers[:size] if item in numbers[101 : 101 + other_size]]
        assert target.array()[:count].tolist() == common


@entry
def compress(target: Vec[Int32], items: Vec[Int32], chosen: int) -> None:
    lanes.compress_lanes(target, 0, items, 0, chosen)


def test_lanes_of_a_block_are_kept_in_order_for_every_choice():
    items, target, numbers = Vec[Int32](), Vec[Int32](), range(100, 100 + lanes.VECTOR_LANES)
    items.assign(np.array(numbers, np.int32))
    target.resize(lanes.VECTOR_LANES)
    for chosen in range(1 << lanes.VECTOR_LANES):
        compress(target, items, chosen)
        kept = [number for at, number in enumerate(numbers) if chosen >> at & 1]
        assert target.array()[: len(kept)].tolist() == kept


def test_lanes_of_bytes_are_compared_as_python_does():
    data, items = random.Random(8).choices(range(250, 256), k=80), Vec[Int32]()
    items.assign(np.frombuffer(bytes(data), np.int32))
    for at, value, ignored in itertools.product((0, 5, 16), (251, 254, 255), (0, 1)):
        expected = sum((byte | ignored == value) << n for n, byte in enumerate(data[at : at + 64]))
        assert equal_bytes(items, at, value, ignored) % (1 << 64) == expected


def test_the_vector_code_gives_the_same_on_a_generic_processor():
    # The suite's fixtures would compile every kernel again for that processor.
    options = ["--noconftest", "-p", "no:cacheprovider", "-k", "lanes_of"]
    command = [sys.executable, "-m", "pytest", *options, __file__]
    environment = os.environ | {"NUMBA_CPU_NAME": "generic"}
    run = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert "3 passed" in run.stdout, run.stdout + run.stderr


@pytest.mark.parametrize("write", [lanes.write_equal, lanes.write_subset])
def test_the_vector_code_compiles_to_neon(write):
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    try:
        arm = binding.Target.from_triple("aarch64-unknown-linux-gnu").create_target_machine()
    except RuntimeError:
        pytest.skip("this LLVM has no Arm target")
    module, word = ir.Module(), ir.IntType(64)
    shape = ir.FunctionType(word, [ir.IntType(8).as_pointer(), word])
    function = ir.Function(module, shape, "compare")
    builder = ir.IRBuilder(function.append_basic_block())
    builder.ret(write(builder, *function.args))
    assembly = arm.emit_assembly(binding.parse_assembly(str(module)))
    assert "cmeq" in assembly or "cmtst" in assembly


def test_a_character_that_json_escapes_is_found_at_every_place_in_an_id():
    engine = Engine()
    engine.register("q", "MATCH (n) RETURN n")
    odd = ['"', "\\", "\n", "\0", "\x1f", " ", "\x7f", "\u00a2", "\u071c", ""]
    ids = {
        "a" * before + character + "b" * after
        for character, before, after in itertools.product(odd, range(18), (0, 1, 8))
    }
    assert {change.row["n"] for change in engine.apply({"node": id} for id in ids)} == ids
