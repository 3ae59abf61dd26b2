"""Stored runs survive the edits that leave them true, and no others."""

import io
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from runs.launching import assert_right, launch, stored
from toy import edit

from pestpp_surrogate import InputError
from pestpp_surrogate.case.reading import Sources, load_case
from pestpp_surrogate.pest.instructions import OutputError, read_instructions
from pestpp_surrogate.runs.store import readings


def rerun(toy, count, **settings):
    """With the files as they are now, which `launch` would write anew."""
    toy.write = lambda: toy
    return launch(toy, count, **settings)


def without(toy, name, instruction="l1 !dum!\n"):
    at = toy.obs.index.get_loc(name)
    toy.obs, toy.matrix = toy.obs.drop(name), np.delete(toy.matrix, at, axis=0)
    toy.obs.to_csv(toy.folder / "obs.csv")
    edit(toy, f"l1 !{name}!\n", instruction, "model.ins")


def test_observations_may_be_removed_renamed_regrouped_and_sorted(toy):
    launch(toy, 2)
    without(toy, "o1")
    assert_right(toy, rerun(toy, 3))
    without(toy, "o3", "")
    edit(toy, "l1 !o4!", "l2 !a_well!", "model.ins")
    toy.obs = toy.obs.rename({"o4": "a_well"}).assign(obgnme="other")[::-1]
    toy.matrix = toy.matrix[::-1]
    toy.obs.to_csv(toy.folder / "obs.csv")
    for _ in range(2):
        assert_right(toy, rerun(toy, 4))
    assert len(toy.launches) == 4


def test_a_removal_can_be_undone_until_a_run_lacks_the_observation(toy):
    launch(toy, 2)
    obs, matrix = toy.obs, toy.matrix
    for count in (2, 3):
        without(toy, "o1")
        rerun(toy, count)
        del toy.write
        toy.obs, toy.matrix = obs, matrix
        if count == 2:
            assert_right(toy, launch(toy, 2))
    with pytest.raises(InputError, match=r"observations that they lack \(o1\)"):
        launch(toy, 3, model_changed="keep")
    assert len(toy.launches) == 3


def test_an_observation_that_is_read_elsewhere_is_a_change_and_keep_follows_it(toy):
    launch(toy, 2)
    edit(toy, "l1 !o0!\nl1 !o1!", "l1 !o1!\nl1 !o0!", "model.ins")
    with pytest.raises(InputError, match="the instructions that read o0, o1"):
        rerun(toy, 2)
    toy.matrix[[0, 1]] = toy.matrix[[1, 0]]
    assert_right(toy, rerun(toy, 3, model_changed="keep"))
    assert_right(toy, rerun(toy, 3))


@pytest.mark.parametrize(("hook", "changes"), [("import helper", ["model.ins"]), ("", [])])
def test_an_instruction_file_is_part_of_the_model_only_if_that_reads_it(toy, hook, changes):
    toy.put("helper.py", "open('model.ins')")
    toy.hook = hook
    launch(toy, 1)
    without(toy, "o1")
    assert stored(toy).changes == changes


def test_a_parameter_may_be_freed_but_not_fixed_after_it_has_varied(toy):
    toy.par.loc["p3", "partrans"], toy.options["noptmax"] = "fixed", -1
    toy.write().run_function()
    toy.par.loc["p3", "partrans"] = "none"
    assert toy.write().run_function(budget=24).runs["spent"] > 12
    toy.par.loc["p3", "partrans"] = "fixed"
    with pytest.raises(InputError, match="fixed or tied"):
        toy.write().run_function()


def test_our_own_results_are_no_part_of_the_model(toy):
    names = ["case_kldnn.pst", "case_kldnn.par_data.csv", "case_kldnn.rei", "case_kldnn.ies.txt"]
    for name in names:
        toy.put(name, "model.ins ../elsewhere")
    before = stored(toy).fingerprint
    for name in names:
        (toy.folder / name).unlink()
    after = stored(toy).fingerprint
    assert (before.of_model, before.of_instructions) == (after.of_model, after.of_instructions)


def test_a_store_that_does_not_know_its_readings_learns_them_as_it_opens(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "format_2" / "case", tmp_path / "case")

    def opened():
        return load_case(Sources(folder / "case.pst", {})).simulator.open_store()

    (before := opened()).begin("stop")
    for path in (folder / "case.pst", folder / "model.ins"):
        path.write_text(re.sub(r"\bhead\b", "well", path.read_text()))
    assert "!well!" in (folder / "model.ins").read_text()
    after = opened()
    assert after.changes == []
    for old, new in zip(before.runs, after.runs, strict=True):
        np.testing.assert_array_equal(old.outputs, new.outputs)


steps = st.sampled_from(["w", "t4", "~x~", "~y~", "!@!", "!dum!", "[@]1:3", "(@)5:7"])
lines = st.builds(
    lambda start, rest: " ".join([start, *rest]),
    st.sampled_from(["l1", "l2", "~x~"]),
    st.lists(steps, max_size=3),
)
OUTPUT = "".join(f"{n}1 {n}2 {'xy'[n % 3 > 0]} {n}3 {n}4 {n}5 y {n}6\n" for n in range(10, 60))


@given(st.lists(lines, min_size=2, max_size=4))
def test_equal_readings_give_equal_values_whichever_line_is_left_out(tmp_path_factory, written):
    path, values = tmp_path_factory.getbasetemp() / "some.ins", {}
    for gone in range(len(written) + 1):
        text = "\n".join(["pif ~", *written[:gone], *written[gone + 1 :]])
        path.write_text(text.replace("@", "name"))
        instructions = read_instructions(path)
        try:
            found = instructions.read(io.BytesIO(OUTPUT.encode()))
        except OutputError:
            continue
        for reading, value in zip(readings._ways("out", instructions), found, strict=True):
            assert values.setdefault(reading, value) == value
