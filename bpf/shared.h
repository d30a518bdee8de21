/* What the XDP programs and Rust both know. Rust's types are generated from this file. */
#pragma once

#include <linux/types.h>

#define MAX_QUEUES 1024

/*
 * Flow control between the XDP program and one queue's AF_XDP socket. In zero copy the driver
 * receives all of the host's traffic into that socket's frames, so the socket's reader must never
 * be handed all of them. The program steers only while `steered` is below `limit`, which the reader
 * raises as it gives frames back. Each side writes to a cache line of its own.
 */
struct Steering {
	__u64 steered;
	__u64 dropped; /* packets that came while the reader was at its limit */
	__u64 program_padding[6];
	__u64 limit;
	__u64 reader_padding[7];
};

/* The timestamps that go with each request that is steered to a worker. */
struct Arrival {
	__u64 monotonic;
	__u64 hardware; /* zero if there is none */
};

/*
 * A bare client request holds its record itself, in fields that a server does not read. Any other
 * gets room in front, where XDP always has some; not every kernel has the metadata area, or room
 * behind. A frame's length tells which it is, so a bare request with long padding gets room too.
 */
#define ARRIVAL_IN_REQUEST 8
#define ARRIVAL_ROOM 32
#define SHORTEST_WITH_ROOM (ARRIVAL_ROOM + 90)

/* Set in Arrival.monotonic when the sender has been charged already and is over its limit. */
#define ARRIVAL_OVER_LIMIT (1ULL << 62)

/*
 * An address that no client can have, with a port that we serve. IPv4 addresses are in their
 * IPv6-mapped form. An open-addressed table of these costs a fraction of a hash map's helper calls.
 */
struct Address {
	__u8 address[16];
	__u32 port; /* zero: the slot is empty */
	__u32 flags;
};

#define ADDRESS_BITS 10
#define ADDRESS_PROBES 4
#define ADDRESS_HINT_BITS 8
#define ADDRESS_MULTIPLIER 0x9e3779b9U
#define ADDRESS_SERVED 1
/* The address is on a VLAN, so an untagged request may have had its tag stripped by the NIC. */
#define ADDRESS_NEEDS_TAG 2

/* A key of the longest-prefix-match map of access rules, with IPv4 mapped into IPv6. */
struct RuleKey {
	__u32 prefix_length;
	__u8 address[16];
};

#define RULE_DENY 1
#define RULE_EXEMPT 2

/* Rate-limit times are in ticks of 1024 ns. A cell is a 16-bit tag above a 48-bit time. */
#define LIMIT_TICK_SHIFT 10
#define LIMIT_CELLS 65536

struct Limits {
	__u64 interval; /* zero: no limit */
	__u64 max_debt;
	__u64 leak;     /* out of 2^32 */
	__u64 kiss;
};

/* How to answer from `start` for `span` ns of CLOCK_MONOTONIC. Rates are 32.32 numbers. */
struct Plan {
	__u64 start;
	__u64 span;
	__u64 time;
	__s64 rate; /* NTP units per ns */
	__u8 header[24];
	__u64 nic_start; /* the NIC's clock at `start` */
	__s64 nic_rate;  /* what the monotonic clock gains on the NIC's */
	__s64 nanos_per_byte;  /* a byte's time on the wire, as a 48.16 number; zero if unknown */
	__s64 receive_latency; /* how late the NIC timestamps, in ns */
	__s64 max_lag;   /* zero: the NIC's timestamps are not usable */
	__s64 max_lead;
	__u64 needs_hardware;
	__u64 has_rules;
	__u64 hash_keys[3];
	struct Limits limits;
	__u8 next_hop[8]; /* a MAC address, then 1 if it is set */
};

/* The Ethernet frame check sequence, which is on the wire but not in the frame that XDP sees. */
#define FCS_LENGTH 4

/* The writer fills the next plan and then counts it, so a reader never waits or retries. */
#define PLANS 8

struct Board {
	__u8 mac[8];
	__u64 generation; /* zero: there has never been a plan */
	/*
	 * A bit for each group of slots that is the first choice of an address. It saves most
	 * clients a cache miss.
	 */
	__u64 hints[(1 << ADDRESS_HINT_BITS) / 64];
	struct Plan plans[PLANS];
	struct Address addresses[(1 << ADDRESS_BITS) + ADDRESS_PROBES];
};

/* The places that the kernel uses in the arrays of a tally. */
#define OUTCOME_TIME 0
#define OUTCOME_LIMITED 4
#define OUTCOME_DENIED 5
#define STAMP_HARDWARE 0
#define STAMP_XDP 1

/* The latency histogram has 32 buckets to each doubling of nanoseconds. */
#define LATENCY_SUB_BITS 5
#define LATENCY_BUCKETS 1024
/* The HyperLogLog sketch of distinct clients has 2^SKETCH_BITS registers. */
#define SKETCH_BITS 9

/*
 * A random share of the requests is noted in a ring, for the list of heaviest senders. The monitor
 * empties the ring each second, and sets the mean gap between samples so that it fills only half.
 * Beyond that half the gap doubles every SAMPLES_PER_DOUBLING, so no burst can overrun the ring.
 */
#define SENDER_SAMPLES 1024
#define SAMPLES_PER_DOUBLING 32
/* The requests between looks at the gap, while that is zero and nothing is noted. */
#define IDLE_SAMPLE_GAP 16
/* A sample's weight is the requests that it stands for. These flags are below it. */
#define SENDER_LIMITED 1
#define SENDER_DENIED 2
#define SENDER_WEIGHT_SHIFT 2

struct SenderSample {
	__u64 client; /* an IPv4 address in its mapped form, or an IPv6 /64 */
	__u64 weight_and_flags;
};

struct Senders {
	__u64 written;
	__u64 drained; /* this and the gap are written by the monitor */
	__u64 gap;
	__u64 padding[13];
	struct SenderSample samples[SENDER_SAMPLES];
};

/* One CPU's or one worker's counts. Its size is a whole number of cache-line pairs. */
struct Counts {
	__u64 until_sample;
	__u64 outcomes[13];
	__u64 versions[8];
	__u64 stamps[4];
	__u64 features[5];
	__u64 latency_sum;
	/* For the XDP program alone: see `departure` in answer.h. */
	__u64 last_arrival;
	__u64 residence;
	__u64 forecasts_left;
	__u64 padding[13];
	__u64 latency[LATENCY_BUCKETS];
	__u64 sketch[1 << SKETCH_BITS];
	struct Senders senders;
};

/* The load generator's closed loop. Addresses and ports are in network order. */
#define LOOP_MAX_REQUEST 256
#define LOOP_REQUESTS 256
/* The kinds of request repeat after this many. */
#define LOOP_PATTERN 64
#define LOOP_QUEUES 64

/* One queue's counts, in a cache-line pair of their own. */
struct LoopCounts {
	__u64 sent;
	__u64 valid;
	__u64 invalid;
	__u64 unsynchronised;
	__u64 padding[12];
};

/* A request that goes out unchanged. The low bits of its transmit field are its index. */
struct LoopRequest {
	__u32 length;
	__u32 reply_length;
	__u64 sum;
	__u8 bytes[LOOP_MAX_REQUEST];
};

struct Loop {
	__u64 is_running;
	__u64 salt;
	/* Clients differ in an IPv4 address, or in the second 32 bits of an IPv6 one. In host order. */
	__u32 first_client;
	__u32 client_mask;
	__u8 server[16];
	__u16 server_port;
	__u16 client_port;
	__u32 is_prepared; /* whether to send `requests`, in place of plain ones that are timed */
	__u64 padding[10];
	struct LoopCounts counts[LOOP_QUEUES];
	struct LoopRequest requests[LOOP_REQUESTS];
};

/* A reply to one of those requests, whose signature is to be verified. */
struct SampledReply {
	__u32 index;
	__u32 length;
	__u8 bytes[LOOP_MAX_REQUEST];
};

/* One timed exchange. The local times are monotonic, and `sent` keeps only its low half. */
struct Timing {
	__u64 sent;
	__u64 receive;
	__u64 transmit;
	__u64 returned;
};
