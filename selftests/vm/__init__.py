# SPDX-License-Identifier: GPL-2.0
"""QEMU guests that run this checkout's modules and programs."""
