# SPDX-License-Identifier: GPL-2.0
.PHONY: selftests guest-tools

TEST_LINK = -L$(O)/lib -lklease $(RPATH) -lmnl -pthread
# kselftest_harness.h comes from the kernel source.
HARNESS = -isystem "$$(scripts/get-kernel source)/tools/testing/selftests"

guest-tools: $(patsubst selftests/tools/%.c,$(O)/bin/%,$(wildcard selftests/tools/*.c))
selftests: guest-tools $(addprefix $(O)/bin/,test-device test-device32 test-library test-shaker)

$(O)/bin/%: selftests/tools/%.c $(O)/lib/libklease.so
	@mkdir -p $(@D) $(O)/obj
	$(COMPILE) -MF $(O)/obj/$(@F).d -o $@ $< $(TEST_LINK)

$(O)/bin/test-%: selftests/kselftest/%.c $(O)/lib/libklease.so
	@mkdir -p $(@D) $(O)/obj
	$(COMPILE) -MF $(O)/obj/$(@F).d $(HARNESS) -Wno-sign-compare -o $@ $< $(TEST_LINK)

$(O)/bin/test-device32: selftests/kselftest/device.c
	@mkdir -p $(@D) $(O)/obj
	$(COMPILE) -MF $(O)/obj/$(@F).d $(HARNESS) -Wno-sign-compare -m32 -static -o $@ $<
