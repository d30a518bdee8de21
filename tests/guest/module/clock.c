// SPDX-License-Identifier: MIT OR GPL-2.0
/* The card's PTP clock: 37 s ahead of the system's and 50 ppm fast, with the pulse on pin 1. */
#include <linux/ptp_clock_kernel.h>

#include "fake_hardware.h"

#define AHEAD (37 * NSEC_PER_SEC)
#define FAST_PPM 50
#define PULSE_PIN 1
#define CHANNELS 2

static char *cross_stamps = "extended";
module_param(cross_stamps, charp, 0444);
MODULE_PARM_DESC(cross_stamps, "The best way to read the clock: precise, extended or basic");

static struct ptp_clock *clock;
static s64 started;
static atomic64_t offset;
static bool is_enabled[CHANNELS];
static struct ptp_pin_desc pins[] = { { .name = "SDP0", .index = 0 }, { .name = "SDP1", .index = 1 } };

s64 clock_at(s64 raw)
{
	return raw + (raw - started) * FAST_PPM / 1000000 + atomic64_read(&offset);
}

int clock_index(void)
{
	return ptp_clock_index(clock);
}

void clock_pin_edge(s64 raw)
{
	struct ptp_clock_event event = {
		.type = PTP_CLOCK_EXTTS,
		.index = pins[PULSE_PIN].chan,
		.timestamp = clock_at(raw),
	};

	if (pins[PULSE_PIN].func == PTP_PF_EXTTS && is_enabled[event.index])
		ptp_clock_event(clock, &event);
}

static int read_basic(struct ptp_clock_info *info, struct timespec64 *time)
{
	*time = ns_to_timespec64(clock_at(ktime_get_raw_ns()));
	return 0;
}

static int read_extended(struct ptp_clock_info *info, struct timespec64 *time, struct ptp_system_timestamp *system)
{
	ptp_read_system_prets(system);
	read_basic(info, time);
	ptp_read_system_postts(system);
	return 0;
}

static int read_precise(struct ptp_clock_info *info, struct system_device_crosststamp *stamp)
{
	struct system_time_snapshot now;

	ktime_get_snapshot(&now);
	stamp->device = clock_at(now.raw);
	stamp->sys_realtime = now.real;
	stamp->sys_monoraw = now.raw;
	return 0;
}

static int step(struct ptp_clock_info *info, s64 nanos)
{
	atomic64_add(nanos, &offset);
	return 0;
}

static int set(struct ptp_clock_info *info, const struct timespec64 *time)
{
	return step(info, timespec64_to_ns(time) - clock_at(ktime_get_raw_ns()));
}

static int refuse_slew(struct ptp_clock_info *info, long scaled_ppm)
{
	return -EOPNOTSUPP;
}

/* Like Intel's i210, it needs a pin for the channel and stamps both edges or none. */
static int enable(struct ptp_clock_info *info, struct ptp_clock_request *request, int on)
{
	unsigned int flags = request->extts.flags;

	if (request->type != PTP_CLK_REQ_EXTTS)
		return -EOPNOTSUPP;
	if (on && flags & PTP_STRICT_FLAGS && (flags & PTP_EXTTS_EDGES) != PTP_EXTTS_EDGES)
		return -EOPNOTSUPP;
	if (on && ptp_find_pin(clock, PTP_PF_EXTTS, request->extts.index) < 0)
		return -EBUSY;
	is_enabled[request->extts.index] = on;
	return 0;
}

static int verify_pin(struct ptp_clock_info *info, unsigned int pin, enum ptp_pin_function function,
		      unsigned int channel)
{
	return function == PTP_PF_NONE || function == PTP_PF_EXTTS ? 0 : -EOPNOTSUPP;
}

static struct ptp_clock_info info = {
	.owner = THIS_MODULE,
	.name = "fake_hardware",
	.n_ext_ts = CHANNELS,
	.n_pins = ARRAY_SIZE(pins),
	.pin_config = pins,
	.gettime64 = read_basic,
	.settime64 = set,
	.adjtime = step,
	.adjfine = refuse_slew,
	.enable = enable,
	.verify = verify_pin,
};

int clock_start(void)
{
	struct system_time_snapshot now;

	ktime_get_snapshot(&now);
	started = now.raw;
	atomic64_set(&offset, now.real - now.raw + AHEAD);
	if (strcmp(cross_stamps, "basic"))
		info.gettimex64 = read_extended;
	if (!strcmp(cross_stamps, "precise"))
		info.getcrosststamp = read_precise;
	clock = ptp_clock_register(&info, NULL);
	return PTR_ERR_OR_ZERO(clock);
}

void clock_stop(void)
{
	ptp_clock_unregister(clock);
}
