# SPDX-License-Identifier: GPL-2.0
"""A machine on the switch that keeps asking who has an address, and reaches every guest."""

import ipaddress
import itertools
import struct
import threading
import time

from .cluster import Cluster

MAC = bytes.fromhex("0200000000fe")
IPV4 = ipaddress.ip_address("192.0.2.254").packed
IPV6 = ipaddress.ip_address("fe80::fe").packed
ARP, IP6 = b"\x08\x06", b"\x86\xdd"
INTERVAL = 0.02


def arp_request(target: bytes) -> bytes:
    return (b"\xff" * 6 + MAC + ARP + struct.pack("!HHBBH", 1, 0x800, 6, 4, 1)
            + MAC + IPV4 + bytes(6) + target)


def solicitation(target: bytes) -> bytes:
    group = ipaddress.ip_address("ff02::1:ff00:0").packed[:13] + target[13:]
    body = bytes(4) + target + b"\1\1" + MAC
    summed = IPV6 + group + struct.pack("!IIBB", 4 + len(body), 58, 135, 0) + body
    checksum = 0xffff - (sum(struct.unpack(f"!{len(summed) // 2}H", summed)) - 1) % 0xffff - 1
    return (b"\x33\x33" + group[12:] + MAC + IP6 + struct.pack("!IHBB", 6 << 28, 32, 58, 255)
            + IPV6 + group + struct.pack("!BBH", 135, 0, checksum) + body)


class Neighbour:
    def __init__(self, cluster: Cluster, *addresses: str) -> None:
        self._cluster, self._done = cluster, False
        self._targets = {ipaddress.ip_address(text).packed: text for text in addresses}
        # For each address, when which guest claimed it, asked or not.
        self.claims: dict[str, list[tuple[float, str]]] = {text: [] for text in addresses}

    def __enter__(self) -> "Neighbour":
        self._cluster.switch.tap = self._listen
        threading.Thread(target=self._ask, daemon=True).start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._cluster.switch.tap = None
        self._done = True

    def _ask(self) -> None:
        frames = [(arp_request if len(target) == 4 else solicitation)(target)
                  for target in self._targets]
        while not self._done:
            for name, frame in itertools.product(self._cluster.names, frames):
                self._cluster.switch.inject(name, frame)
            time.sleep(INTERVAL)

    def _listen(self, source: str, frame: bytes) -> None:
        claimed = b""
        if frame[12:14] == ARP:
            claimed = frame[28:32]
        elif frame[12:14] == IP6 and frame[20] == 58 and frame[54] == 136:
            claimed = frame[62:78]
        if claimed in self._targets:
            self.claims[self._targets[claimed]].append((time.monotonic(), source))

    def turns(self, address: str) -> list[tuple[str, int]]:
        """Who claimed it, and how many times in a row."""
        return [(name, len(list(run))) for name, run
                in itertools.groupby(name for _, name in list(self.claims[address]))]

    def hears(self, name: str, times: int = 10) -> bool:
        return all(sum(count for who, count in self.turns(address) if who == name) >= times
                   for address in self.claims)
