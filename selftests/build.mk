# SPDX-License-Identifier: GPL-2.0
.PHONY: selftests guest-tools bench-tools

TEST_LINK = -L$(O)/lib -lklease $(RPATH) -lmnl -pthread
# kselftest_harness.h comes from the kernel source.
HARNESS = -isystem "$$(scripts/get-kernel source)/tools/testing/selftests"

guest-tools: $(patsubst selftests/tools/%.c,$(O)/bin/%,$(wildcard selftests/tools/*.c)) \
	$(O)/bin/tiny-guest
selftests: guest-tools $(O)/bin/test-device32 $(O)/bin/test-shaker \
	$(patsubst selftests/kselftest/%.c,$(O)/bin/test-%,$(wildcard selftests/kselftest/*.c))

$(O)/bin/%: selftests/tools/%.c $(O)/lib/libklease.so
	@mkdir -p $(@D) $(O)/obj
	$(COMPILE) -MF $(O)/obj/$(@F).d -o $@ $< $(filter %.o %.a,$^) $(TEST_LINK)

$(O)/bin/tiny-guest: selftests/tools/tiny-guest.S
	@mkdir -p $(@D)
	$(CC) -m32 -nostdlib -static -Wl,-Ttext=0x7c00,--oformat=binary,--build-id=none -o $@ $<

bench-tools: $(O)/bin/bench-locks $(O)/bench/bench-etcd

$(O)/bin/bench-locks: $(call objects,selftests/bench/locks) $(O)/lib/libklease.so
	$(LINK) $(WITH_LIBKLEASE) -ldlm_lt

# It is too large for the initramfs. Debian's Go packages are all that it needs.
$(O)/bench/bench-etcd: selftests/bench/etcd.go
	GO111MODULE=off GOPATH=/usr/share/gocode go build -o $@ $<

$(O)/bin/log-load: $(LOG_CLIENT) $(call archive,common)

$(O)/bin/test-%: selftests/kselftest/%.c $(O)/lib/libklease.so
	@mkdir -p $(@D) $(O)/obj
	$(COMPILE) -MF $(O)/obj/$(@F).d $(HARNESS) -Wno-sign-compare -o $@ $< $(TEST_LINK)

$(O)/bin/test-shaker: $(wildcard selftests/kselftest/shaker/*) $(wildcard uapi/linux/*.h)
	@mkdir -p $(@D) $(O)/obj
	$(COMPILE) -MF $(O)/obj/$(@F).d $(HARNESS) -o $@ $(filter %.c,$^) -lmnl -pthread

$(O)/bin/test-device32: selftests/kselftest/device.c
	@mkdir -p $(@D) $(O)/obj
	$(COMPILE) -MF $(O)/obj/$(@F).d $(HARNESS) -Wno-sign-compare -m32 -static \
		-idirafter /usr/include/x86_64-linux-gnu -o $@ $<
