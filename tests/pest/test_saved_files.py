"""Files as people and spreadsheets save them give the same values as clean ones."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pestpp_surrogate import InputError
from pestpp_surrogate.pest.ensembles import read_ensemble
from pestpp_surrogate.text import number

TABLES = ("par.csv", "obs.csv", "prior.csv")
EVERYTHING = (*TABLES, "case.pst", "model.tpl", "model.ins")


def spaced_header(text):
    header, rest = text.split("\n", 1)
    return header.replace(",", " , ") + "\n" + rest


VARIANTS = {
    "upper case": ((*TABLES, "model.tpl", "model.ins"), lambda text: text.upper().encode()),
    "byte-order mark": (EVERYTHING, lambda text: text.encode("utf-8-sig")),
    "utf-16": (EVERYTHING, lambda text: text.encode("utf-16")),
    "utf-16 without a mark": (EVERYTHING, lambda text: text.encode("utf-16-be")),
    "code page": ((*TABLES, "case.pst"), lambda text: ("# Gr\xf6\xdfe\n" + text).encode("cp1252")),
    "crlf": (EVERYTHING, lambda text: text.replace("\n", "\r\n").encode()),
    "blanks in the header": (TABLES, lambda text: spaced_header(text).encode()),
    "empty rows": (TABLES, lambda text: text.replace("\n", "\n\n,,,\n").encode()),
    "decimal commas": (TABLES, lambda text: text.replace(",", ";").replace(".", ",").encode()),
    "tabs": (TABLES, lambda text: text.replace(",", "\t").encode()),
    "quotes": (TABLES, lambda text: re.sub(r"([^,\n]+)", r'"\1"', text).encode()),
    "fortran exponents": (
        TABLES,
        lambda text: re.sub(r"(\d\.\d+)(?=[,\n])", r"\1D+00", text).encode(),
    ),
}


def meaning(toy):
    case = toy.case()
    model = case.simulator.model
    filled = model.input_files(case.prior.rows[0])["model.in"].split()
    return (
        case.prior.labels,
        case.prior.rows,
        case.noise.rows[0],
        case.noise.weights,
        filled,
        model.outputs[0][2],
    )


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_variant_means_the_same(toy, variant):
    toy.supply_prior(12)
    clean = meaning(toy.write())
    names, change = VARIANTS[variant]
    for name in names:
        (toy.folder / name).write_bytes(change((toy.folder / name).read_text()))
    np.testing.assert_equal(meaning(toy), clean)
    assert clean[0][7] == "007"


def test_backslashes_other_case_and_long_names_run(toy):
    long = "k" * 200
    toy.par = toy.par.rename({"p0": long})
    toy.obs = toy.obs.rename({"o0": "h" * 200})
    toy.options |= {"noptmax": -1, "save_binary": "true"}
    toy.commands = [r"python -S .\model.py"]
    toy.write()
    (toy.folder / "Sub Folder").mkdir()
    (toy.folder / "model.tpl").rename(toy.folder / "Sub Folder" / "Model.TPL")
    toy.put("in.csv", "pest_file,model_file\n.\\sub folder\\model.tpl,.\\model.in\n")
    toy.run()
    parameters, outputs = (
        read_ensemble(toy.folder / f"case_kldnn.0.{k}.jcb") for k in ("par", "obs")
    )
    assert parameters.columns[0] == long
    np.testing.assert_allclose(outputs, parameters @ toy.matrix.T, atol=1e-12)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("real_name,a,b\n0,1,5,2,5\n", "line 2: 5 values under 3 column names.*decimal comma"),
        ("real_name;a;b\n0;1,5;1.234\n", "thousands or a fraction"),
        ("real_name,a,A\n0,1,2\n", "differ only by case: a"),
        ("real_name,a\nx,1\nX,2\n", "labels that repeat"),
        ("\n\n", "empty"),
    ],
)
def test_an_ambiguous_file_is_refused_with_its_cause(toy, text, message):
    with pytest.raises(InputError, match=message):
        read_ensemble(toy.put("odd.csv", text))


@given(st.floats(allow_nan=False, allow_infinity=False), st.sampled_from("eEdD"))
def test_any_exponent_letter_gives_the_same_number(value, letter):
    assert number(f"{value:.17e}".replace("e", letter)) == value


def test_fortran_may_drop_the_exponent_letter():
    assert number("1.5-100") == 1.5e-100
    with pytest.raises(ValueError, match="1_0"):
        number("1_0")


def test_the_labels_may_be_in_any_column(toy):
    table = read_ensemble(toy.put("moved.csv", "b,Real_Name,a\n1.5,007,2.5\n"))
    assert table.to_dict("index") == {"007": {"b": 1.5, "a": 2.5}}


@pytest.mark.parametrize(
    ("text", "is_unreadable"),
    [
        ("iteration,total_runs,mean,standard_deviation,min,max,mean\n0,1,9,0,9,9,9\n", False),
        ('iteration,total_runs\n0,12\n1,"1,047"\n', True),
        ("iteration,total_runs\n0,12\n1", True),
        ("iteration,total_runs\n0,12\n1,inf\n", True),
        ("itera", True),
        ("\n", True),
    ],
)
def test_a_leftover_phi_file_never_stops_a_job(toy, text, is_unreadable):
    toy.put("case.phi.actual.csv", text)
    budget, source = toy.case().budget()
    assert budget == 12 + 3 * (12 + 32)
    assert ("case.phi.actual.csv cannot be read" in source) == is_unreadable


def test_a_mistyped_section_is_not_skipped_in_silence(toy):
    toy.put("case.pst", toy.path.read_text().replace("keyword", "keywords"))
    assert "control data keywords" in toy.case().control.notes[0]
