"""Says what a job will use and cost, and what we change of the problem, before it starts."""

from dataclasses import replace

import pandas as pd

from ..arrays import Floats
from ..case.case import Case
from ..errors import some
from ..inverse.plan import PRIOR, Step
from ..report.checks import FAIL, prior_size
from ..report.field_maps import short_name
from ..report.record import facts
from ..runs.store.run_store import RunStore
from ..stored.journal import FirstRound
from .understanding import understood_text, unread_notes

_SMALL_BUDGET = 50
"""Runs. With fewer, the checks themselves have too little to go on."""


def overview(case: Case, store: RunStore, first: FirstRound) -> str:
    control, settings, pool = case.control, case.settings, case.prior
    parameters, (budget, reason) = pool.space.parameters, case.budget()
    lines = {
        "Case": (
            f"{control.path.name}: {len(parameters.adjustable):,} adjustable parameters of "
            f"{len(parameters.names):,}; {(case.weighting.weights > 0).sum():,} weighted "
            f"observations of {len(control.observations.names):,}"
        ),
        "Prior": pool.description,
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
        described = case.method.describe()
        lines["Method"] = f"{settings.method}, seed {pool.seed}; {described}"
        lines["Guide"] = case.guide_source.description
        lines |= _plan_lines(case, first, budget)
    notes = [
        *control.notes,
        *pool.notes,
        *unread_notes(case),
        *case.noise.notes,
        *case.weighting.notes,
        *case.reused.notes,
        *(case.old_job.notes(control, pool) if case.old_job else []),
        *_noise_notes(case),
        *case.simulator.notes(),
        *([] if case.is_trial else [*_changes(case), *_warnings(case, budget)]),
        *(
            f"Option {key} does not apply: {why}."
            for key, why in control.options.not_applying().items()
        ),
    ]
    read = [] if case.is_trial else [f"\n{understood_text(case, case.weighting.weights)}\n"]
    return "\n".join([facts(lines), *read, *(facts({"Note": note}) for note in notes)]).rstrip()


def _plan_lines(case: Case, first: FirstRound, budget: int) -> dict[str, str]:
    plan = replace(first.later, steps=[Step(PRIOR, first.runs), *first.later.steps])
    lines = {"Plan": plan.describe()}
    if first.standing or case.old_job:
        count = (
            len(case.old_job.posterior)
            if case.old_job and not first.standing
            else len(first.standing)
        )
        lines["Plan"] = f"go on from the {count} realizations of the last posterior that were run"
        return lines
    if first.budget != budget:
        lines["Plan"] += f" (made for {first.budget:,} runs; what is left will be planned anew)"
    if workers := case.settings.batch or case.simulator.parallel_runs:
        lines["Batches"] = f"{plan.batches(workers):,}, one after another, on {workers:,} worker(s)"
    else:
        lines["Batches"] = f"at least {plan.batches(10**9)}; --batch N plans them to fill N workers"
    return lines


def _changes(case: Case) -> list[str]:
    """What the method makes of the prior and the weights, and how to prevent it."""
    pool, notes = case.prior, []
    space, completion = pool.space, pool.completion
    groups = space.parameters.table["pargp"].to_numpy()[space.columns]
    if completion is not None and completion.covariance is None:
        notes.append(
            "The prior ensemble is used as it is: held-out realizations support no completion."
        )
    elif completion is not None:
        sources = {
            "fields by their coordinates": [
                groups[f.columns[0]] for f in completion.fields if f.from_names
            ],
            "fields by places found from the ensemble": [
                groups[f.columns[0]] for f in completion.fields if not f.from_names
            ],
        }
        found = [f"{source} ({some(names, 4)})" for source, names in sources.items() if names]
        model = ", ".join([*found, "correlations that stand out from chance"])
        lack = "give its correlations well"
        if pool.missed > 1e-6:
            lack = f"span all its patterns, and miss {pool.missed:.1%} of the variance"
        notes.append(
            f"The prior is completed: your realizations are too few to {lack}. The rest is filled "
            f"in from {model}. Means "
            "and sds are evened out within a group where they differ only by chance. In a test, "
            f"its 95% intervals held {completion.coverage:.0%} of realizations that it had not "
            "seen. Your own realizations are unchanged; complete_prior = false turns this off."
        )
    if shaped := list(dict.fromkeys(groups[m.columns[0]] for m in space.latent.marginals)):
        notes.append(
            "These groups are not Gaussian, and keep their histogram by a normal-score transform: "
            f"{some(shaped)}. transform_prior = false turns this off."
        )
    notes += weight_notes(case, case.weighting.weights)
    if case.settings.surrogate != "auto" and not case.method.adapts:
        notes.append(
            "The setting surrogate acts only on the saved surrogate, unless the method is auto."
        )
    return notes


def _noise_notes(case: Case) -> list[str]:
    if case.is_trial or case.noise.sample is None or not (blocks := case.noise_correlation):
        return []
    return [
        f"The noise of ies_obs_en is correlated in {sum(len(columns) for columns, _ in blocks):,} "
        "observations, and the fit allows for that. Give independent noise if you do not mean it."
    ]


def weight_notes(case: Case, weights: Floats) -> list[str]:
    sizes = case.error_sizes(weights)
    if not (abs(sizes.sd * weights - 1) > 0.01).any():
        return []
    by_kind = pd.Series(sizes.sd).groupby(case.understood["kind"].to_numpy()).median().dropna()
    used = some(f"{short_name(str(kind))} {sd:.3g}" for kind, sd in by_kind.items())
    return [
        "The stated noise sets the size of the weights, for observations of its own kind: data are "
        f"fitted no closer than their noise, and a lower weight counts as more noise. The "
        f"median sd in use is: {used}. Phi keeps your "
        "weights; weights_as_stated = true fits those."
    ]


def _warnings(case: Case, budget: int) -> list[str]:
    pool, warnings = case.prior, []
    runs, enough = (
        budget + len(case.reused.labels) + (len(case.old_job.labels) if case.old_job else 0),
        min(_SMALL_BUDGET, 3 * pool.space.latent.terms + 15),
    )
    if runs < enough:
        warnings.append(
            f"A budget of {runs} runs is too small to trust for this problem. Give --budget "
            f"{enough} or more, or add earlier pestpp-ies runs with --reuse."
        )
    check = prior_size(pool.still_missed, case.may_complete)
    if check.verdict == FAIL:
        warnings.append(
            f"A prior of {pool.supplied} realizations is too small to trust: it misses about "
            f"{check.value:.0%} of the prior's variance. {check.remedy}"
        )
    return warnings
