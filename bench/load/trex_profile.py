#!/usr/bin/env python3
"""A TRex stateless profile for the two-port set-up of docs/load-testing.md.

In the console:   start -f trex_profile.py -m 1mpps -d 60 -t --size imix
As a trial:       [SIZE=64] trex_profile.py FRAMES_PER_SECOND SECONDS
"""

import argparse
import os
import sys

from trex_stl_lib.api import (
    IP, UDP, Ether, STLClient, STLPktBuilder, STLStream, STLTXCont, STLVM,
)

NETWORKS = ["198.18", "198.19"]
# Frame sizes and their shares. A size counts the frame check sequence, which the card adds.
IMIX = {64: 7, 594: 4, 1518: 1}
FCS = 4


def stream(size, share, direction):
    here, there = NETWORKS[direction], NETWORKS[1 - direction]
    # A UDP checksum of zero means none, so it stays right as the fields change.
    headers = Ether() / IP(src=f"{here}.0.2", dst=f"{there}.1.0") / UDP(sport=1024, dport=9, chksum=0)
    if size - FCS < len(headers):
        raise ValueError(f"a frame of {size} bytes cannot hold its headers")

    fields = STLVM()
    fields.var(name="destination", min_value=f"{there}.1.0", max_value=f"{there}.255.254", size=4, op="random")
    fields.write(fv_name="destination", pkt_offset="IP.dst")
    fields.var(name="port", min_value=1024, max_value=65535, size=2, op="random")
    fields.write(fv_name="port", pkt_offset="UDP.sport")
    fields.fix_chksum()

    frame = headers / bytes(size - FCS - len(headers))
    return STLStream(packet=STLPktBuilder(pkt=frame, vm=fields), mode=STLTXCont(pps=share))


def streams(size, direction):
    shares = IMIX if size == "imix" else {int(size): 1}
    return [stream(length, share, direction) for length, share in shares.items()]


class Profile:
    def get_streams(self, direction, tunables, **_):
        parser = argparse.ArgumentParser()
        parser.add_argument("--size", default="64", help="bytes in a frame, or imix")
        return streams(parser.parse_args(tunables).size, direction)


def register():
    return Profile()


def trial(rate, seconds):
    """From port 0 to port 1 of the TRex server on this machine. Prints what pktgen.sh does."""
    client = STLClient()
    client.connect()
    try:
        client.reset(ports=[0, 1])
        client.add_streams(streams(os.environ.get("SIZE", "64"), 0), ports=[0])
        client.clear_stats()
        client.start(ports=[0], mult=f"{rate}pps", duration=seconds)
        client.wait_on_traffic(ports=[0], rx_delay_ms=2000)
        statistics = client.get_stats()
    finally:
        client.disconnect()
    sent = statistics[0]["opackets"]
    print(sent, statistics[1]["ipackets"], sent // seconds)


if __name__ == "__main__":
    if len(sys.argv) != 3 or not all(word.isdigit() and int(word) > 0 for word in sys.argv[1:]):
        sys.exit(__doc__)
    trial(*map(int, sys.argv[1:]))
