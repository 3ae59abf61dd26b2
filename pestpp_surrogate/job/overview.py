"""Says what a job will use and cost, before it starts."""

from ..report.checks import FAIL, prior_size, share_missed
from ..report.record import facts
from ..runs.store import RunStore
from ..surrogate.emulator import FOLDS, NETWORK_INPUTS, NETWORK_WIDTH
from .case import Case
from .journal import Round
from .planning import whole_plan

_SMALL_BUDGET = 50


def overview(case: Case, store: RunStore, first: Round) -> str:
    control, settings, prior = case.control, case.settings, case.prior
    budget, reason = case.budget()
    lines = {
        "Case": (
            f"{control.path.name}: {len(control.parameters.adjustable):,} adjustable parameters of "
            f"{len(control.parameters.names):,}; {(case.weighting.weights > 0).sum():,} weighted "
            f"observations of {len(control.observations.names):,}"
        ),
        "Prior": prior.description,
        "Noise": case.noise.description,
        "Budget": f"{budget:,} model runs ({reason})",
        **case.simulator.facts(),
    }
    if store.is_usable(settings.model_changed):
        lines["Stored"] = (
            f"{store.launches():,} runs of the budget are in {store.folder.name} already"
        )
    if case.reused.labels:
        lines["Reused"] = f"{len(case.reused.labels):,} runs of pestpp-ies, outside the budget"
    if not case.is_trial:
        lines["Method"] = f"{settings.method}, seed {prior.seed}"
        if settings.method == "auto":
            inputs = min(prior.space.expansion.terms, NETWORK_INPUTS)
            lines["Method"] += (
                f"; {FOLDS} networks of {inputs} inputs and 2 x {NETWORK_WIDTH} units, beside a "
                "kernel path with a unit per run"
            )
        lines["Plan"] = whole_plan(first).describe()
        if first.budget != budget:
            lines["Plan"] += f" (made for {first.budget:,} runs; what is left will be planned anew)"
    notes = [
        *control.notes,
        *prior.notes,
        *case.noise.notes,
        *case.weighting.notes,
        *case.reused.notes,
        *case.simulator.notes(),
        *_warnings(case, budget),
    ]
    notes += [
        f"Option {key} does not apply: {why}."
        for key, why in control.options.not_applying().items()
    ]
    return "\n".join([facts(lines), *(facts({"Note": note}) for note in notes)])


def _warnings(case: Case, budget: int) -> list[str]:
    if case.is_trial:
        return []
    warnings = []
    runs, enough = (
        budget + len(case.reused.labels),
        min(_SMALL_BUDGET, 3 * case.prior.space.expansion.terms + 15),
    )
    if runs < enough:
        warnings.append(
            f"A budget of {runs} runs is too small to trust for this problem. Give --budget "
            f"{enough} or more, or add earlier pestpp-ies runs with --reuse."
        )
    check = prior_size(share_missed(case.prior))
    if check.verdict == FAIL:
        warnings.append(
            f"A prior of {case.prior.supplied} realizations is too small to trust: it misses about "
            f"{check.value:.0%} of the prior's variance. {check.remedy}"
        )
    return warnings
