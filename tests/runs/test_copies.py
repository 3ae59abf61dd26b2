"""A worker's copy behaves like the user's folder, and the user's files never change."""

import errno
import os
import shutil
import stat
from types import SimpleNamespace

import pytest
from runs.launching import (
    assert_right,
    launch,
    link_folder,
    log_of,
    posix_only,
    run_batch,
    session,
    stored,
)

from pestpp_surrogate import InputError, SurrogateError
from pestpp_surrogate.runs.model_run import folder


def put(toy, name, text="text"):
    (toy.folder / name).parent.mkdir(parents=True, exist_ok=True)
    return toy.put(name, text)


def contents(root):
    files = (path for path in root.rglob("*") if path.is_file() and "launches" not in path.name)
    return {path: path.read_bytes() for path in files if "_kldnn" not in str(path)}


def runs_and_changes_nothing(toy, **settings):
    before = contents(toy.write().folder.parent)
    assert_right(toy, launch(toy, 3, workers=2, **settings))
    assert contents(toy.folder.parent) == before


def simulator(toy, **settings):
    return toy.write().case(**settings).simulator


@posix_only
@pytest.mark.parametrize("kind", ["relative", "absolute", "dangling", "folder", "chain", "hard"])
def test_a_link_inside_the_case_follows_the_parameters(toy, kind):
    (toy.folder / "transport").mkdir()
    link, target = toy.folder / "transport" / "model.in", toy.folder / "model.in"
    if kind != "dangling":
        toy.put("model.in", "9\n" * 4)
    if kind == "folder":
        link.parent.rmdir()
        link.parent.symlink_to(".")
    elif kind == "hard":
        link.hardlink_to(target)
    else:
        (toy.folder / "step").symlink_to("model.in")
        link.symlink_to({"absolute": target, "chain": "../step"}.get(kind, "../model.in"))
    toy.hook = "assert [float(line) for line in open('transport/model.in')] == x"
    runs_and_changes_nothing(toy)


@posix_only
def test_model_files_that_are_links_stay_links(toy):
    for name in ("model.in", "model.out"):
        put(toy, f"real/{name}", "1\n" * 7)
        (toy.folder / name).symlink_to(f"real/{name}")
    toy.hook = "assert os.path.islink('model.in') and not os.path.exists('real/model.out')"
    runs_and_changes_nothing(toy)


@posix_only
@pytest.mark.parametrize("is_absolute", [False, True])
def test_writing_through_a_link_that_leads_away_changes_only_the_copy(toy, is_absolute):
    target = put(toy, "../data/grid.txt").parent
    for name in ("one", "two"):
        (toy.folder / name).symlink_to(target if is_absolute else "../data")
    (target / "loop").symlink_to(target)
    toy.hook = "open('one/grid.txt', 'w').write(label); assert open('two/grid.txt').read() == label"
    runs_and_changes_nothing(toy)


@posix_only
def test_a_link_that_is_pointed_elsewhere_is_a_changed_model(toy):
    put(toy, "wet.txt"), put(toy, "dry.txt")
    (toy.folder / "rain.txt").symlink_to("wet.txt")
    launch(toy, 1)
    (toy.folder / "rain.txt").unlink()
    (toy.folder / "rain.txt").symlink_to("dry.txt")
    with pytest.raises(InputError, match=r"the link rain\.txt"):
        launch(toy, 1)


@pytest.mark.parametrize(
    "path",
    [
        "'../shared data/grid.txt'",
        "os.path.join('..', 'shared data', 'grid.txt')",
        "pathlib.Path.cwd().parent / 'shared data' / 'grid.txt'",
        "f'../shared data/{\"grid\"}.txt'",
        "open('names.txt').read().split('\"')[1].replace(chr(92), '/')",
    ],
)
def test_a_file_beside_the_case_is_read_and_written_in_the_copy(toy, path):
    put(toy, "../shared data/grid.txt", "grid")
    if "names" in path:
        put(toy, "names.txt", 'OPEN/CLOSE "..\\shared data\\grid.txt"')
    toy.hook = f"import pathlib\np = {path}\nassert open(p).read()[:4] == 'grid'\n"
    toy.hook += "open(p, 'a').write('more')"
    runs_and_changes_nothing(toy)
    assert log_of(toy).count("writes outside its folder: ../shared data/grid.txt") == 1


@posix_only
def test_paths_that_no_text_spells_out_are_read_through_links(tmp_path, toy):
    toy.folder = tmp_path / "site" / "case"
    toy.path = toy.folder / "case.pst"
    put(toy, "../../ab/c.txt")
    toy.hook = "up = '../..'; open(up + '/a' + 'b/c.txt'); open(up + '/new.txt', 'w')"
    runs_and_changes_nothing(toy)
    assert "writes outside its folder: ../../new.txt" in log_of(toy)


def test_a_script_that_steps_up_first_still_writes_in_the_copy_and_nothing_is_watched(toy):
    put(toy, "../shared/log.txt")
    toy.hook = "here = os.getcwd(); os.chdir('..'); open('shared/log.txt', 'a').write('more'); "
    toy.hook += "os.chdir(here)"
    runs_and_changes_nothing(toy)
    assert "writes outside its folder: ../shared/log.txt" in log_of(toy)
    assert not [name for name in simulator(toy).notes() if "launches" in name]
    launch(toy, 3)
    assert len(toy.launches) == 3


def test_a_change_beside_the_case_is_a_changed_model(toy):
    put(toy, "../shared/first.txt", "include ../shared/second.txt")
    put(toy, "../shared/second.txt")
    toy.hook = "open('../shared/first.txt')"
    launch(toy, 1)
    put(toy, "../shared/second.txt", "other")
    with pytest.raises(InputError, match=r"\.\./shared/second\.txt"):
        launch(toy, 1)


def test_the_whole_model_may_lie_beside_the_control_file(toy, monkeypatch):
    put(toy, "../model/grid.txt")
    toy.hook = "open('grid.txt')"
    toy.put("run.py", "import os, shutil\nshutil.copy('run.info', '../model')\n"
            "code = open('model.py').read()\nos.chdir('../model')\nexec(code)")  # fmt: skip
    toy.commands = ["python -S run.py"]
    toy.write()
    toy.put("in.csv", "pest_file,model_file\nmodel.tpl,../model/model.in\n")
    toy.put("out.csv", "pest_file,model_file\nmodel.ins,..\\model\\model.out\n")
    monkeypatch.setattr(toy, "write", lambda: toy)
    runs_and_changes_nothing(toy)
    link_folder(toy.folder.parent / "probe", toy.folder)
    with pytest.raises(SurrogateError, match="all workers share"):
        launch(toy, 4, share=["../model"], model_changed="restart")
    assert os.listdir(toy.folder.parent / "model") == ["grid.txt"]


def test_a_large_folder_that_a_script_merely_names_is_linked_not_copied(toy, monkeypatch):
    monkeypatch.setattr(folder, "_MOST_OUTSIDE_BYTES", 10_000)
    put(toy, "../raw/lidar.txt", "x" * 20_000)
    put(toy, "build.py", "read('../raw')")
    assert simulator(toy).folder.size < 10_000
    assert "your own ../raw, through a link" in " ".join(simulator(toy).notes())


@pytest.mark.parametrize("mark", ["env/pyvenv.cfg", "env/conda-meta/history", None])
def test_environments_and_shared_folders_are_used_but_not_copied(toy, mark):
    link_folder(toy.folder.parent / "probe", toy.folder)
    put(toy, mark or "env/other"), put(toy, "env/bin/activate")
    toy.hook = "assert 'kldnn' not in os.path.realpath(open('env/bin/activate').name)"
    settings = {} if mark else {"share": ["env"]}
    assert not [name for name in simulator(toy, **settings).folder.files if "env" in name]
    runs_and_changes_nothing(toy, **settings)


@posix_only
def test_permissions_are_kept_and_read_only_inputs_can_be_written(toy):
    toy.put("model.in", "old").chmod(0o444)
    put(toy, "private/tool").chmod(0o750)
    (toy.folder / "private").chmod(0o700)
    os.mkfifo(toy.folder / "pipe")
    toy.hook = (
        "assert [os.stat(n).st_mode % 512 for n in ('private', 'private/tool')] == [448, 488]"
    )
    toy.hook += "\nos.makedirs('locked/in', exist_ok=True); os.chmod('locked', 0o500)"
    runs_and_changes_nothing(toy)
    assert stat.S_IMODE((toy.folder / "model.in").stat().st_mode) == 0o444
    assert not (toy.folder / "case_kldnn.store" / "work").exists()


def test_pest_files_and_old_worker_folders_are_left_out_unless_the_model_names_them(toy):
    toy.supply_prior(12)
    for name in ("worker_0/case.pst", "agent/panther_worker.rec", "prior_cov.jcb", "data/k.txt"):
        put(toy, name)
    toy.hook = "name = label + '.csv'"
    # The word `in` stands in the script, so `in.csv` may be the name that it builds.
    assert sorted(simulator(toy).folder.files) == ["data/k.txt", "in.csv", "model.py"]
    assert "not copied: agent, worker_0" in " ".join(simulator(toy).notes())
    toy.hook = "open('prior' + '.csv'), open('worker_0/case.pst'), open('ob' + 's.csv')\n"
    toy.hook += "import glob; assert glob.glob('*.ins')"
    runs_and_changes_nothing(toy)


def test_check_sizes_a_copy_and_old_results_can_be_ignored_without_loss(toy):
    put(toy, "master_old/heads.hds", "h" * 50_000)
    copies = simulator(toy).facts()["Copies"]
    assert "largest parts are master_old/ (50 kB)" in copies
    assert "ignore" in copies
    launch(toy, 2)
    shutil.rmtree(toy.folder / "master_old")
    with pytest.raises(InputError, match=r"master_old/heads\.hds.*setting ignore"):
        launch(toy, 2)
    launch(toy, 2, ignore=["master_old"])
    assert len(toy.launches) == 2


def test_an_absolute_path_to_the_case_in_a_script_is_named(toy):
    put(toy, "run.bat", f"cd {toy.folder}\\model")
    assert "absolute path of this folder stands in run.bat." in " ".join(simulator(toy).notes())


def test_failures_say_that_they_were_made_in_a_copy_and_what_it_lacks(toy):
    put(toy, "rain.txt")
    toy.hook = "open('rain.txt')"
    with pytest.raises(
        SurrogateError, match=r"made in the copy .*work.1.my case\..*lacks rain.txt\."
    ):
        launch(toy, 5, ignore=["rain.txt"])


def test_scratch_names_the_place_of_the_copies(toy, tmp_path, monkeypatch):
    with pytest.raises(InputError, match=r"\$FAST_DISK is not set"):
        toy.case(scratch="$FAST_DISK/runs")
    monkeypatch.setenv("FAST_DISK", str(tmp_path / "fast"))
    toy.hook = "assert 'fast' in os.getcwd().split(os.sep)"
    runs_and_changes_nothing(toy, scratch="$FAST_DISK/runs")
    assert os.listdir(tmp_path / "fast" / "runs") == []
    with pytest.raises(InputError, match="cannot write in"):
        toy.case(scratch="model.py")


def test_too_little_space_is_found_before_any_run(toy, monkeypatch):
    put(toy, "grids/big.txt", "x" * 10**6)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=3 * 10**6))
    toy.case(workers=2)
    with pytest.raises(InputError, match=r"4 copies .* need 4 MB, and 3 MB.*scratch.*grids/"):
        toy.case(workers=4)


@pytest.mark.parametrize("sign", ["free space", "a write", "the model's words"])
def test_a_full_disk_or_quota_is_not_held_against_the_parameters(toy, monkeypatch, sign):
    def over_quota(_):
        raise OSError(errno.EDQUOT, "Disk quota exceeded")

    toy.hook = f"sys.exit({'write: Disk quota exceeded' if 'words' in sign else 1!r})"
    with session(toy) as manager, monkeypatch.context() as patch:
        if sign == "free space":
            patch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=10**5))
        elif sign == "a write":
            patch.setattr(os, "fsync", over_quota)
        with pytest.raises(SurrogateError, match="disk is full, or your quota"):
            run_batch(manager, toy, 1)
    assert stored(toy).launches() == 0
