// SPDX-License-Identifier: MIT OR GPL-2.0
/* The card's PTP clock: 37 s ahead of the system's and 50 ppm fast, with the pulse on pin 1. */
#include <linux/ptp_clock_kernel.h>
#include <linux/workqueue.h>

#include "fake_hardware.h"

#define AHEAD (37 * NSEC_PER_SEC)
#define FAST_PPM 50
#define PULSE_PIN 1
#define CHANNELS 2

static char *cross_stamps = "extended";
module_param(cross_stamps, charp, 0444);
MODULE_PARM_DESC(cross_stamps, "The best way to read the clock: precise, extended or basic");

/*
 * igc timestamps both edges or none. mlx5 timestamps one, and the falling one if asked for both
 * loosely. bcm, the Raspberry Pi's PHY, accepts any request and captures the rising edge in a
 * register that its driver collects four times a second, and that reading the clock overwrites.
 */
static char *pin_driver = "igc";
module_param(pin_driver, charp, 0444);
MODULE_PARM_DESC(pin_driver, "The driver whose pin is imitated: igc, mlx5 or bcm");

static int lost_pulses;
module_param(lost_pulses, int, 0444);
MODULE_PARM_DESC(lost_pulses, "The captured pulses that a reading of the clock has destroyed");

static struct ptp_clock *clock;
static s64 started;
static atomic64_t offset;
/* The edges that each channel timestamps, as PTP_RISING_EDGE and PTP_FALLING_EDGE. */
static unsigned int edges[CHANNELS];
/* The capture register, which is zero while it is empty. */
static atomic64_t captured;
static struct delayed_work collector;
static struct ptp_pin_desc pins[] = { { .name = "SDP0", .index = 0 }, { .name = "SDP1", .index = 1 } };

s64 clock_at(s64 raw)
{
	return raw + (raw - started) * FAST_PPM / 1000000 + atomic64_read(&offset);
}

int clock_index(void)
{
	return ptp_clock_index(clock);
}

static bool imitates(const char *driver)
{
	return !strcmp(pin_driver, driver);
}

static void report_edge(s64 time)
{
	struct ptp_clock_event event = { .type = PTP_CLOCK_EXTTS, .index = pins[PULSE_PIN].chan, .timestamp = time };

	ptp_clock_event(clock, &event);
}

void clock_pin_edge(s64 raw, bool is_rising)
{
	unsigned int edge = is_rising ? PTP_RISING_EDGE : PTP_FALLING_EDGE;

	if (pins[PULSE_PIN].func != PTP_PF_EXTTS || !(edges[pins[PULSE_PIN].chan] & edge))
		return;
	if (imitates("bcm"))
		atomic64_set(&captured, clock_at(raw));
	else
		report_edge(clock_at(raw));
}

static void collect_capture(struct work_struct *work)
{
	s64 time = atomic64_xchg(&captured, 0);

	if (time)
		report_edge(time);
	schedule_delayed_work(&collector, HZ / 4);
}

static int read_basic(struct ptp_clock_info *info, struct timespec64 *time)
{
	if (atomic64_xchg(&captured, 0))
		lost_pulses++;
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

/* The edges that the driver would timestamp for a request, or none if it would refuse it. */
static unsigned int granted_edges(unsigned int flags)
{
	bool is_strict = flags & PTP_STRICT_FLAGS;
	bool wants_both = (flags & PTP_EXTTS_EDGES) == PTP_EXTTS_EDGES;

	if (imitates("bcm"))
		return PTP_RISING_EDGE;
	if (imitates("igc"))
		return is_strict && !wants_both ? 0 : PTP_EXTTS_EDGES;
	if (is_strict && wants_both)
		return 0;
	return flags & PTP_FALLING_EDGE ? PTP_FALLING_EDGE : PTP_RISING_EDGE;
}

static int enable(struct ptp_clock_info *info, struct ptp_clock_request *request, int on)
{
	unsigned int granted = on ? granted_edges(request->extts.flags) : 0;

	if (request->type != PTP_CLK_REQ_EXTTS || (on && !granted))
		return -EOPNOTSUPP;
	if (on && ptp_find_pin(clock, PTP_PF_EXTTS, request->extts.index) < 0)
		return -EBUSY;
	edges[request->extts.index] = granted;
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
	if (IS_ERR(clock))
		return PTR_ERR(clock);
	INIT_DELAYED_WORK(&collector, collect_capture);
	if (imitates("bcm"))
		schedule_delayed_work(&collector, 0);
	return 0;
}

void clock_stop(void)
{
	cancel_delayed_work_sync(&collector);
	ptp_clock_unregister(clock);
}
