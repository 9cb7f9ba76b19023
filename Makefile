# SPDX-License-Identifier: GPL-2.0
#
#   make [KDIR=...]      build the modules, libklease and klease, in build/
#   make install         [KDIR=...] [DESTDIR=...] [PREFIX=...]
#   make deb             Debian packages, in build/deb
#   make rpm             RPM packages, in build/rpm
#   make demo            a failover among three virtual machines
#   make check           the tests that need no virtual machine
#   make test            those, KUnit, kselftest and the demo; TESTS='pattern ...' picks any suites
#                        with TIER=ci, the suites of .ci/run
#                        with KERNEL_TREE=DIR, kselftest on the kernel that has been built there
#   make test-all        every suite on every kernel
#   make lint            the linters and type checkers
#   make verify          model checking, simulation, proofs and fuzzing, in full
#   make soak            [MINUTES=60] [SEED=1] of random faults on a shared disk, and then on DRBD
#   make bench           klease beside its peers; PARTS='name ...' picks some
#   make mutants         show that the tests notice a broken safety check
#   make mutate          flip and drop each condition of the pure code; FILES='link.c ...' picks some

VERSION := 0.4.0
PREFIX ?= /usr/local
LIBDIR ?= $(PREFIX)/lib
O := build

# The running kernel if its headers are there, else the newest that are.
KDIR ?= $(firstword $(wildcard /lib/modules/$(shell uname -r)/build) \
	$(shell ls -dvr /lib/modules/*/build 2>/dev/null))
KRELEASE = $(shell cut -s -d '"' -f 2 $(KDIR)/include/generated/utsrelease.h 2>/dev/null)
KOUT = $(O)/modules/$(KRELEASE)

CFLAGS ?= -O2 -g
WARNINGS := -Wall -Wextra -Wno-unused-parameter
COMPILE = $(CC) -std=gnu11 -D_GNU_SOURCE -Iuapi -Iuserspace/lib $(WARNINGS) $(CPPFLAGS) $(CFLAGS) -MMD
JOBS := -j$(shell nproc)

.PHONY: all modules userspace install install-modules install-userspace deb rpm demo check test \
	test-all lint mutants mutate verify soak bench clean
.DELETE_ON_ERROR:

all: modules userspace

modules:
	+scripts/build-modules '$(KDIR)' '$(KOUT)' modules

include userspace/build.mk
include selftests/build.mk

install: install-modules install-userspace

install-modules: modules
	install -D -m 644 -t '$(DESTDIR)/lib/modules/$(KRELEASE)/extra' \
		$(KOUT)/kmod/klease.ko $$(find $(KOUT)/kmod/fence -name '*.ko')
	install -D -m 644 -t '$(DESTDIR)$(PREFIX)/share/klease/$(KRELEASE)' $(KOUT)/Module.symvers
	[ -n '$(DESTDIR)' ] || depmod '$(KRELEASE)'

deb:
	@scripts/install-deps deb
	@scripts/build-deb $(VERSION) $(O)/deb

rpm:
	@scripts/build-rpm $(O)/rpm

demo:
	@scripts/install-deps demo
	@$(MAKE) -s $(JOBS) userspace guest-tools
	@python3 -B selftests/cluster/demo.py

check:
	@scripts/install-deps check
	@$(MAKE) -s $(JOBS) userspace
	@python3 -B selftests/run.py --tier check

# $(call run_suites,PACKAGES,OPTIONS)
define run_suites
	@scripts/install-deps $(1)
	+@$(MAKE) -s $(JOBS) userspace selftests
	@set -f; python3 -B selftests/run.py $(2) $(TESTS)
endef

export KERNEL_TREE

TIER := test

test:
	$(call run_suites,$(if $(TESTS),all,$(TIER)),--tier $(TIER))

test-all:
	$(call run_suites,all,--tier all --resume all)

mutants:
	@scripts/install-deps ci
	@$(MAKE) -s $(JOBS) userspace selftests
	@python3 -B selftests/mutants.py $(TESTS)

mutate:
	@scripts/install-deps ci
	@set -f; PYTHONPATH=selftests python3 -B selftests/model/mutate.py $(FILES)

verify:
	@scripts/install-deps ci
	@$(MAKE) -s $(JOBS) userspace selftests
	@KLEASE_VERIFY=1 python3 -B selftests/run.py --resume verify $(or $(TESTS),'model/*' debug/shaker)

MINUTES ?= 60
SEED ?= 1

soak:
	@scripts/install-deps ci
	@$(MAKE) -s $(JOBS) userspace guest-tools
	@PYTHONPATH=selftests python3 -B selftests/cluster/soak.py --minutes $(MINUTES) --seed $(SEED)
	@PYTHONPATH=selftests SOAK_MINUTES=$(MINUTES) SOAK_SEED=$(SEED) \
		python3 -B selftests/cluster/long_drbd_recipe.py

bench:
	@scripts/install-deps bench
	@$(MAKE) -s $(JOBS) userspace guest-tools bench-tools
	@PYTHONPATH=selftests python3 -B -m bench $(PARTS)

lint:
	@scripts/install-deps lint
	@scripts/lint

clean:
	rm -rf $(O)

# A header that has moved since the last build is no error.
%.h: ;
-include $(shell find $(O)/obj -name '*.d' 2>/dev/null)
