// SPDX-License-Identifier: MIT OR GPL-2.0
/* A receiver whose pulse is wired to a PPS device, the clock's pin, and ttyS1's carrier line. */
#include <linux/kthread.h>
#include <linux/pps_kernel.h>
#include <linux/serial_core.h>
#include <linux/tty_flip.h>

#include "fake_hardware.h"

#define WIDTH (100 * NSEC_PER_MSEC)
/* The last stretch before an edge is spun away, so that waking up does not delay it. */
#define SPIN (150 * NSEC_PER_USEC)
#define SERIAL_PORT MKDEV(TTY_MAJOR, 65)

static long epoch;
module_param(epoch, long, 0444);
MODULE_PARM_DESC(epoch, "True time minus CLOCK_MONOTONIC_RAW, in nanoseconds");

static struct pps_device *pps;
static struct task_struct *pulser;

/* Nothing unless some program has the port open. */
static struct tty_struct *open_port(void)
{
	struct tty_struct *tty = tty_kopen_shared(SERIAL_PORT);

	return IS_ERR(tty) ? NULL : tty;
}

static int receive_text(const char *text, const struct kernel_param *parameter)
{
	struct tty_struct *tty = open_port();

	if (tty) {
		tty_insert_flip_string(tty->port, text, strlen(text));
		tty_flip_buffer_push(tty->port);
	}
	tty_kref_put(tty);
	return 0;
}

static const struct kernel_param_ops serial_input_ops = { .set = receive_text };
module_param_cb(serial_input, &serial_input_ops, NULL, 0200);
MODULE_PARM_DESC(serial_input, "Text written here arrives on ttyS1");

static void give_edge(s64 raw, bool is_rising)
{
	struct tty_struct *tty = open_port();
	struct uart_state *serial = tty ? tty->driver_data : NULL;
	struct pps_event_time stamp;

	local_irq_disable();
	while (ktime_get_raw_ns() < raw)
		;
	pps_get_ts(&stamp);
	if (serial) {
		spin_lock(&serial->uart_port->lock);
		uart_handle_dcd_change(serial->uart_port, is_rising);
		spin_unlock(&serial->uart_port->lock);
	}
	pps_event(pps, &stamp, is_rising ? PPS_CAPTUREASSERT : PPS_CAPTURECLEAR, NULL);
	clock_pin_edge(raw);
	local_irq_enable();
	tty_kref_put(tty);
}

static int pulse(void *unused)
{
	s64 edge = roundup(ktime_get_raw_ns() + epoch, NSEC_PER_SEC) - epoch;
	bool is_rising = true;

	sched_set_fifo(current);
	while (!kthread_should_stop()) {
		s64 left = edge - ktime_get_raw_ns();

		if (left > SPIN) {
			/* Timers follow the slewed clock, so the edge is approached in stages. */
			ktime_t nap = left * 3 / 4;

			set_current_state(TASK_INTERRUPTIBLE);
			schedule_hrtimeout(&nap, HRTIMER_MODE_REL);
			continue;
		}
		give_edge(edge, is_rising);
		edge += is_rising ? WIDTH : NSEC_PER_SEC - WIDTH;
		is_rising = !is_rising;
	}
	return 0;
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
	pulser = kthread_run(pulse, NULL, "pulser");
	if (IS_ERR(pulser))
		pps_unregister_source(pps);
	return PTR_ERR_OR_ZERO(pulser);
}

void receiver_stop(void)
{
	kthread_stop(pulser);
	pps_unregister_source(pps);
}
