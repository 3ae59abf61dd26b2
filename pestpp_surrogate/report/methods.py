"""The paragraph on methods for a report, with the job's own numbers."""

from .. import __version__
from .checks import FAIL
from .compared import Compared
from .score_tables import number_text

_SURELY_MANY = 50
"""Adjustable parameters. The results do not record whether a job with fewer sampled exactly."""
_PAPER = "Wang and Tartakovsky (2024)"
_RANDOMIZED = (
    "each fitted to its own noise-perturbed copy of the data (randomized maximum likelihood)"
)


def methods_text(compared: Compared) -> str:
    """Empty unless a job of ours has ended with a posterior."""
    side, control = compared.ours, compared.control
    if side is None or not side.summary.get("checks"):
        return ""
    summary, parameters = side.summary, len(control.parameters.adjustable)
    runs, data = summary.get("runs", {}), int((control.observations["weight"] > 0).sum())
    reused = f", {runs['reused']:,} of them made by pestpp-ies" if runs.get("reused") else ""
    if (method := summary.get("method", "auto")) != "auto":
        how = f"by the method '{method}', as in {_PAPER}"
    elif parameters >= _SURELY_MANY:
        how = f"{_RANDOMIZED}, after {_PAPER}"
    else:
        how = (
            f"by randomized maximum likelihood, after {_PAPER}, or by sequential Monte Carlo where "
            "few enough parameters allow that"
        )
    sentences = [
        f"The model was history-matched with pestpp-surrogate {__version__}, from a PEST++ control "
        f"file with {parameters:,} adjustable parameters and {data:,} weighted observations.",
        f"A surrogate of the model was trained on the results of {side.runs:,} model runs{reused}.",
        f"On it, {len(side.parameters):,} posterior realizations were drawn, {how}.",
    ]
    if guided := summary.get("guided_data"):
        sentences.insert(
            2,
            f"For {guided:,} of the observations, it learned only the differences from a "
            "simplified or linearized form of the model.",
        )
    if len(side.outputs):
        sentences.append(
            f"Of these, {len(side.outputs):,} were run in the numerical model, with a median "
            f"objective function (phi) of {number_text(side.phi.sum(axis=1).median())} at the "
            "control file's weights."
        )
    else:
        sentences.append("None of them was run in the numerical model.")
    return " ".join([*sentences, *_on_forecasts(compared), _on_checks(summary["checks"])])


def _on_forecasts(compared: Compared) -> list[str]:
    side = compared.sides[-1]
    if side.forecasts is None:
        return []
    rows, runs = side.forecasts.rows, side.forecasts.runs or len(side.forecasts.rows)
    source = "those runs" if runs == len(side.outputs) else "the surrogate's predictions"
    has_error = bool((abs(rows[runs:] - rows[:-runs]) > 0).any())
    if len(rows) == runs and runs == len(side.outputs):
        columns = (side.forecasts.positions >= 0).nonzero()[0]
        own = rows[:, side.forecasts.positions[columns]]
        has_error = bool((abs(own - side.outputs[:, columns]) > 0).any())
    return [
        f"Forecasts are from {source}. "
        + (
            "The model's structural error, as stated or as estimated from the residuals, was added "
            "to them, so their 95% intervals cover parameter uncertainty and that error."
            if has_error
            else "No structural error was added, so their 95% intervals cover parameter "
            "uncertainty alone."
        ),
        "They do not cover errors that leave no trace in the calibration data, or uncertainty in "
        "future stresses that were not parameters.",
    ]


def _on_checks(checks: list[dict[str, object]]) -> str:
    if failed := [str(check["name"]) for check in checks if check["verdict"] == FAIL]:
        return f"The result failed these of the program's diagnostic checks: {', '.join(failed)}."
    return "The result failed none of the program's diagnostic checks."
