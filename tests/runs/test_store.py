"""The store knows its model, and never loses a run."""

import re
from pathlib import Path

import pytest
from runs.launching import assert_right, launch, stored
from toy import Toy

from pestpp_surrogate import InputError, SurrogateError
from pestpp_surrogate.files import load_arrays
from pestpp_surrogate.job.rehearsal import rehearse
from pestpp_surrogate.stored import runs as formats

FORMAT_1 = Path(__file__).parents[1] / "format_1"


@pytest.mark.parametrize("name", ["model.py", "model.tpl"])
@pytest.mark.slow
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
    copied = toy.case().simulator.folder.files
    assert [name for name in copied if name.startswith("case")] == ["case.1.ref", "case.rst"]


def run_files(toy):
    return {path: path.read_bytes() for path in toy.folder.glob("*.store/runs/*")}


@pytest.mark.parametrize("is_removed", [False, True])
def test_a_damaged_or_removed_record_is_restored_from_its_backup(toy, is_removed):
    launch(toy, 3)
    before, record = run_files(toy), toy.folder / "case_kldnn.store" / "model.npz"
    record.unlink() if is_removed else record.write_bytes(b"cut")
    assert_right(toy, launch(toy, 3))
    assert (run_files(toy), len(toy.launches)) == (before, 3)
    assert record.stat().st_size > 100


def test_following_the_advice_on_a_lost_record_loses_no_run(toy):
    launch(toy, 3)
    before, store = run_files(toy), toy.folder / "case_kldnn.store"
    (store / "model-backup.npz").unlink()
    (store / "model.npz").write_bytes(b"cut")
    with pytest.raises(InputError, match=r"model\.npz: damaged.*remove it"):
        launch(toy, 3)
    (store / "model.npz").unlink()
    with pytest.raises(InputError, match=r"nothing shows which model made its 3 runs.*keep"):
        launch(toy, 3)
    assert_right(toy, launch(toy, 3, model_changed="keep"))
    assert_right(toy, launch(toy, 3))
    assert (run_files(toy), len(toy.launches)) == (before, 3)


def test_runs_with_no_record_are_not_kept_for_a_case_of_another_size(toy):
    launch(toy, 3)
    for path in toy.folder.glob("*.store/model*.npz"):
        path.unlink()
    other = Toy(toy.folder, observations=3)
    with pytest.raises(InputError, match="restart"):
        launch(other, 3, model_changed="keep")
    assert_right(other, launch(other, 3, model_changed="restart"))
    assert len(list(toy.folder.glob("*.store/old-1/runs/*"))) == 3


def test_removing_a_damaged_attempt_overwrites_no_later_one(toy):
    toy.options["max_run_fail"], toy.hook = 2, "if label == '1': sys.exit(1)"
    first = launch(toy, 2)[1]
    (toy.folder / "case_kldnn.store" / "runs" / f"{first.key}-1.npz").unlink()
    before = run_files(toy)
    launch(toy, 2)
    assert before.items() < run_files(toy).items()


def test_ctrl_c_on_the_way_into_the_store_loses_no_run(toy, monkeypatch):
    def interrupted(*_):
        monkeypatch.undo()
        raise KeyboardInterrupt

    monkeypatch.setattr(formats, "write_run", interrupted)
    with pytest.raises(KeyboardInterrupt):
        launch(toy, 3)
    assert stored(toy).launches() == len(toy.launches) == 1


def test_the_keys_of_the_stored_files_are_those_of_the_first_release(toy):
    launch(toy, 1)
    old, new = FORMAT_1 / "case" / "case_kldnn.store", toy.folder / "case_kldnn.store"
    for pattern, kind in (("model.npz", "model record"), ("runs/*.npz", "run")):
        before, now = (load_arrays(min(store.glob(pattern)), kind) for store in (old, new))
        assert before[0].keys() < now[0].keys()
        assert before[1].keys() == now[1].keys()


@pytest.mark.slow
def test_check_run_makes_the_jobs_first_run_and_the_job_does_not_repeat_it(toy):
    toy.options["noptmax"] = -1
    screen = toy.write().cli("check", "case.pst", "--run", "--workers", 4)
    assert re.search(r"realization base took \S+ s.*Copy: .*11 runs that are left, on 4", screen)
    assert "in the store already" in rehearse(toy.case())
    assert toy.run().runs["spent"] == 12
    assert sorted(toy.launches) == sorted([*map(str, range(11)), "base"])


def test_check_run_books_no_cluster_and_a_failure_may_be_tried_again(toy, tmp_path):
    licence = tmp_path / "licence"
    toy.hook = f"open({str(licence)!r})"
    toy.options["max_run_fail"] = 3
    cluster = {"kind": "slurm", "jobs": 5, "options": {"cores": 4, "walltime": "1:00:00"}}
    with pytest.raises(SurrogateError, match=r"(?s)the run failed.*No such file.*in the copy"):
        rehearse(toy.write().case(cluster=cluster))
    licence.touch()
    assert "on 20 worker(s)" in " ".join(rehearse(toy.case(cluster=cluster)).split())
    assert stored(toy).launches() == len(toy.launches) == 2
