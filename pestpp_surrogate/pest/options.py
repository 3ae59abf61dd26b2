"""The `++` options and keywords of a control file: which we use, and which do not apply.

pyEMU lower-cases option values, file names included, and leaves aliases unresolved.
"""

import difflib
import math
import re
from dataclasses import dataclass, field

from ..errors import Faults, InputError
from ..text import number

USED = {
    "additional_ins_delimiters": "",
    "check_tplins": True,
    "enforce_tied_bounds": False,
    "ensemble_output_precision": 20,
    "fill_tpl_zeros": False,
    "forecasts": "",
    "forgive_unknown_args": False,
    "ies_bad_phi": float("inf"),
    "ies_bad_phi_sigma": float("inf"),
    "ies_center_on": "",
    "ies_csv_by_reals": True,
    "ies_drop_conflicts": False,
    "ies_enforce_bounds": True,
    "ies_group_draws": True,
    "ies_include_base": True,
    "ies_lambda_mults": "0.1,1,10",
    "ies_localizer": "",
    "ies_n_iter_reinflate": "0",
    "ies_no_noise": False,
    "ies_num_reals": 50,
    "ies_obs_en": "",
    "ies_par_en": "",
    "ies_pdc_sigma_distance": -1.0,
    "ies_phi_factor_file": "",
    "ies_phi_factors_by_real": False,
    "ies_reinflate_num_reals": "0",
    "ies_restart_obs_en": "",
    "ies_restart_par_en": "",
    "ies_run_realname": "",
    "ies_subset_size": -10,
    "ies_use_mda": False,
    "ies_weights_en": "",
    "lambda_scale_fac": "0.75,1,1.1",
    "max_run_fail": 1,
    "noptmax": 0,
    "obscov": "",
    "overdue_giveup_fac": 2.0,
    "overdue_giveup_minutes": float("inf"),
    "overdue_resched_fac": 1.15,
    "panther_agent_freeze_on_fail": False,
    "panther_agent_no_ping_timeout_secs": -1,
    "panther_agent_restart_on_error": False,
    "panther_poll_interval": 1.0,
    "panther_transfer_on_fail": "",
    "panther_transfer_on_finish": "",
    "par_sigma_range": 4.0,
    "parcov": "",
    "debug_parse_only": False,
    "random_seed": 358183147,
    "save_binary": False,
    "save_dense": False,
    "sweep_output_file": "sweep_out.csv",
    "sweep_parameter_file": "sweep_in.csv",
    "tie_by_group": False,
    "tpl_force_decimal": False,
    "uncertainty": True,
}
"""The options that change what we do, with their defaults, whose types are the options' types."""

_ALIASES = {
    "forecasts": "predictions",
    "debug_parse_only": "parse_only",
    "ies_include_base": "ies_add_base",
    "ies_n_iter_reinflate": "ies_n_iter_mean",
    "ies_obs_en": "ies_observation_ensemble",
    "ies_par_en": "ies_parameter_ensemble",
    "ies_reg_factor": "ies_reg_fac",
    "ies_restart_obs_en": "ies_restart_observation_ensemble",
    "ies_restart_par_en": "ies_restart_parameter_ensemble",
    "ies_weights_en": "ies_weight_en ies_weight_ensemble ies_weights_ensemble",
    "obscov": "obscov_filename observation_covariance",
    "panther_poll_interval": "yamr_poll_interval",
    "parcov": "parcov_filename parameter_covariance",
    "random_seed": "rand_seed",
    "save_binary": "ies_save_binary",
    "sweep_output_file": "sweep_output_csv_file sweep_obs_csv",
    "sweep_parameter_file": "sweep_parameter_csv_file sweep_par_csv",
}
_CANONICAL = {alias: key for key, aliases in _ALIASES.items() for alias in aliases.split()}

NOT_APPLYING = {
    "it tunes the smoother's localization, and we find our own": (
        "ies_autoadaloc* ies_loc_type ies_localization_type ies_localize_how "
        "ies_localizer_forgive_* ies_localizer_combine_common"
    ),
    "it steers the smoother's update, which we do not use": (
        "ies_accept_phi_fac ies_enforce_chglim ies_init_lam ies_initial_lambda ies_lambda_dec_fac "
        "ies_lambda_inc_fac ies_mda_* ies_multimodal_* ies_reg_factor ies_reinflate_* "
        "ies_subset_how ies_update_by_reals ies_use_approx* ies_use_empirical_prior "
        "ies_use_prior_scaling ies_upgrades_in_memory ies_use_enif ies_enif_* "
        "ies_use_prior_prec ies_use_phi_lambda_iters ies_structnoise_deweight"
    ),
    "it concerns the inner workings or extra files of pestpp-ies": (
        "ies_num_threads ies_verbose_level ies_debug_* ies_save_lambda_* ies_save_rescov "
        "ies_ordered_binary num_tpl_ins_threads debug_check_par_en_consistency save_all_runs"
    ),
    "it concerns the inner workings of the PEST++ run manager": (
        "panther_echo panther_debug_loop panther_master_* panther_persistent_workers "
        "condor_submit_file panther_ping_interval_secs panther_agent_max_failed_run_delta "
        "panther_worker_* request_partial_obs_interval preemption_poll_interval_minutes"
    ),
    "it belongs to another PEST++ program": (
        "glm_* opt_* mou_* gsa_* sqp_* da_* de_* sweep_* super_* max_n_super max_super_frz_iter "
        "n_iter_base n_iter_super svd_pack max_reg_iter lambdas iteration_summary der_forgive "
        "base_jacobian* hotstart_resfile jac_scale upgrade_* auto_norm mat_inv global_opt "
        "moea_name reg_use_achievable_target"
    ),
}
"""Reasons, each with the options it covers; `*` ends a prefix."""

_CONTROL_VARIABLES = """
    rstfle pestmode npar nobs npargp nprior nobsgp maxcompdim derzerolim ntplfle ninsfle precis
    dpoint numcom jacfile messfile obsreref rlambda1 rlamfac phiratsuf phiredlam numlam
    jacupdate lamforgive derforgive relparmax facparmax facorig iboundstick upvecbend absparmax
    phiredswh noptswitch splitswh doaui dosenreuse boundscale phiredstp nphistp nphinored
    relparstp nrelpar phistopthresh lastrun phiabandon icov icor ieig ires jcosave verboserec
    jcosaveitn reisaveitn parsaveitn parsaverun svdmode maxsing eigthresh eigwrite phimlim
    phimaccept fracphim memsave wfinit wfmin wfmax linreg regcontinue wffac wftol iregadj
    noptregadj regweightrat regsingthresh dosenresuse
"""
"""PEST's own variables. They steer derivatives, updates and stopping, and get no note."""

_MISSPELLING_LIKENESS = 0.85
"""The likeness to one of our options at which an unknown one is refused. It catches one or two
wrong letters, and lets through options that are newer than we are."""


@dataclass
class Options:
    stated: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    _values: dict[str, object] = field(default_factory=dict)
    _places: dict[str, str] = field(default_factory=dict)
    _spellings: dict[str, str] = field(default_factory=dict)
    _repeats: list[str] = field(default_factory=list)

    def add(self, spelling: str, text: str, where: str) -> None:
        spelling, text = spelling.strip().lower(), text.strip()
        key = _canonical(spelling)
        if key != "additional_ins_delimiters":
            text = re.sub(r"[\"']", "", text)
        if key in self.stated and key in USED and not self._replaces(key, spelling, text, where):
            return
        self.stated[key], self._places[key], self._spellings[key] = text, where, spelling
        if key in USED:
            self._values[key] = _converted(key, text, where)
        if self._values.get(key) is False and text.lower().startswith("t"):
            self.notes.append(
                f"{where}: {key} is '{text}', which pestpp-ies reads as false, and so do we. "
                "Write true if you mean it."
            )

    def _replaces(self, key: str, spelling: str, text: str, where: str) -> bool:
        """Whether an option that is given again takes the new value, as in pestpp-ies.

        It does for a repeat on one line, and for a `da_` twin, except that `ies_` wins on one line.
        """
        earlier, is_same_line = self._spellings[key], self._places[key] == where
        is_twin = earlier.startswith("da_") != spelling.startswith("da_")
        if not is_twin and not (is_same_line and earlier == spelling):
            self._repeats.append(f"{where}: option {key} is given twice (or by an alias).")
            return False
        replaces = not (is_twin and is_same_line and spelling.startswith("da_"))
        old, new = f"{earlier}({self.stated[key]})", f"{spelling}({text})"
        winner, loser = (new, old) if replaces else (old, new)
        self.notes.append(f"{where}: {winner} overrides {loser}, since both set one option.")
        return replaces

    def forget(self, key: str) -> None:
        del self.stated[key], self._values[key]

    def text(self, key: str) -> str:
        return str(self._values.get(key, USED[key]))

    def flag(self, key: str) -> bool:
        return bool(self._values.get(key, USED[key]))

    def number(self, key: str) -> float:
        return float(self.text(key))

    def count(self, key: str) -> int:
        return int(self.text(key))

    def items(self, key: str) -> list[str]:
        return self.text(key).replace(",", " ").split()

    def not_applying(self) -> dict[str, str]:
        """Every stated option that we do not use, with the reason."""
        return {
            key: _reason(key) or "it is unknown to pestpp-ies 5.2 and 6, and to us"
            for key in self.stated
            if key not in USED and key not in _CONTROL_VARIABLES.split()
        }

    def check(self, faults: Faults) -> None:
        """Refuses repeats, and unknown options that look like ours, unless they are forgiven."""
        if self.flag("forgive_unknown_args"):
            self.notes += [f"{repeat} The first value holds." for repeat in self._repeats]
            return
        for repeat in self._repeats:
            faults.add(f"{repeat} Keep one.")
        for key in self.not_applying():
            close = difflib.get_close_matches(key, [*USED, *_CANONICAL], 1, _MISSPELLING_LIKENESS)
            if close and not _reason(key):
                faults.add(
                    f"{self._places[key]}: unknown option {key}. Did you mean {close[0]}? "
                    "Correct it, or add forgive_unknown_args(true)."
                )


def _canonical(spelling: str) -> str:
    """The prefix `da_` stands for `ies_`, except in the options that only pestpp-da has."""
    if spelling.startswith("da_"):
        twin = _canonical("ies_" + spelling.removeprefix("da_"))
        return twin if twin in USED or _reason(twin) else spelling
    return _CANONICAL.get(spelling, spelling)


def _reason(key: str) -> str:
    for reason, patterns in NOT_APPLYING.items():
        for pattern in patterns.split():
            if key == pattern or (pattern.endswith("*") and key.startswith(pattern[:-1])):
                return reason
    return ""


def _converted(key: str, text: str, where: str) -> object:
    kind = type(USED[key])
    try:
        if kind is bool:
            # As in pestpp-ies, any other word in t or f is false, a lone `t` too.
            word = text.lower()
            return word.startswith("true") if word.startswith(("t", "f")) else bool(int(text))
        if kind is int and number(text).is_integer():
            return int(number(text))
        if kind is float and not math.isnan(number(text)):
            return number(text)
        if key in ("ies_n_iter_reinflate", "ies_reinflate_num_reals"):
            return ",".join(str(int(item)) for item in text.replace(",", " ").split())
        if kind is str:
            return text
    except ValueError:
        pass
    wanted = {
        bool: "true or false",
        int: "a whole number",
        float: "a number",
        str: "whole numbers",
    }[kind]
    raise InputError(f"{where}: option {key} is '{text}'. Make it {wanted}.")
