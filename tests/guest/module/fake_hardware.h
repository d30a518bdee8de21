/* SPDX-License-Identifier: MIT OR GPL-2.0 */
/* Every instant passed between the parts is in nanoseconds of CLOCK_MONOTONIC_RAW. */
#pragma once

#include <linux/module.h>
#include <linux/version.h>

int clock_start(void);
void clock_stop(void);
int clock_index(void);
s64 clock_at(s64 raw);
void clock_pin_edge(s64 raw, bool is_rising);

int card_start(void);
void card_stop(void);

int receiver_start(void);
void receiver_stop(void);
