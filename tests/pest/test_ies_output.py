"""The output of pestpp-ies: never model input, compared at its last fit, and reused whole."""

import os
import struct
import subprocess

import numpy as np
import pandas as pd
import pytest
from runs.launching import launch, posix_only, stored
from runs.scripted import needs_pestpp
from toy import wait_until

from pestpp_surrogate.pest.control import read_control
from pestpp_surrogate.pest.ies_files import written_by_pestpp
from pestpp_surrogate.pest.ies_runs import default_budget
from pestpp_surrogate.report.sides import load_sides
from pestpp_surrogate.runs.model_run.watchdog import kill_tree
from pestpp_surrogate.runs.store import run_store

WRITTEN = [
    *("case.3.reinflate.pcs.csv", "case.1.1e-05.lambda.0.75.scale.par.csv", "case.2..mm.info.csv"),
    *("case.1.10.lambda.1.scale.obs.jcb", "case.2.adjusted.weights.bin", "case.1.shrunk_res.cov"),
    *("case.0.obsgroupadj.summary.csv", "case.1.autoadaloc.tCC.mat", "CASE.rejected.2.obs.csv"),
    *("case.allruns.rns", "case.rnf", "case.2.enif_obs_inflate.csv", "case.prior.cov"),
    *("thread_0.count_ 1.iter_2.act_obs_names.dat", "ftx_3.model.lst", "case.r7.obs.csv"),
    "p_cov.dat",
]


def test_its_files_are_neither_copied_nor_watched_and_the_models_namesakes_are(toy):
    toy.options |= {"ies_run_realname": "r7", "ies_verbose_level": 3}
    own = ["case.1.hk.csv", "case.1.dat", "case.obs", "case.res.csv", "grid_cov.dat"]
    for name in (*WRITTEN, *own):
        toy.put(name, "1")
    assert set(toy.write().case().simulator.folder.files) & {*WRITTEN, *own} == set(own)
    assert not written_by_pestpp(read_control(toy.path))("other.1.par.csv")


def test_a_store_that_took_such_a_file_for_input_forgives_its_removal(toy):
    launch(toy, 1)
    record = run_store.stored.read_record(folder := toy.folder / "case_kldnn.store")
    record.digests |= dict.fromkeys(["case.3.reinflate.pcs.csv", "~$heads.xlsx", "rain.txt"], "old")
    run_store.stored.write_record(folder, record)
    assert stored(toy).changes == ["rain.txt"]


def write_pair(toy, name, count=4, seed=0, labels=None):
    rows = np.random.default_rng(seed).standard_normal((count, len(toy.par)))
    pd.DataFrame(rows, columns=toy.par.index).to_csv(toy.folder / f"case.{name}.par.csv")
    outputs = pd.DataFrame(rows @ toy.matrix.T, labels, toy.obs.index)
    outputs.to_csv(toy.folder / f"case.{name}.obs.csv")
    return rows


def reused_runs(toy):
    """Their number and the notes, after a check that each row has its own outputs."""
    reused = toy.case(reuse=True).reused
    values = np.array(reused.rows) * toy.par["scale"].to_numpy() + toy.par["offset"].to_numpy()
    np.testing.assert_allclose(reused.outputs, values @ toy.matrix.T, atol=1e-9)
    return len(reused.rows), " ".join(reused.notes)


@pytest.mark.parametrize(
    ("files", "record", "last"),
    [
        (["2.reinflate"], "", 1),
        (["2.reinflate", "2"], "", 2),
        (["2", "2.reinflate"], "", 1),
        (["2", "2.reinflate"], "...saved parameter change summary to case.2.pcs.csv\n", 2),
    ],
)
def test_compare_takes_the_last_fitted_ensemble(toy, files, record, last):
    ensembles = [write_pair(toy, number, seed=number) for number in range(3)]
    for age, name in enumerate(files):
        os.utime(toy.put(f"case.{name}.pcs.csv", ""), (10**9 + age,) * 2)
    toy.put("case.rec", record)
    toy.put("case.phi.actual.csv", "iteration,total_runs\n0,4\n1,40\n2,44\n")
    side = load_sides(read_control(toy.path))[-1]
    np.testing.assert_allclose(side.parameters, ensembles[last])
    assert (side.runs, "reinflated" in " ".join(side.notes)) == ((40, True), (44, False))[last - 1]


def test_lambda_tests_are_reused_once_and_those_of_an_earlier_job_are_not(toy):
    for seed, name in enumerate(["0", "1", "1.0.1.lambda.1.scale", "1.1e+03.lambda.0.75.scale"]):
        write_pair(toy, name, seed=seed)
    write_pair(toy, "1.10.lambda.1.scale", seed=1)
    assert reused_runs(toy)[0] == 16
    toy.put("case.rec", "obs ensemble saved to case.1.0.1.lambda.1.scale.obs.csv\n")
    assert reused_runs(toy)[0] == 12


@pytest.mark.parametrize("has_phi_file", [True, False])
def test_outputs_that_bear_the_labels_of_the_noise_are_paired_as_pestpp_did(toy, has_phi_file):
    write_pair(toy, "0", labels=["2", "3", "4", "5"])
    if has_phi_file:
        rows = "".join(f"0,4,{number + 2},{number},1.0\n" for number in range(4))
        toy.put(
            "case.phi.group.csv",
            f"iteration,total_runs,obs_realization,par_realization,data\n{rows}",
        )
        table = pd.read_csv(path := toy.folder / "case.0.obs.csv", index_col=0)[::-1]
        pd.concat([table, table.sum().to_frame("Total").T]).to_csv(path)
    assert reused_runs(toy)[0] == 4


def test_a_reused_output_that_is_no_number_is_named(toy):
    write_pair(toy, "0")
    table = pd.read_csv(path := toy.folder / "case.0.obs.csv", index_col=0)
    table.assign(o2=["#DIV/0!", 1, 2, 3]).to_csv(path)
    assert "count as missing, for: o2." in " ".join(toy.case(reuse=True).reused.notes)


def write_run_file(toy, name, values, statuses):
    names = [
        "".join(f"{n.upper()}\0" for n in table.index).encode() for table in (toy.par, toy.obs)
    ]
    size = 1 + 1001 * 8 + 8 * (len(toy.par) + len(toy.obs))
    data = struct.pack("<4q", len(values), size, *map(len, names)) + b"".join(names)
    for number, (row, status) in enumerate(zip(values, statuses, strict=True)):
        head = struct.pack("<b1001sd", status, f" da_cycle:-1  realization:{number}".encode(), 0)
        data += (head + row.tobytes() + (toy.matrix @ row).tobytes()).ljust(size, b"\0")
    (toy.folder / name).write_bytes(data + b"\0")
    return data


def test_all_runs_of_version_6_are_reused_once_and_in_native_values(toy):
    toy.par["scale"], toy.par["offset"] = 2.0, 0.5
    toy.write()
    values = np.random.default_rng(0).standard_normal((7, 4))
    write_run_file(toy, "case.allruns.rns", values, [1, 1, 1, 1, 1, -1, 0])
    assert reused_runs(toy)[0] == 5
    pd.DataFrame((values[:3] - 0.5) / 2, columns=toy.par.index).to_csv(
        toy.folder / "case.0.par.csv"
    )
    pd.DataFrame(values[:3] @ toy.matrix.T, columns=toy.obs.index).to_csv(
        toy.folder / "case.0.obs.csv"
    )
    assert reused_runs(toy)[0] == 5


def test_a_run_file_that_is_old_cut_short_or_damaged_stops_nothing(toy):
    write_pair(toy, "0")
    values = np.random.default_rng(9).standard_normal((3, 4))
    data = write_run_file(toy, "case.allruns.rns", values, [1] * 3)
    count, notes = reused_runs(toy)
    assert (count, "an earlier job left it" in notes) == (4, True)
    for content, new in (
        (data[:-8000], 2),
        (data + struct.pack("<bi", 1, 0), 2),
        (b"text" * 20, 0),
    ):
        (toy.folder / "case.rns").write_bytes(content)
        assert reused_runs(toy)[0] == 4 + new
    assert "case.rns is not reused" in reused_runs(toy)[1]


def test_the_options_of_version_6_are_known_and_its_ensemble_sizes_set_the_budget(toy):
    toy.options |= {"ies_use_enif": True, "ies_enif_graph": "g.jcb", "save_all_runs": True}
    toy.options |= {"ies_n_iter_reinflate": 2, "ies_reinflate_num_reals": "10,-20"}
    control = toy.write().case().control
    assert "unknown" not in " ".join(control.options.not_applying().values())
    assert default_budget(control, 30)[0] == 10 + 2 * (10 + 32) + 20 + (20 + 32)


@needs_pestpp
@pytest.mark.slow
def test_beside_the_real_program(toy):
    toy.options |= {"noptmax": 1, "ies_num_reals": 6, "ies_n_iter_reinflate": 1}
    toy.options |= {"ies_save_lambda_en": True, "ies_verbose_level": 4, "ies_save_rescov": True}
    toy.options |= {"ies_lambda_mults": "1,10", "lambda_scale_fac": "0.9", "ies_autoadaloc": True}
    before = set(toy.write().case().simulator.folder.files)
    subprocess.run(["pestpp-ies", "case.pst"], cwd=toy.folder, check=True, capture_output=True)
    assert set(toy.case().simulator.folder.files) - before == {"model.in", "model.out", "run.info"}
    assert reused_runs(toy)[0] == len(toy.launches) == 6 + (2 * 4 + 2) + 6
    assert load_sides(read_control(toy.path))[-1].runs == 16


@needs_pestpp
@posix_only
def test_the_finished_runs_of_a_killed_job_are_reused(toy):
    toy.hook = "if label == '5': time.sleep(300)"
    job = subprocess.Popen(
        ["pestpp-ies", "case.pst"], cwd=toy.write().folder, stdout=subprocess.DEVNULL
    )
    try:
        wait_until(lambda: "5" in toy.launches)
    finally:
        kill_tree(job.pid)
        job.wait()
    assert reused_runs(toy)[0] == 5
