import io
import tempfile
import tracemalloc
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pestpp_surrogate import InputError
from pestpp_surrogate.pest.instructions import OutputError, read_instructions


def read(instructions, output, delimiters=""):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "a.ins")
        path.write_text(f"pif ~\n{instructions}\n", encoding="utf-8")
        data = output if isinstance(output, bytes) else output.encode()
        return read_instructions(path, delimiters).read(io.BytesIO(data))


@pytest.mark.parametrize(
    ("instructions", "output", "values"),
    [
        ("l2 !a! l1 !b!", "x\n1\n2", [1, 2]),
        ("~Head~ !a!", "head 1\nHead 2", [2]),
        ("~a b~ !a!\n\n~a b~ !b!", "a b 1 a b 9\na  b 8\na b 2", [1, 2]),
        ("~x~ ~=~ !a!", "x 1\nx = 2", [2]),
        ("l2 ~=~ !a!", "= 1\n2\n= 3\n= 4", [4]),
        ("l1 w w !a!", "  1,5 2 3", [2]),
        ("l1 w !a!", "1\t2", [2]),
        ("l1 !a! !b! !DUM! !dum! !c!", "1,,3 text NaN 5", [1, 3, 5]),
        ("l1 ~,~ !a! ~,~ !b!", "0,1,2", [1, 2]),
        ("l1 [a]1:3 [b]4:12", "123456", [123, 456]),
        ("l1 [a]3:4 !b!", "1 1 2", [1, 2]),
        ("l1 (a)3:6 !b!", "1   2.5000 3", [2.5, 3]),
        ("l2 !a!", "10\r50\r100\n1\r\r\n2", [1]),
        ("l1 [a]7:13", "T \xb0C 12.5678", [12.5678]),
        ("l1 t5 !a!", "1 2 3", [3]),
        ("l1 !a!\n& !b!", "1.5D+02 2", [150, 2]),
    ],
)
def test_each_form_reads_what_pest_reads(instructions, output, values):
    assert read(instructions, output) == values


def test_additional_delimiters_separate_values():
    assert read("l1 !dum! !a! w !b!", "x|1]2", "|]") == [1, 2]


@pytest.mark.parametrize(
    ("instructions", "output", "message"),
    [
        ("l3 !a!", "1\n2", "ends too early"),
        ("~gone~ !a!", "1", "marker 'gone'"),
        ("l1 !a! ~=~ !b!", "1 2\n3 = 4", "marker '='"),
        ("l1 !a!", "1.5%", "'1.5%' is not a number"),
        ("l1 !a! !b!", "1", "no value for b"),
        ("l1 (a)1:2", "     5", "no value for a"),
    ],
)
def test_a_mismatch_fails_the_run(instructions, output, message):
    with pytest.raises(OutputError, match=f"a.ins, line 2.*{message}"):
        read(instructions, output)


@pytest.mark.parametrize("instructions", ["!a!", "l !a!", "l1 ~open", "l1 [a]5:2"])
def test_faulty_instructions_name_their_line(instructions):
    with pytest.raises(InputError, match="line 2"):
        read(instructions, "1")


@given(
    st.lists(
        st.tuples(st.text(" \t,", min_size=1, max_size=3), st.floats(allow_nan=False)), min_size=1
    )
)
def test_any_mix_of_separators_gives_back_the_values(pairs):
    names = " ".join(f"!o{i}!" for i in range(len(pairs)))
    assert read(f"l1 {names}", "".join(f"{gap}{v!r}" for gap, v in pairs)) == [v for _, v in pairs]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_any_encoding_and_line_end_reads_the_same(encoding, end):
    output = end.join(["7", "\fpage", "D\xe9bit 1", "2\x1a"]).encode(encoding)
    assert read("l1 !a!\n~D\xe9bit~ !b!\nl1 !c!", output) == [7, 1, 2]


def test_a_large_listing_is_never_held_whole(tmp_path):
    listing = tmp_path / "model.lst"
    listing.write_bytes((b"x" * 199 + b"\n") * 100_000 + b"TOTAL = 4.5\n")
    (tmp_path / "a.ins").write_text("pif ~\nl50000\n~TOTAL =~ !a!\n")
    tracemalloc.start()
    try:
        assert read_instructions(tmp_path / "a.ins").read(listing.open("rb")) == [4.5]
        assert tracemalloc.get_traced_memory()[1] < listing.stat().st_size / 20
    finally:
        tracemalloc.stop()
