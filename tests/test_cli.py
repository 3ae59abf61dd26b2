import re
import subprocess
import sys
import tomllib

import pytest

from pestpp_surrogate import InputError
from pestpp_surrogate.job import limits
from pestpp_surrogate.settings import Settings


@pytest.mark.parametrize("words", [["--help"], ["check", "case"]])
def test_help_and_check_import_no_tensorflow_and_change_nothing(toy, words):
    before = sorted(toy.folder.iterdir())
    command = [sys.executable, "-X", "importtime", "-m", "pestpp_surrogate", *words]
    done = subprocess.run(command, cwd=toy.folder, capture_output=True, text=True, check=True)
    assert "pestpp_surrogate.cli" in done.stderr
    assert "tensorflow" not in done.stderr
    assert "udget" in done.stdout
    assert sorted(toy.folder.iterdir()) == before


def test_check_finds_every_fault_in_one_go(toy):
    toy.obs.loc["o1", "weight"] = -1.0
    toy.par.loc["p1", "partrans"] = "log"
    toy.options |= {"parcov": "gone.cov", "forecasts": "never"}
    toy.commands = ["no-such-model"]
    toy.write().put("model.ins", "pif ~\nl1 !o0! ?\n")
    toy.put("case_kldnn.toml", "budget = 'many'\n")
    screen = toy.cli("check", "case.pst", status=2)
    for fault in (
        "negative weights: o1",
        "not positive: p1",
        "gone.cov",
        "never",
        "no-such-model",
        "model.ins, line 2",
        "setting budget",
    ):
        assert fault in screen


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("budget = ", "line 1|end of document"),
        ("[paper]\nwidth = 0", "paper.width"),
        ("[transforms]\nnothing = 'log'", "matches no observation"),
        ("[measurements]\nq = {value = 1, sd = 1}", "not adjustable parameters: q"),
        ("model_error_variance = -1", "model_error_variance"),
    ],
)
def test_faulty_settings_are_named(toy, settings, message):
    toy.put("case_kldnn.toml", settings)
    with pytest.raises(InputError, match=message):
        toy.case()


def test_flags_win_over_the_settings_file(toy):
    toy.put("case_kldnn.toml", "budget = 70\nreals = 9\n")
    settings = toy.case(budget=80, reals=None).settings
    assert (settings.budget, settings.reals) == (80, 9)


def test_init_copies_valid_starters_and_replaces_nothing(toy):
    toy.put("case_kldnn.pbs.sh", "mine")
    toy.cli("init", "case.pst")
    assert (toy.folder / "case_kldnn.pbs.sh").read_text() == "mine"
    assert '"case.pst"' in (toy.folder / "case_kldnn.slurm.sh").read_text()
    assert toy.case().settings == Settings()
    every_line = tomllib.loads(
        re.sub(r"(?m)^#(?! )", "", (toy.folder / "case_kldnn.toml").read_text())
    )
    assert Settings.model_validate(every_line).model_fields_set == set(Settings.model_fields)
    toy.run_function(budget=60)
    loaded = subprocess.run(
        [sys.executable, toy.folder / "case_kldnn.load.py"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "pestpp-surrogate: 32 realizations" in loaded.stdout


def test_a_job_that_is_too_large_is_refused_at_once(toy, monkeypatch):
    with pytest.raises(InputError, match="past the limit of 100,000"):
        toy.case(reals=10**6)
    monkeypatch.setattr(limits, "memory_bytes", lambda: 10**4)
    with pytest.raises(InputError, match="need at least"):
        toy.case(budget=1000)
