"""The store knows its model, and never loses a run."""

import pytest

from pestpp_surrogate import InputError


@pytest.mark.parametrize("name", ["model.py", "model.tpl", "model.ins"])
def test_a_changed_model_is_noticed_and_its_old_runs_are_kept_apart(toy, name):
    toy.options["noptmax"] = -1
    toy.write().run()
    toy.put(name, (toy.folder / name).read_text() + " ")
    with pytest.raises(InputError, match=f"has changed.*{name}"):
        toy.run()
    assert toy.run(model_changed="keep").runs["launched_now"] == 0
    toy.write()
    assert toy.run(model_changed="restart").runs["launched_now"] == 12
    assert len(list((toy.folder / "case_kldnn.store" / "old-1" / "runs").iterdir())) == 12


def test_a_changed_fixed_value_is_a_changed_model_but_the_models_own_files_are_not(toy):
    toy.par.loc["p3", "partrans"] = "fixed"
    toy.options["noptmax"], toy.hook = -1, "open('scratch.dat', 'w').write(str(x))"
    toy.put("scratch.dat", "from a run by hand")
    toy.write().run()
    toy.put("scratch.dat", "from a run of pestpp-ies")
    assert toy.run().runs["launched_now"] == 0
    toy.par.loc["p3", "parval1"] = 1.0
    with pytest.raises(InputError, match="fixed or tied"):
        toy.write().run()


def test_model_files_that_look_like_results_still_reach_the_workers(toy):
    for name in ("case.1.ref", "case.rst", "case.1.par.csv", "case.rec"):
        toy.put(name, "")
    assert [n for n in toy.case().simulator.files if n.startswith("case")] == [
        "case.1.ref",
        "case.pst",
        "case.rst",
    ]
