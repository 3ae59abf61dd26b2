import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pestpp_surrogate import InputError
from pestpp_surrogate.pest.templates import (
    FieldError,
    Template,
    format_as_pestpp,
    format_number,
    read_template,
)


@pytest.mark.parametrize(
    ("value", "width", "text"),
    [
        (1.23456789012345, 12, "1.2345678901"),
        (12345.678, 12, "1.234568e+04"),
        (1.23456789, 6, "1.2346"),
        (12345.678, 6, "1.2e+4"),
        (0.0, 12, "0.000000e+00"),
        (-99.9999999, 8, "-100.000"),
    ],
)
def test_numbers_are_written_as_pestpp_ies_writes_them(value, width, text):
    assert format_as_pestpp(value, width) == text


@pytest.mark.parametrize(
    ("value", "width", "text"),
    [
        (1002.4, 8, "1002.400"),
        (-1002.46, 7, "-1002.5"),
        (12345.678, 6, "12346."),
        (999.99996, 7, "1000.00"),
        (0.0012345678, 8, "0.001235"),
        (1.2345678e-7, 8, "1.235e-7"),
        (1.23456789012345, 12, "1.2345678901"),
        (1500.0, 12, "1.500000e+03"),
    ],
)
def test_another_form_is_written_where_it_holds_more_digits(value, width, text):
    assert float(format_number(value, width)) == float(text)
    assert len(format_number(value, width)) <= width


@given(st.floats(-1e12, 1e12), st.integers(3, 24))
def test_no_value_is_written_worse_than_by_pestpp_ies(value, width):
    ours, theirs = format_number(value, width), format_as_pestpp(value, width)
    if len(theirs) <= width:
        assert len(ours) <= width
        assert abs(float(ours) - value) <= abs(float(theirs) - value)


def test_fields_too_narrow_for_the_spread_are_named(toy):
    toy.par.loc[["p0", "p1"], ["parval1", "parlbnd", "parubnd"]] = 1000.0, 992.0, 1008.0
    toy.par.loc["p3", "scale"] = 1e5
    toy.write().put("model.tpl", "ptf ~\n~p0 ~\n~p1    ~\n~p2    ~\n~p3~\n")
    coarse, overflowing = toy.case().control.notes
    assert "rounded values: p0 (5 characters in model.in). Widen" in coarse
    assert "will fail: p3 (4 characters in model.in). Widen" in overflowing
    assert "p1 (8 characters" in toy.case(port=4004).control.notes[0]


@given(st.floats(1e-200, 1e200), st.sampled_from([1, -1]), st.integers(10, 30))
def test_a_field_is_filled_with_all_the_digits_that_fit(size, sign, width):
    text = format_number(sign * size, width)
    assert len(text) <= width
    assert float(text) == pytest.approx(sign * size, rel=max(10.0 ** (8 - width), 1e-15), abs=0)


def test_other_text_passes_through(tmp_path):
    path = tmp_path / "a.tpl"
    path.write_bytes(b"JTF #\r\n50% \xe9 #  A   # x#a  #\r\nend")
    template = read_template(path)
    assert template.names == ["a", "a"]
    assert template.fill([1.23456789, 1.23456789]) == b"50% \xe9 1.234568 x1.235\r\nend\n"
    assert template.fill([1234.5, 12.0], force_decimal=True).split()[2] == b"1234.500"
    with pytest.raises(FieldError, match="5 characters for a"):
        template.fill([1.0, 12345.678])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ptf ~\n~ p0 ~\n~ p1\n", "line 3"),
        ("ptf\n", "line 1"),
        ("ptf ~\n~ q ~\n", "lacks: q"),
        ("ptf ~\n~ p0 ~\n", "in no template: p1, p2, p3"),
    ],
)
def test_faulty_templates_are_refused(toy, text, message):
    toy.put("model.tpl", text)
    with pytest.raises(InputError, match=message):
        toy.case()


def test_a_whole_template_holds_what_each_field_would_alone():
    rng, count = np.random.default_rng(0), 20_000
    values = rng.choice([-1, 1], count) * 10 ** rng.uniform(-14, 14, count)
    values[::3] = [float(f"{value:.{rng.integers(6)}e}") for value in values[::3]]
    values[1::50], values[2::50] = 0.0, 10.0 ** rng.integers(-120, 120, count // 50) * (1 - 1e-9)
    widths = rng.integers(9, 30, count).tolist()
    template = Template("%s\n" * count, ["p"] * count, widths, "utf-8")
    fields = template.fill(values).decode().splitlines()
    assert list(map(len, fields)) == widths
    alone = [format_number(value, width) for value, width in zip(values, widths, strict=True)]
    np.testing.assert_allclose(np.array(fields, float), np.array(alone, float), rtol=1e-15)
