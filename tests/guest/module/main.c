// SPDX-License-Identifier: MIT OR GPL-2.0
/* Plays a GPS receiver and a time-stamping network card. Load it only in the test guest. */
#include "fake_hardware.h"

static int __init start(void)
{
	int error = clock_start();

	if (error)
		return error;
	error = card_start();
	if (error)
		goto stop_clock;
	error = receiver_start();
	if (!error)
		return 0;
	card_stop();
stop_clock:
	clock_stop();
	return error;
}

static void __exit stop(void)
{
	receiver_stop();
	card_stop();
	clock_stop();
}

module_init(start);
module_exit(stop);
MODULE_DESCRIPTION("Simulated timing hardware for tockd's guest tests");
MODULE_LICENSE("Dual MIT/GPL");
