"""The files that pestpp-ies writes, and which of them belong to its latest job.

The names are those in the source of PEST++ 5.2.23, and in the source and manual of version 6.
"""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from ..errors import InputError
from ..text import stream_lines
from .control import ControlFile
from .result_sets import ensemble_files, stale_iterations
from .tables import read_rows

_ENSEMBLE = r"\.(csv|jcb|bin)"
_NUMBER = r"\d+(\.\d+)?(e[-+]?\d+)?"
_LAMBDA_TEST = rf"(?P<iteration>\d+)\.{_NUMBER}\.lambda\.{_NUMBER}\.scale"
_ENDINGS = (
    rf"((rejected|reinflat\w*)\.)?(\d+|mean|base|prior)\.(par|obs|pcs|pdc){_ENSEMBLE}",
    rf"{_LAMBDA_TEST}(\.par|\.obs)?{_ENSEMBLE}",
    rf"(\d+\.)?(obs\+noise|weights|adjusted\.\w+){_ENSEMBLE}",
    r"(\d+\.)?(base|mean)\.(par|rei)",
    r"(phi\.\w+|pdc)\.csv",
    r"\d+\.(reinflate\.pcs|obsgroupadj\.summary|\.?mm\.info)\.csv",
    r"\d+\.(autoadaloc(\.tcc)?|enif[\w.]*|(shrunk_)?res)\.(csv|jcb|bin|cov|mat)",
    r"\d+\.prior_par_diff\.dat",
    r"prior\.(cov|jcb)",
    r"rec|log|rmr|rns|rnf|allruns\.rns",
)
_WITHOUT_CASE_NAME = (
    r"thread_\d+\.count_ ?\d+\.iter_\d+\..+\.dat",
    r"thread_\d+\.?part_map\.csv",
    r"ftx_\d+\..+|generic_ftx_\d+\.dat",
    r"(standard_normal_draws|cov_eigenvectors)\.dat",
    r"initialized_localizer\.(jcb|mat)",
    r"ensemble_not_normal\.csv|emu_cov\.mat|ctl_process\.out",
)
_OF_A_GROUP = r"_(cov|evec|sqrt_evals|proj)\.dat"


def written_by_pestpp(control: ControlFile) -> Callable[[str], object]:
    """A test of the names in the case's folder, for every control file that is there."""
    stems = {control.path.stem, *(path.stem for path in control.folder.glob("*.[pP][sS][tT]"))}
    endings = list(_ENDINGS)
    if label := re.escape(control.options.text("ies_run_realname")):
        endings.append(rf"{label}\.((par|obs)\.csv|par|rei)")
    patterns = [rf"({'|'.join(map(re.escape, stems))})\.({'|'.join(endings)})", *_WITHOUT_CASE_NAME]
    # A model may have files of these names, and only so verbose a job would write over them.
    if control.options.stated.get("ies_verbose_level", "0") not in ("0", "1", "2"):
        groups = {*control.parameters.table["pargp"], *control.observations.table["obgnme"]}
        patterns.append(f"({'|'.join(map(re.escape, groups))}){_OF_A_GROUP}")
    return re.compile("|".join(patterns), re.IGNORECASE).fullmatch


@dataclass(frozen=True)
class IesOutput:
    """pestpp-ies removes nothing, so its folder may hold the files of several jobs."""

    stem: Path

    def path(self, ending: str) -> Path:
        return self.stem.with_name(self.stem.name + ending)

    @cached_property
    def stale(self) -> list[int]:
        """Without a phi file that can be read, nothing tells them from the latest job's."""
        with suppress(InputError):
            return stale_iterations(self.stem)
        return []

    def reinflated(self) -> list[int]:
        """The iterations that hold the prior's spread around the latest mean, and are no fit."""
        return [
            number
            for number in ensemble_files(self.stem, "par")
            if self._is_reinflation(number) and number not in self.stale
        ]

    def pairs(self) -> list[tuple[Path, Path]]:
        """The parameter file and the output file of each ensemble that was run."""
        pairs = []
        for prefix in (self.stem, self.path(".rejected")):
            parameters, outputs = ensemble_files(prefix, "par"), ensemble_files(prefix, "obs")
            numbers = (n for n in parameters if n in outputs and n not in self.stale)
            pairs += [(parameters[number], outputs[number]) for number in numbers]
        outputs_first = [*self._lambda_tests(), *self._single_runs()]
        partners = (
            path.with_suffix("").with_suffix(f".par{path.suffix}") for path in outputs_first
        )
        return pairs + [
            pair for pair in zip(partners, outputs_first, strict=True) if pair[0].exists()
        ]

    def run_files(self) -> list[Path]:
        """`save_all_runs` writes the first, and a job that is killed leaves the second."""
        return list(filter(Path.is_file, map(self.path, (".allruns.rns", ".rns"))))

    def parameter_labels(self) -> dict[str, str]:
        """By the label of the outputs, which is that of `ies_obs_en` if rows pair by position."""
        with suppress(InputError, ValueError):
            header, *rows = read_rows(self.path(".phi.group.csv"))
            names = [cell.lower() for cell in header.cells]
            columns = names.index("obs_realization"), names.index("par_realization")
            whole = (row.cells for row in reversed(rows) if len(row.cells) > max(columns) + 1)
            return {cells[columns[0]].lower(): cells[columns[1]].lower() for cells in whole}
        return {}

    def _is_reinflation(self, number: int) -> bool:
        mark, of_fit = (self.path(f".{number}{kind}.pcs.csv") for kind in (".reinflate", ""))
        if self._is_recorded(mark) or self._is_recorded(of_fit):
            return self._is_recorded(mark)
        return mark.exists() and not (
            of_fit.exists() and of_fit.stat().st_mtime > mark.stat().st_mtime
        )

    def _lambda_tests(self) -> list[Path]:
        """The record names those of the latest job, unless that was a trial run."""
        pattern = re.compile(rf"(?i){re.escape(self.stem.name)}\.{_LAMBDA_TEST}\.obs{_ENSEMBLE}")
        has_record = any(re.search(r"\.scale\.|\.[1-9]\d*\.obs\.", n) for n in self._recorded)
        return [
            path
            for path in sorted(self.stem.parent.glob("*.scale.*"))
            if (found := pattern.fullmatch(path.name)) and int(found["iteration"]) not in self.stale
            if self._is_recorded(path) or not has_record
        ]

    def _single_runs(self) -> list[Path]:
        """Of noptmax 0 and -2. An earlier job's may be of the model before it was mended."""
        pattern = re.compile(rf"(?i){re.escape(self.stem.name)}\.(?!\d+\.)[^.]+\.obs\.csv")
        paths = sorted(self.stem.parent.glob("*.obs.csv"))
        return [path for path in paths if pattern.fullmatch(path.name) and self._is_recorded(path)]

    def _is_recorded(self, path: Path) -> bool:
        return path.name.lower() in self._recorded

    @cached_property
    def _recorded(self) -> set[str]:
        """The files that the record, which each job starts anew, says were saved."""
        name = re.compile(rf"sav.*[ /\\]({re.escape(self.stem.name.lower())}\.\S+)\s*$")
        with suppress(InputError):
            lines = (line.lower() for line in stream_lines(self.path(".rec")) if "sav" in line)
            return {found[1] for line in lines if (found := name.search(line))}
        return set()
