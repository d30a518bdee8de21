// SPDX-License-Identifier: MIT OR GPL-2.0
/* A receiver whose pulse is wired to a PPS device, the clock's pin, and ttyS1's carrier line. */
#include <linux/hrtimer.h>
#include <linux/pps_kernel.h>
#include <linux/serial_core.h>
#include <linux/tty_flip.h>

#include "fake_hardware.h"

/* The last stretch before an edge is spun away, to hide the timer's latency. */
#define SPIN (50 * NSEC_PER_USEC)
#define SERIAL_PORT MKDEV(TTY_MAJOR, 65)

static long epoch;
module_param(epoch, long, 0444);
MODULE_PARM_DESC(epoch, "True time minus CLOCK_MONOTONIC_RAW, in nanoseconds");

static long width = 100 * NSEC_PER_MSEC;
module_param(width, long, 0444);
MODULE_PARM_DESC(width, "How long the pulse is high, in nanoseconds");

static struct pps_device *pps;
static struct uart_port *uart;
static struct hrtimer timer;
static s64 next_edge;
static bool is_rising = true;

static int receive_text(const char *text, const struct kernel_param *parameter)
{
	struct tty_struct *tty = tty_kopen_shared(SERIAL_PORT);

	/* With nobody listening the text is lost, as on a wire. */
	if (IS_ERR_OR_NULL(tty))
		return 0;
	WRITE_ONCE(uart, ((struct uart_state *)tty->driver_data)->uart_port);
	tty_insert_flip_string(tty->port, text, strlen(text));
	tty_flip_buffer_push(tty->port);
	tty_kref_put(tty);
	return 0;
}

static const struct kernel_param_ops serial_input_ops = { .set = receive_text };
module_param_cb(serial_input, &serial_input_ops, NULL, 0200);
MODULE_PARM_DESC(serial_input, "Text written here arrives on ttyS1, and connects its carrier line");

static void give_edge(void)
{
	struct uart_port *port = READ_ONCE(uart);
	struct pps_event_time stamp;

	while (ktime_get_raw_ns() < next_edge)
		;
	pps_get_ts(&stamp);
	if (port) {
		spin_lock(&port->lock);
		uart_handle_dcd_change(port, is_rising);
		spin_unlock(&port->lock);
	}
	pps_event(pps, &stamp, is_rising ? PPS_CAPTUREASSERT : PPS_CAPTURECLEAR, NULL);
	clock_pin_edge(next_edge, is_rising);
	next_edge += is_rising ? width : NSEC_PER_SEC - width;
	is_rising = !is_rising;
}

/* In an interrupt, so that a packet in transit cannot delay an edge. */
static enum hrtimer_restart approach_edge(struct hrtimer *timer)
{
	if (next_edge - (s64)ktime_get_raw_ns() < SPIN)
		give_edge();
	/* Timers follow the slewed clock, so each wait stops well short. */
	hrtimer_set_expires(timer, ktime_get() + (next_edge - (s64)ktime_get_raw_ns()) * 3 / 4);
	return HRTIMER_RESTART;
}

int receiver_start(void)
{
	struct pps_source_info info = {
		.name = "fake_hardware",
		.mode = PPS_CAPTUREBOTH | PPS_CANWAIT | PPS_TSFMT_TSPEC,
		.owner = THIS_MODULE,
	};

	pps = pps_register_source(&info, PPS_CAPTUREASSERT);
	if (IS_ERR(pps))
		return PTR_ERR(pps);
	next_edge = roundup(ktime_get_raw_ns() + epoch, NSEC_PER_SEC) - epoch;
	hrtimer_init(&timer, CLOCK_MONOTONIC, HRTIMER_MODE_REL_HARD);
	timer.function = approach_edge;
	hrtimer_start(&timer, 0, HRTIMER_MODE_REL_HARD);
	return 0;
}

void receiver_stop(void)
{
	hrtimer_cancel(&timer);
	pps_unregister_source(pps);
}
