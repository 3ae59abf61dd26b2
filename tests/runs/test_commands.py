"""Commands are split and started as pestpp-ies does it, with no shell."""

import ctypes
import sys
from contextlib import contextmanager

import pytest
from runs.launching import assert_right, launch, posix_only, wait_for_end

from pestpp_surrogate import InputError, SurrogateError
from pestpp_surrogate.runs.model_run import processes, windows
from pestpp_surrogate.runs.model_run.commands import command_line, shell_syntax


@pytest.mark.parametrize(
    ("command", "arguments"),
    [('python --k="3" "a b.py"', ["--k=3", "a b.py"]), ('"python -S a.py"', ["-S", "a.py"])],
)
def test_quotes_are_removed(tmp_path, command, arguments):
    assert command_line(command, tmp_path)[1:] == arguments


def test_a_script_above_the_case_folder(toy):
    toy.put("../outer.py", "exec(open('model.py').read())")
    toy.commands = ["python -S ../outer.py"]
    assert_right(toy, launch(toy, 1))


def test_an_absolute_path_into_the_case_leads_into_the_copy(toy):
    toy.put("here.py", "import os\nos.chdir(os.path.dirname(__file__))\nimport model")
    toy.commands = [f'python -S "{toy.folder / "here.py"}"']
    assert_right(toy, launch(toy, 1))
    assert not (toy.folder / "model.out").exists()


@posix_only
def test_a_shell_script_with_no_first_line(toy):
    toy.put("run.sh", "python -S model.py\n").chmod(0o755)
    toy.commands = ["./run.sh"]
    assert_right(toy, launch(toy, 1))


@pytest.mark.parametrize(
    ("tail", "named"),
    [
        ("> model.out", "'>'"),
        (">./Model.out", "'>'"),
        ("< answers.txt", "'<'"),
        ("| tee screen", r"'\|'"),
        ("&& python post.py", "'&&'"),
        ("; python post.py", "';'"),
    ],
)
def test_shell_syntax_that_cannot_work_is_refused(toy, tail, named):
    toy.commands = [f"python -S model.py {tail}"]
    with pytest.raises(InputError, match=f"holds {named}.*in a script"):
        toy.write().case()


def test_a_redirected_screen_runs_with_a_note_which_a_breakdown_repeats(toy):
    toy.commands = ["python -S model.py > screen.txt 2>&1"]
    assert "holds '>'" in toy.write().case().simulator.notes()[0]
    assert_right(toy, launch(toy, 1))
    toy.hook = "sys.exit(len(sys.argv))"
    with pytest.raises(SurrogateError, match="holds '>'"):
        launch(toy, 5, model_changed="restart")


@pytest.mark.parametrize("command", ['sh -c "a > model.out"', "cmd /c a > model.out", "R&D/a.exe"])
def test_what_a_shell_will_see_or_is_only_a_name_is_no_shell_syntax(command):
    assert shell_syntax(command, ["model.out"]) is None


def test_a_batch_file_is_quoted_for_cmd(monkeypatch):
    monkeypatch.setenv("COMSPEC", "cmd.exe")
    line = windows.batch_command([r"C:\R&D\run.bat", "a&b", "plain", ">", "log"])
    assert line == r'"cmd.exe" /d /s /c ""C:\R&D\run.bat" "a&b" plain > log"'


@pytest.mark.skipif(sys.maxsize < 2**32, reason="the size is that of 64-bit Windows")
def test_the_limits_of_a_job_object_have_the_layout_that_windows_expects():
    assert (ctypes.sizeof(windows._ExtendedLimits), windows._BasicLimits.flags.offset) == (144, 16)


def test_what_a_command_leaves_running_is_held_until_the_last_has_ended(toy, monkeypatch):
    @contextmanager
    def noted(pid):
        with contained(pid):
            events.append("opened")
            yield
        events.append("closed")

    events, contained = [], processes._contained
    monkeypatch.setattr(processes, "_contained", noted)
    toy.commands *= 2
    assert_right(toy, launch(toy, 1))
    assert events == ["opened", "opened", "closed", "closed"]


@pytest.mark.slow
def test_a_killed_run_takes_its_orphaned_descendants_along(toy, tmp_path):
    card = tmp_path / "pid"
    toy.put(
        "parent.py",
        "import subprocess, sys\n"
        "child = subprocess.Popen([sys.executable, '-S', '-c', 'import time; time.sleep(300)'])\n"
        f"open({str(card)!r}, 'w').write(str(child.pid))",
    )
    toy.hook = "if label == '1': os.system('python -S parent.py'); time.sleep(300)"
    toy.options["overdue_giveup_minutes"] = 0.04
    assert_right(toy, launch(toy, 2), failed=[1])
    wait_for_end(int(card.read_text()))


@pytest.mark.slow
def test_training_leaves_the_models_environment_alone(toy, monkeypatch, tmp_path):
    monkeypatch.delenv("HDF5_PLUGIN_PATH", raising=False)
    monkeypatch.delenv("TF_CPP_MIN_LOG_LEVEL", raising=False)
    seen = tmp_path / "seen.txt"
    toy.hook = f"print(sorted(os.environ), file=open({str(seen)!r}, 'a'))\n"
    toy.write().put("case_kldnn.toml", "surrogate = 'kernel'\n[paper]\nsteps = 5\nwidth = 4")
    screen = toy.cli("case.pst", "--budget", 24, "--method", "de", "--reals", 4)
    first, *later = seen.read_text().splitlines()
    assert len(later) == 23 and set(later) == {first}
    assert "HDF5_PLUGIN_PATH" not in first
    assert "XLA" not in screen
