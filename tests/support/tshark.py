"""Wireshark's dissectors as an independent implementation."""

import re
import subprocess
import tempfile
from dataclasses import dataclass

import dpkt

from tests.support.needs import program


@dataclass
class Dissected:
    text: str

    @property
    def is_sound(self):
        return "[Checksum Status: Good]" in self.text and not re.search(r"Malformed|Info \((Warn|Error)", self.text)

    @property
    def is_data(self):
        return "Synchrophasor Protocol, Data Frame" in self.text

    @property
    def is_good(self):
        return self.is_data and "Data error: Good measurement data" in self.text

    def numbers(self, pattern):
        return [float(each) for each in re.findall(pattern, self.text)]

    @property
    def magnitudes(self):
        return self.numbers(r'Phasor #\d+: ".*", +(\S+?)[VA] ')

    @property
    def angles_deg(self):
        return self.numbers(r"Phasor #\d+: .*∠ *(\S+?)°")

    @property
    def frequencies_hz(self):
        return self.numbers(r"(?i)actual frequency(?: value)?: ([-\d.]+|-?nan)")


def write_capture(file, frames):
    writer = dpkt.pcap.Writer(file, snaplen=65535)
    for index, frame in enumerate(frames):
        writer.writepkt(frame, ts=1_800_000_000 + index / 4800)
    file.flush()


def in_ethernet(segment, protocol):
    packet = dpkt.ip.IP(src=bytes([127, 0, 0, 1]), dst=bytes([127, 0, 0, 1]), p=protocol, data=segment)
    return bytes(dpkt.ethernet.Ethernet(data=packet))


def tshark(frames, *options):
    with tempfile.NamedTemporaryFile(suffix=".pcap") as file:
        write_capture(file, frames)
        return subprocess.run(
            [program("tshark"), "-n", "-r", file.name, *options], capture_output=True, text=True, check=True
        ).stdout


def dissect(stream):
    """The frames in the bytes that a PMU sent over TCP. tshark finds their borders itself."""
    segments = [
        in_ethernet(dpkt.tcp.TCP(sport=4712, dport=50000, seq=1 + at, flags=0x10, data=stream[at : at + 1400]), 6)
        for at in range(0, len(stream), 1400)
    ]
    text = tshark(segments, "-O", "synphasor")
    return [Dissected(each) for each in re.findall(r"^IEEE C37\.118.*\n(?: .*\n)+", text, re.MULTILINE)]
