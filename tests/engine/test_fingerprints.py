import pytest

from fyke.native.cache import fingerprint

SOURCE = '''
LIMIT, REASON = 3, "it is too small"

def check(value: int) -> None:
    """Refuse some values."""
    if value > LIMIT:
        raise ValueError("it is too large")
    raise ValueError(REASON)
'''
EDITS = [("3", "4"), (">", "<"), ("large", "long"), ("small", "few")]


def fingerprint_of(source):
    names = {}
    exec(source, names)
    return fingerprint(names["check"])


@pytest.mark.parametrize(("old", "new"), EDITS)
def test_an_edit_to_a_kernels_code_constants_or_messages_compiles_it_again(old, new):
    assert fingerprint_of(SOURCE.replace(f" {old}", f" {new}")) != fingerprint_of(SOURCE)


def test_an_edit_to_a_docstring_does_not():
    assert fingerprint_of(SOURCE.replace("some", "all")) == fingerprint_of(SOURCE)
