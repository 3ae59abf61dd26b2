"""PANTHER's messages, and a master's side of the talk, under any bytes at all."""

import struct
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyemu.utils.os_utils import NetPack
from toy import Toy

from pestpp_surrogate.runs.launchers.panther.frames import Frame, FrameReader, Kind, ProtocolError
from pestpp_surrogate.runs.launchers.panther.peer import Peer
from pestpp_surrogate.runs.launchers.panther.terms import AgentTerms
from pestpp_surrogate.runs.protocol import Request

MOST = 200
ids = st.integers(-(2**63), 2**63 - 1)
plain_text = st.text(st.characters(min_codepoint=32, max_codepoint=126), max_size=40)
frames = st.builds(Frame, st.integers(0, 30), ids, ids, plain_text, st.binary(max_size=MOST))


def read_all(data, step):
    reader, found = FrameReader(MOST), []
    for start in range(0, len(data), step):
        reader.feed(data[start : start + step])
        while frame := reader.take():
            found.append(frame)
    return found


@given(st.lists(frames, max_size=4), st.integers(1, 3000))
def test_frames_come_back_however_the_bytes_are_cut(sent, step):
    assert read_all(b"".join(frame.encoded() for frame in sent), step) == sent


@given(frames, st.lists(st.tuples(st.integers(0, 60), st.integers(0, 255))), st.integers(0, 1300))
def test_damaged_or_cut_bytes_give_safe_frames_or_a_protocol_error(frame, changes, length):
    data = bytearray(frame.encoded() * 2)
    for place, value in changes:
        data[place] = value
    with suppress(ProtocolError):
        for found in read_all(bytes(data[:length]), 97):
            assert len(found.payload) <= MOST
            assert found.text.isascii() and found.text.isprintable()


@pytest.mark.parametrize("length", [2**62, 1029 + MOST + 1, -1, 69])
def test_a_wrong_length_is_refused_before_its_payload_comes(length):
    with pytest.raises(ProtocolError):
        read_all(bytes([1, 3, 5, 7, 9]) + struct.pack("<q", length), 99)


def test_the_bytes_are_those_of_pyemu():
    class Wire:
        def sendall(self, data):
            self.data = bytes(data)

    NetPack().send(wire := Wire(), 11, 3, 4, "text", np.array([1.5]))
    assert wire.data == Frame(11, 3, 4, "text", struct.pack("<d", 1.5) + b"\0").encoded()


@pytest.fixture(scope="module")
def terms(tmp_path_factory):
    toy = Toy(tmp_path_factory.mktemp("frames") / "case")
    toy.options["panther_transfer_on_finish"] = "out/heads.hds"
    simulator = toy.write().case().simulator
    fingerprint = simulator.open_store().fingerprint
    return AgentTerms.of(
        simulator.control, simulator.model, toy.folder.parent / "store", fingerprint
    )


def busy_peer(terms, reports):
    peer = Peer(terms, "127.0.0.1", lambda _: None, lambda *ended: reports.append(ended))
    peer.receive(Frame(Kind.FOLDER).encoded() + Frame(Kind.BENCHMARK).encoded())
    peer.start(Request("base", 0, 1, np.zeros(4)))
    return peer


payloads = st.one_of(st.binary(max_size=20), st.binary(min_size=88, max_size=110))
messages = st.builds(
    Frame,
    st.one_of(st.integers(0, 25), st.sampled_from(Kind)),
    ids,
    st.integers(0, 1),
    st.text(),
    payloads,
)


@given(st.lists(messages, max_size=8))
@pytest.mark.slow
def test_no_order_of_messages_breaks_the_master_or_reports_a_run_twice(terms, sent):
    reports = []
    with suppress(ProtocolError):
        busy_peer(terms, reports).receive(b"".join(frame.encoded() for frame in sent))
    assert len(reports) <= 1
    assert all(outcome.failure or len(outcome.outputs) == 7 for _, outcome in reports)


def test_only_files_that_the_control_file_asks_for_are_kept_under_our_own_names(terms):
    peer = busy_peer(terms, [])
    for name in ("../other.txt", "OUT/heads.hds", "out/heads.hds/../../other.txt"):
        for kind in (Kind.FILE_START, Kind.FILE_PIECE, Kind.FILE_PIECE, Kind.FILE_END):
            peer.receive(Frame(kind, 0, 1, f"agent_filename:{name} x", name.encode()).encoded())
    (kept,) = [path for path in terms.transfers.parent.rglob("*") if path.is_file()]
    assert kept == terms.transfers / "0-base-1" / "out-heads.hds"
    assert kept.read_bytes() == b"OUT/heads.hds" * 2
