import shutil

import pandas as pd
import pytest
from toy import CURVED, Toy, frame, wait_until

from pestpp_surrogate import SurrogateError

FAILING = CURVED + "if x[0] > 1.2: sys.exit(1)"


@pytest.mark.skipif(not shutil.which("pestpp-swp"), reason="pestpp-swp is not on PATH")
@pytest.mark.parametrize("dense", [False, True])
def test_the_real_pestpp_swp_gives_the_local_posterior(tmp_path, dense):
    results = []
    for name, settings in (("local", {}), ("swept", {"sweep": "pestpp-swp case.pst"})):
        toy = Toy(tmp_path / name)
        toy.hook = FAILING
        toy.options |= {"save_dense": dense, "max_run_fail": 1}
        results.append(toy.write().run(budget=45, **settings))
        assert len(toy.launches) == 45
    assert results[0].runs == results[1].runs
    assert results[1].runs["failed"] > 0
    pd.testing.assert_frame_equal(*(frame(result.parameters) for result in results), atol=1e-4)
    assert not (toy.folder / "case.rec").exists()


def test_the_job_waits_for_the_users_sweep_and_takes_it_as_it_grows(toy):
    toy.options["noptmax"] = -1
    job = toy.write().start("case.pst", "--sweep", "wait")
    folder = toy.folder / "case_kldnn.sweep"
    wait_until((folder / "sweep_in.csv").exists)
    sets = pd.read_csv(folder / "sweep_in.csv", index_col=0)
    lines = [
        "run_id,input_run_id,failed_flag,phi,meas_phi,regul_phi," + ",".join(toy.obs.index),
        "0,stale,0,0,0,0" + ",9" * 7,
    ]
    for number, (name, row) in enumerate(sets.iterrows()):
        values = ",".join(map(str, toy.matrix @ row.to_numpy()))
        lines.append(f"{number},{name.upper()},{int(number == 4)},0,0,0,{values}")
    text = "\n".join(lines) + "\n"
    (folder / "sweep_out.csv").write_text(text[:-6])
    wait_until(lambda: len(list((toy.folder / "case_kldnn.store" / "runs").glob("*.npz"))) == 11)
    job.kill()
    job.communicate()
    job = toy.start("case.pst", "--sweep", "wait")
    wait_until(lambda: (toy.folder / "case_kldnn.log").read_text().count("Waiting") == 2)
    assert (folder / "sweep_out.csv").read_text() == text[:-6]
    (folder / "sweep_out.csv").write_text(text)
    assert "(1 failed)" in job.communicate(timeout=120)[0]
    outputs = toy.result("0.obs")
    assert len(outputs) == 11
    assert (
        abs(
            outputs.to_numpy() - toy.result("0.par").loc[outputs.index].to_numpy() @ toy.matrix.T
        ).max()
        < 1e-12
    )


def test_a_sweep_that_ends_early_is_an_error(toy):
    with pytest.raises(SurrogateError, match="12 runs missing"):
        toy.run(budget=40, sweep="python -c pass")
