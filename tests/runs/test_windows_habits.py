"""What users of Windows do, and what its disks refuse. Elsewhere the refusals are imitated."""

import errno
import os
import shutil
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest
from runs.launching import assert_right, launch, link_folder, log_of, windows_only

import pestpp_surrogate
from pestpp_surrogate import InputError, SurrogateError, files
from pestpp_surrogate.job.history_match import preview
from pestpp_surrogate.runs.model_run.commands import command_line, windows_names
from pestpp_surrogate.runs.model_run.exit_status import exit_status_text


@pytest.fixture
def locked(monkeypatch):
    """Holds a file as Excel does: nobody else may open or replace it."""

    @contextmanager
    def imitated(path):
        def refusing(method):
            def refuse(*arguments, **options):
                if path in arguments:
                    raise PermissionError(errno.EACCES, "Permission denied", str(arguments[0]))
                return method(*arguments, **options)

            return refuse

        with monkeypatch.context() as patch:
            for owner, name in ((Path, "open"), (Path, "replace"), (shutil, "copyfile")):
                patch.setattr(owner, name, refusing(getattr(owner, name)))
            yield

    @contextmanager
    def real(path):
        import _winapi

        handle = _winapi.CreateFile(str(path), _winapi.GENERIC_READ, 0, 0, 3, 0, 0)
        try:
            yield
        finally:
            _winapi.CloseHandle(handle)

    return real if sys.platform == "win32" else imitated


@pytest.fixture
def no_links(monkeypatch):
    """As on a network drive. Its junction fails late, and leaves a folder."""

    def refuse(*_):
        raise OSError(errno.EINVAL, "not supported")

    monkeypatch.setattr(Path, "symlink_to", refuse)
    if sys.platform == "win32":
        monkeypatch.setattr("_winapi.CreateJunction", lambda _, link: refuse(os.mkdir(link)))


def put(toy, name, content=b"text"):
    path = Path(os.path.normpath(toy.folder / name))
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)
    return path


@pytest.mark.parametrize(
    "name", ["~$heads.xlsx", ".~lock.heads.ods#", "gis/wells.shp.pc.1.sr.lock"]
)
def test_the_lock_file_of_an_open_document_is_no_part_of_the_model(toy, locked, name):
    path = put(toy, name)
    with locked(path):
        assert_right(toy, launch(toy, 1))
    path.unlink()
    assert_right(toy, launch(toy, 2))
    assert len(toy.launches) == 2


def test_a_locked_workbook_that_no_run_reads_is_left_out_with_a_note(toy, locked):
    toy.put("build.py", "read_excel('heads.xlsx')")
    path = put(toy, "heads.xlsx")
    launch(toy, 1)
    with locked(path):
        assert "not copied: heads.xlsx" in " ".join(toy.case().simulator.notes())
        assert_right(toy, launch(toy, 2))


@pytest.mark.parametrize("reader", ["model.py", "mfsim.nam"])
def test_a_locked_file_that_the_model_reads_is_named_before_any_run(toy, locked, reader):
    toy.put(reader, "open('rain.csv')")
    with locked(put(toy, "rain.csv")):
        with pytest.raises(InputError, match=r"locked by another program: rain\.csv\. Close"):
            toy.case()
        toy.case(ignore=["rain.csv"])


def test_a_locked_table_of_the_control_file_is_named(toy, locked):
    with locked(toy.folder / "obs.csv"), pytest.raises(InputError, match=r"obs\.csv.*Close it"):
        toy.case()


@pytest.mark.usefixtures("no_links")
def test_a_program_beside_the_case_keeps_its_dlls_and_settings_without_links(toy):
    for name in ("model.exe", "other.exe", "Solver.DLL"):
        put(toy, f"../bin/{name}", b"MZ\x90\x00")
    put(toy, "../bin/licence.key")
    toy.put("run.bat", r"..\bin\model.exe")
    toy.hook = "found = sorted(os.listdir(chr(46) * 2 + '/bin'))\n"
    toy.hook += "assert found == ['Solver.DLL', 'licence.key', 'model.exe'], found"
    assert_right(toy, launch(toy, 1))
    # A Dask worker gets only the files that are listed.
    assert "../bin/Solver.DLL" in toy.case().simulator.folder.files


@windows_only
@pytest.mark.usefixtures("no_links")
def test_a_real_program_finds_its_dlls_beside_the_case(toy, monkeypatch):
    home = Path(sys.base_prefix)
    for path in [home / "python.exe", *home.glob("*.dll")]:
        put(toy, f"../bin/{path.name}", path.read_bytes())
    monkeypatch.setenv("PYTHONHOME", str(home))
    monkeypatch.setenv("PATH", "")
    toy.commands = [r"..\bin\python.exe -S model.py"]
    assert_right(toy, launch(toy, 1))


@pytest.mark.usefixtures("no_links")
@pytest.mark.parametrize("mark", ["pyvenv.cfg", "other"])
def test_what_cannot_be_linked_to_is_copied(toy, mark):
    put(toy, f"env/{mark}")
    toy.hook = f"open('env/{mark}')"
    assert_right(toy, launch(toy, 1, share=["env"] * (mark == "other")))
    assert (toy.folder / "env" / mark).exists()


@pytest.mark.parametrize("encoding", ["utf-16", "utf-8"])
def test_a_screen_that_is_piped_into_a_file_is_no_part_of_the_model(toy, encoding):
    path = put(toy, "out.txt", "".encode(encoding))
    screen = preview(toy.case()).replace("\n", "\r\n").encode(encoding)
    toy.hook = f"open({str(path)!r}, 'wb').write({screen!r})"
    launch(toy, 1)
    path.write_text("what compare has printed since")
    launch(toy, 2)
    path.unlink()
    assert_right(toy, launch(toy, 3))
    assert len(toy.launches) == 3


@pytest.mark.parametrize("earlier", ["", "a long diary\n" * 9999], ids=["alone", "appended"])
def test_the_screen_of_pestpp_is_none_either_but_another_empty_file_is(toy, earlier):
    path = toy.put("ies.txt", f"{earlier}\n     by the PEST++ development team\n")
    toy.put("wells.txt", "")
    launch(toy, 1)
    path.write_text("")
    toy.put("wells.txt", "a new well")
    with pytest.raises(InputError, match=r"were made: wells\.txt\. "):
        launch(toy, 1)


def test_a_model_may_delete_its_logs_and_its_last_lines_survive(toy):
    toy.hook = (
        "import glob; print('tidying', flush=True); list(map(os.remove, glob.glob('*.log')))\n"
    )
    toy.hook += "if label == '1': sys.exit(1)"
    assert_right(toy, launch(toy, 2), failed=[1])
    assert "Realization 1 failed. The model's last lines:\n  | tidying\n" in log_of(toy)
    assert "writes outside" not in log_of(toy)


def test_a_breakdown_leads_with_the_models_words_and_blames_only_the_files_that_they_name(toy):
    toy.hook = "print('cannot open', ''.join(reversed('tsp.esac'))); sys.exit(1)"
    with pytest.raises(SurrogateError) as raised:
        launch(toy, 5)
    opening, line, rest = str(raised.value).splitlines()
    assert opening == "the first runs all failed. The model's last lines:"
    assert line == "  | cannot open case.pst"
    assert "A copy lacks case.pst. " in rest


def test_a_program_whose_path_has_blanks_needs_no_quotes(tmp_path):
    program = tmp_path / "Program Files" / "O'Hara's  Model" / "mf6.exe"
    program.parent.mkdir(parents=True)
    program.write_text("#!/bin/sh")
    program.chmod(0o755)
    assert command_line(f'{program} -s "a b"', tmp_path / "case") == [str(program), "-s", "a b"]


@pytest.fixture
def alias(toy, tmp_path):
    """Another path to the case's parent: a mapped drive, or a linked folder."""
    if sys.platform != "win32":
        link_folder(tmp_path / "drive", tmp_path)
        yield tmp_path / "drive"
        return
    import ctypes

    drive = next(f"{letter}:" for letter in "QRSTUVW" if not os.path.exists(f"{letter}:\\"))
    define = ctypes.windll.kernel32.DefineDosDeviceW
    define(0, drive, str(tmp_path))
    try:
        if not os.path.exists(f"{drive}\\{toy.folder.name}"):
            pytest.skip("no drive can be mapped")
        yield Path(f"{drive}\\")
    finally:
        define(2, drive, None)


def test_another_spelling_of_the_cases_path_leads_into_the_copy(toy, alias):
    folder = alias / toy.folder.name
    toy.put("here.py", "import os\nos.chdir(os.path.dirname(__file__))\nimport model")
    toy.hook = "assert os.path.samefile(sys.argv[1].partition('=')[2], '.')"
    toy.commands = [f'python -S "{folder / "here.py"}" "--in={folder}"']
    toy.write().put("out.csv", f"pest_file,model_file\nmodel.ins,{folder / 'model.out'}\n")
    toy.write = lambda: toy
    assert_right(toy, launch(toy, 1))
    assert not (toy.folder / "model.out").exists()


@pytest.mark.parametrize("endings", [".com;.exe;.bat", ".EXE; .Bat;", ".PY", ""])
def test_a_batch_file_is_a_program_however_pathext_is_spelt(monkeypatch, endings):
    monkeypatch.setenv("PATHEXT", endings)
    assert windows_names("RUN.BAT")[0] == "RUN.BAT"
    assert "run.bat" in windows_names("run")
    assert "run" not in windows_names("run")


@windows_only
def test_a_batch_file_runs_with_pathext_in_lower_case(toy, monkeypatch):
    monkeypatch.setenv("PATHEXT", ".com;.exe;.bat")
    toy.put("run.bat", "python -S model.py\r\n")
    toy.commands = ["run.bat"]
    assert_right(toy, launch(toy, 1))


@pytest.mark.slow
def test_compare_and_worth_answer_while_their_tables_are_open(toy, locked, monkeypatch, caplog):
    monkeypatch.setattr(files, "patiently", lambda action: action())
    toy.options["forecasts"] = "forecast"
    toy.write().run_function(budget=30)
    for name, command in (("compare", pestpp_surrogate.compare), ("worth", pestpp_surrogate.worth)):
        path = toy.put(f"case_kldnn.{name}.csv", "old")
        with locked(path):
            assert len(command(toy.path).table)
        assert f"{path.name} is out of date: it is open in another program" in caplog.text
        assert path.read_text() == "old"
    assert not list(toy.folder.glob("*.partial"))


def test_a_file_that_must_be_replaced_is_named_as_itself(tmp_path, locked, monkeypatch):
    monkeypatch.setattr(files, "patiently", lambda action: action())
    (path := tmp_path / "table.csv").touch()
    with locked(path), pytest.raises(PermissionError, match="open in another program") as raised:
        files.replace_text(path, "new")
    assert raised.value.filename == str(path)


@pytest.mark.parametrize(
    ("status", "system", "text"),
    [
        (3221225781, "win32", "exit status 0xC0000135 (a DLL that it needs was not found"),
        (-1073741571, "win32", "exit status 0xC00000FD (it crashed on a stack overflow)"),
        (9009, "win32", "exit status 9009 (cmd did not find"),
        (-11, "linux", "exit status -11 (it crashed on a segmentation fault)"),
        (139, "linux", "exit status 139 (it crashed on a segmentation fault)"),
    ],
)
def test_exit_statuses_are_explained(status, system, text):
    assert exit_status_text(status, system).startswith(text)


def test_a_models_own_status_is_not_interpreted():
    assert {exit_status_text(2, "linux"), exit_status_text(2, "win32")} == {"exit status 2"}
    assert exit_status_text(139, "win32") == "exit status 139"


def test_a_crash_is_explained_in_the_runs_message(toy):
    crash = "os._exit(-1073741819)" if sys.platform == "win32" else "os.kill(os.getpid(), 11)"
    toy.hook = f"if label == '1': {crash}"
    assert "(it crashed on a" in launch(toy, 2)[1].failure
