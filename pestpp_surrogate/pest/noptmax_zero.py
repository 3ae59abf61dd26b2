"""Lets the single run of noptmax 0 go ahead without the files that only an ensemble needs.

pestpp-ies reads none of them for that run, so users try a set-up before they have drawn them, or
while those of an earlier set-up are still there.
"""

from collections.abc import Callable

import numpy as np

from ..errors import InputError
from .control import ControlFile
from .draws import PestStream
from .noise import load_noise
from .prior import load_prior
from .reuse import load_reused
from .weighting import load_weighting


def forget_unusable_inputs(control: ControlFile) -> None:
    """Drops the options whose files are missing or faulty, each with a note."""

    def restart() -> object:
        return load_reused(control, load_prior(control, PestStream(0)), reuse=False)

    _try(control, ["ies_par_en", "ies_num_reals"], lambda: load_prior(control, PestStream(0)))
    _try(control, ["ies_restart_obs_en", "ies_restart_par_en"], restart)
    _try(control, ["ies_obs_en", "obscov"], lambda: load_noise(control, PestStream(0), 0, None))
    _try(
        control,
        ["ies_weights_en", "ies_drop_conflicts"],
        lambda: load_weighting(control, control.observations["weight"]),
    )


def _try(control: ControlFile, keys: list[str], load: Callable[[], object]) -> None:
    stated = [key for key in keys if key in control.options.stated]
    if not stated:
        return
    try:
        with np.errstate(all="ignore"):
            load()
    except InputError as error:
        for key in stated:
            control.options.forget(key)
        control.notes.append(
            f"The single run of noptmax 0 does without {' and '.join(stated)}, but any other job "
            f"would stop at this: {error.faults[0]}"
        )
    except (ValueError, IndexError):
        # Faulty tables can make the arithmetic fail; their own faults are reported.
        return
