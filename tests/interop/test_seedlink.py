"""Other people's SeedLink clients read the right samples from `aftermatch replay`.

AFTERMATCH names the binary. See docs/seedlink.md for the commands.
"""

import os
import re
import subprocess
import tempfile
import unittest
from pathlib import Path

import numpy as np
from obspy import Stream, Trace, UTCDateTime
from obspy.clients.seedlink.basic_client import Client
from obspy.clients.seedlink.easyseedlink import EasySeedLinkClient
from pymseed import sourceid2nslc
from seedlink_client import Protocol, SeedLink

HOST = "127.0.0.1"
START = UTCDateTime("2024-01-01T00:00:00.123456Z")
TIMEOUT_S = 60


def write_waveforms(folder):
    """Two minutes of noise, in records of several sizes and encodings."""
    random = np.random.default_rng(1)
    written = Stream()
    for name, record_bytes, dtype in [
        ("XX.AAA..HHZ", 512, np.int32),
        ("XX.AAA..HHN", 4096, np.int32),
        ("XX.BBB.00.HHZ", 256, np.int32),
        ("XX.BBB.10.HHZ", 4096, np.float32),
    ]:
        samples = random.normal(0, 3000, 12_000).astype(dtype)
        trace = Trace(samples, {"starttime": START, "sampling_rate": 100.0})
        trace.id = name
        trace.write(str(folder / f"{name}.mseed"), "MSEED", reclen=record_bytes)
        written += trace
    return written


def as_trace(packet):
    record = packet.record()
    record.unpack_data()
    start = UTCDateTime(ns=record.starttime)
    trace = Trace(record.np_datasamples.copy())
    trace.stats.update({"starttime": start, "sampling_rate": record.samprate})
    trace.id = ".".join(sourceid2nslc(record.sourceid))
    return trace


def sample_count(stream):
    return sum(len(trace) for trace in stream)


class Enough(Exception):
    """Ends a client's endless loop."""


class Replay(unittest.TestCase):
    """Each test gets a server of its own, and is its first client."""

    def waveforms(self):
        folder = Path(self.enterContext(tempfile.TemporaryDirectory()))
        return folder, write_waveforms(folder)

    def setUp(self):
        self.folder, self.written = self.waveforms()
        self.command = [os.environ["AFTERMATCH"], "replay", self.folder]
        self.command += ["--listen", f"{HOST}:0"]
        self.server = subprocess.Popen(
            [*self.command, "--speed", "1000"], stderr=subprocess.PIPE, text=True
        )
        self.enterContext(self.server)
        self.addCleanup(self.server.terminate)
        for line in self.server.stderr:
            if found := re.search(r"listening on .*:(\d+)", line):
                self.port = int(found[1])
                return
        self.fail("the server did not start")

    def assert_same(self, received, expected):
        self.assertEqual(sample_count(received), sample_count(expected))
        received, expected = (s.copy().merge(-1).sort() for s in (received, expected))
        self.assertEqual([t.id for t in received], [t.id for t in expected])
        for ours, theirs in zip(received, expected, strict=True):
            self.assertEqual(ours.stats.starttime, theirs.stats.starttime)
            self.assertEqual(ours.stats.sampling_rate, theirs.stats.sampling_rate)
            np.testing.assert_array_equal(ours.data, theirs.data)

    def stations(self):
        return sorted({(t.stats.network, t.stats.station) for t in self.written})

    def test_obspy_streams_every_sample(self):
        received = Stream()

        def on_data(trace):
            received.append(trace)
            if sample_count(received) >= sample_count(self.written):
                raise Enough

        client = EasySeedLinkClient(f"{HOST}:{self.port}", autoconnect=False)
        client.conn.timeout = TIMEOUT_S
        client.on_data = on_data
        client.connect()
        self.addCleanup(client.close)
        for network, station in self.stations():
            client.select_stream(network, station, "???")
        self.assertRaises(Enough, client.run)
        self.assert_same(received, self.written)

    def test_obspy_lists_the_channels_and_fetches_a_window(self):
        client = Client(HOST, self.port, timeout=TIMEOUT_S)
        listed = [".".join(codes) for codes in client.get_info(level="channel")]
        self.assertEqual(listed, sorted({trace.id for trace in self.written}))
        start = UTCDateTime(int(self.written[0].stats.starttime.timestamp) + 30)
        received = client.get_waveforms("*", "*", "*", "??Z", start, start + 45)
        expected = self.written.select(channel="??Z").slice(start, start + 45)
        self.assert_same(received, expected)

    def read_with_seedlink_client(self, **options):
        """Reads half the samples, reconnects, and resumes by sequence number."""
        received, total = Stream(), sample_count(self.written)
        client = SeedLink(HOST, self.port, idle_timeout=TIMEOUT_S, **options)
        for network, station in self.stations():
            client.add_stream(f"{network}_{station}", "*_?_H_?")
        for wanted in (total // 2, total):
            with client:
                for packet in client.collect(reconnect=False):
                    received.append(as_trace(packet))
                    if sample_count(received) >= wanted:
                        break
        self.assert_same(received, self.written)

    def test_seedlink_client_resumes_on_v4(self):
        self.read_with_seedlink_client(protocol=Protocol.V4)

    def test_seedlink_client_resumes_on_v3(self):
        self.read_with_seedlink_client(protocol=Protocol.V3)

    def test_seedlink_client_resumes_on_v3_in_batch_mode(self):
        self.read_with_seedlink_client(protocol=Protocol.V3, batch=True)

    def test_a_speed_that_is_not_positive_is_a_usage_error(self):
        for speed in ("0", "-1", "nan"):
            command = [*self.command, "--speed", speed]
            done = subprocess.run(
                command, capture_output=True, timeout=TIMEOUT_S, check=False
            )
            self.assertEqual(done.returncode, 2)
            self.assertIn(b"above 0", done.stderr)

    def test_a_signal_stops_it_cleanly(self):
        self.server.terminate()
        self.assertEqual(self.server.wait(TIMEOUT_S), 0)


if __name__ == "__main__":
    unittest.main()
