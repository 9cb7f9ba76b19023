# SPDX-License-Identifier: GPL-2.0
"""A kernel that was booted without something that klease can use."""

import ktap
from vm.guest import Guest
from vm.image import LOAD_ALL, Image


def test_without_ipv6_and_without_high_resolution_timers() -> None:
    with Guest("options", Image("newest"), options="ipv6.disable=1 highres=off") as guest:
        def configure(address: str) -> None:
            guest.run("printf '[cluster]\\nname=c\\nkey-file=key\\nmax-ttl=1s\\n[nodes]\\n"
                      f"options={address}\\n' >/etc/klease/klease.conf")

        def refused(command: str) -> None:
            status, text = guest.attempt(command)
            assert 0 < status < 128 and "IPv6 is disabled" in text, (status, text, guest.splats())

        guest.run(f"{LOAD_ALL} && (umask 77; klease keygen >/etc/klease/key)", limit=600)
        configure("2001:db8::1")
        refused("klease up")
        refused("klease fence ip x 2001:db8::100/64 --dev lo")
        configure("127.0.0.1")
        guest.run("klease up --wait && klease fence mark x 1 && klease acquire x && "
                  "klease fence ip x 192.0.2.100/24 --dev lo && klease fence remove x")
        configure("2001:db8::1")
        refused("klease reload")

        status, text = guest.attempt("klease run y -- sh -c "
                                     "'crowd 100 | { read line; klease down; sleep 60; }'")
        assert status == 75, text
        guest.run("pidwait crowd; ! pgrep -r S crowd")
        assert not guest.splats()


ktap.main(globals())
