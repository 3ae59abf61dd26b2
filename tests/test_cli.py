import ast
import os
import re
import subprocess
import sys
import tomllib

import pytest
from click.testing import CliRunner

from pestpp_surrogate import InputError, cli
from pestpp_surrogate.case import capacity
from pestpp_surrogate.settings import Settings, read_settings
from pestpp_surrogate.starters import copy_starters


@pytest.mark.parametrize("words", [["--help"], ["check", "case"]])
@pytest.mark.slow
def test_help_and_check_import_no_tensorflow_and_change_nothing(toy, words):
    before = sorted(toy.folder.iterdir())
    command = [sys.executable, "-X", "importtime", "-m", "pestpp_surrogate", *words]
    done = subprocess.run(command, cwd=toy.folder, capture_output=True, text=True, check=True)
    assert "pestpp_surrogate.cli" in done.stderr
    assert "tensorflow" not in done.stderr
    assert "udget" in done.stdout
    assert sorted(toy.folder.iterdir()) == before


@pytest.mark.slow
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
        ("allow = ['10.1.0.0/99']", "allow: it should hold networks"),
        ("model_error_variance = -1", "model_error_variance: it should be greater than or"),
        ("model_error_variance = '0.0025'", r"a number, or a table .*Leave out the quotes\.$"),
        ("model_error_variance = {data = 'x'}", r"^[^\n]*variance\.data: it should be a number"),
        ("reuse = 3", "true or false, or text in quotes"),
    ],
)
def test_faulty_settings_are_named(toy, settings, message):
    toy.put("case_kldnn.toml", settings)
    with pytest.raises(InputError, match=message):
        toy.case()


def test_values_of_settings_may_be_in_any_letter_case(toy):
    toy.put(
        "case_kldnn.toml",
        """method = "Paper"  # it's the paper's
        model_changed = 'KEEP'
        reuse = FALSE
        supplied_only=True
        sweep = "Wait"
        scratch = 'Runs=True'
        transforms = { o1 = "Log" }""",
    )
    assert read_settings(toy.path, {"surrogate": "KERNEL"}) == Settings(
        method="paper",
        surrogate="kernel",
        model_changed="keep",
        supplied_only=True,
        sweep="wait",
        scratch="Runs=True",
        transforms={"o1": "log"},
    )
    assert read_settings(toy.path, {"cluster": {"kind": "PBS", "jobs": 1}}).cluster.kind == "pbs"
    flags = cli.run.make_context("run", ["case.pst", "--model-changed", "Keep"]).params
    assert flags["model_changed"] == "keep"


def test_flags_win_over_the_settings_file(toy):
    toy.put("case_kldnn.toml", "budget = 70\nreals = 9\n")
    settings = toy.case(budget=80, reals=None).settings
    assert (settings.budget, settings.reals) == (80, 9)


@pytest.mark.parametrize(("words", "value"), [([], None), (["--supplied-only"], True)])
def test_supplied_only_overrides_the_file_only_if_given(words, value):
    assert cli.run.make_context("run", ["case.pst", *words]).params["supplied_only"] is value


@pytest.mark.slow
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
    result = toy.run_function(budget=60)
    loaded = subprocess.run(
        [sys.executable, toy.folder / "case_kldnn.load.py"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert f"realizations, {len(result.phi)} with real model output" in loaded.stdout


def test_a_job_that_is_too_large_is_refused_at_once(toy, monkeypatch):
    with pytest.raises(InputError, match="past the limit of 100,000"):
        toy.case(reals=10**6)
    monkeypatch.setattr(capacity, "memory_bytes", lambda: 10**4)
    with pytest.raises(InputError, match="need at least"):
        toy.case(budget=1000)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows allows few of these letters")
@pytest.mark.parametrize("stem", ["a \"b\" $HOME `id` 'c'", "-CASE\nexit 3", "d\xe9bit & co"])
def test_init_quotes_any_name_of_a_case(tmp_path, stem):
    (tmp_path / f"{stem}.PST").touch()
    copy_starters(str(tmp_path / f"{stem}.PST"))
    (tmp_path / "pestpp-surrogate").write_text('#!/bin/sh\nprintf %s "$1"')
    (tmp_path / "pestpp-surrogate").chmod(0o755)
    variables = {"PATH": f"{tmp_path}:{os.defpath}", "PBS_O_WORKDIR": str(tmp_path)}
    for kind in ("slurm", "pbs"):
        command = ["sh", tmp_path / f"{stem}_kldnn.{kind}.sh"]
        seen = subprocess.run(command, env=variables, capture_output=True, check=True).stdout
        assert tmp_path / seen.decode() == tmp_path / f"{stem}.PST"
        assert not seen.startswith(b"-")
    script = ast.parse((tmp_path / f"{stem}_kldnn.load.py").read_text("utf-8"))
    texts = {node.value for node in ast.walk(script) if isinstance(node, ast.Constant)}
    assert {stem, f"{stem}_kldnn"} <= texts
    assert tomllib.loads((tmp_path / f"{stem}_kldnn.toml").read_text("utf-8")) == {}


@pytest.mark.parametrize(
    ("words", "meaning"),
    [
        ("case.pst /r", "case.pst"),
        ("case.pst /H :4004 --budget 9", "case.pst --budget 9 --port 4004"),
        ("case.pst /h /R :4004", "case.pst --port 4004"),
    ],
)
def test_the_switches_of_pestpp_are_understood(words, meaning):
    assert cli._without_switches(["run", *words.split()]) == ["run", *meaning.split()]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("/E", "--sweep wait"),
        ("/h", "needs :PORT"),
        ("/h 4004", "needs :PORT"),
        ("/h :99999", "65535"),
        ("/h localhost:4004 --budget 9", "an agent takes no other words"),
    ],
)
def test_switches_that_cannot_be_served_get_a_clear_answer(words, message):
    result = CliRunner().invoke(cli.commands, ["case.pst", *words.split()])
    assert (result.exit_code, message in result.output) == (2, True)
