"""What a master holds all its agents to."""

from dataclasses import dataclass
from pathlib import Path

from ....pest.control import ControlFile
from ...model_run.model import Model
from ...store.fingerprint import Fingerprint
from .frames import FILE_PIECE_BYTES, Frame, Kind, packed_names
from .inventory import DIGEST_BYTES, ENVIRONMENT, packed_parts, set_up_digests


@dataclass(frozen=True, kw_only=True)
class AgentTerms:
    control: ControlFile
    model: Model
    names: bytes
    """The two frames that hold them."""
    digests: dict[str, str]
    """Of the model's parts, and then of the `set_up`."""
    set_up: frozenset[str]
    question: bytes
    """The frame that asks for those digests."""
    transfers: Path

    @classmethod
    def of(
        cls, control: ControlFile, model: Model, store: Path, fingerprint: Fingerprint
    ) -> "AgentTerms":
        frames = (
            Frame(Kind.PARAMETER_NAMES, payload=packed_names(control.parameters.names)),
            Frame(Kind.OBSERVATION_NAMES, payload=packed_names(control.observations.names)),
        )
        set_up = set_up_digests(control)
        digests = fingerprint.of_model | fingerprint.of_instructions | set_up | {ENVIRONMENT: ""}
        return cls(
            control=control,
            model=model,
            names=b"".join(frame.encoded() for frame in frames),
            digests=digests,
            set_up=frozenset(set_up),
            question=Frame(Kind.ASK_DIGESTS, payload=packed_parts(digests)).encoded(),
            transfers=store / "transfers",
        )

    @property
    def result_bytes(self) -> int:
        return 8 * (len(self.model.scale) + self.model.output_count)

    @property
    def most_payload_bytes(self) -> int:
        return max(self.result_bytes, FILE_PIECE_BYTES, DIGEST_BYTES * len(self.digests))
