"""What reads several bytes or numbers at once, against doing so one at a time."""

import itertools
import random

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
