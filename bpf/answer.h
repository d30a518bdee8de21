/* Answers a plain request in the kernel, by the plan that Rust has worked out. */
#pragma once

#include "packet.h"
#include "shared.h"

#define HAND_TO_WORKER -1
#define TIME_MASK ((1ULL << 48) - 1)
/* Requests that are closer than this many nanoseconds count as back to back. */
#define BUSY_GAP 2000
#define FORECASTS_PER_READING 31
/* The most nanoseconds by which one reading raises the estimate, so that a stall hardly moves it. */
#define RESIDENCE_STEP 4
/* The place of the highest set bit of each number from 0 to 15, in two bits each. */
#define TOP_BITS_OF_NIBBLES 0xffffaa50U
#define PLAN_HEADER_WORDS 6
/* The bits of a request's first word that its reply echoes. */
#define VERSION_AND_POLL_BITS 0x3800ff00

/*
 * The board is a variable, so that the program reaches it without a lookup. Rust maps its section.
 */
struct Board board SEC(".data.board");

MAP(rules, BPF_MAP_TYPE_LPM_TRIE, struct RuleKey, __u32, 262144, BPF_F_NO_PREALLOC);
/* The loader sets the sizes of the rate limiter's cells and of the counts. */
MAP(cells, BPF_MAP_TYPE_ARRAY, __u32, __u64, 1, 0);
MAP(counts, BPF_MAP_TYPE_ARRAY, __u32, struct Counts, 1, BPF_F_MMAPABLE);

/* The place of the highest set bit, with only one branch for the verifier to follow. */
INLINE __u64 top_bit(__u64 value)
{
	__u64 place = 0;

	/* Nearly every latency takes this short cut. */
	if (value < 16)
		return TOP_BITS_OF_NIBBLES >> 2 * value & 3;
#pragma unroll
	for (int log = 5; log >= 0; log--) {
		__u64 above = -(value >> (1 << log));

		barrier_var(above);
		above = above >> 63 << log;
		value >>= above;
		place += above;
	}
	return place;
}

/* An IPv4 address or an IPv6 /64, as `client_of` in frame.rs gives it. */
INLINE __u64 client_of(const struct packet *packet)
{
	const __u32 *half = packet->is_ipv6 ? packet->source : packet->source + 2;

	return (__u64)bpf_ntohl(half[0]) << 32 | bpf_ntohl(half[1]);
}

/* The keyed hash of a client, as `HashKeys::hash` in limiter.rs gives it. */
INLINE __u64 hash_client(const struct Plan *plan, const struct packet *packet)
{
	__u64 hash = client_of(packet) ^ plan->hash_keys[0];

	hash *= plan->hash_keys[1];
	return (hash ^ hash >> 32) * plan->hash_keys[2];
}

/* Charges one request to its sender by GCRA, as `Buckets::try_charge` in limiter.rs does. */
INLINE bool is_within_limit(const struct Limits *limits, __u64 hash, __u64 now)
{
	__u64 *cell = element(&cells, hash >> 48);
	__u64 tag = hash << 16 & ~TIME_MASK;

	if (!cell)
		return true;
	__u64 old = *cell;
	__u64 debt = (old & TIME_MASK) > now ? (old & TIME_MASK) - now : 0;

	if ((old & ~TIME_MASK) != tag) {
		/* A heavy sender keeps its cell, and the newcomer goes untracked. */
		if (debt > limits->max_debt / 2)
			return true;
		debt = 0;
	}
	if (debt > limits->max_debt)
		return false;
	*cell = tag | (now + debt + limits->interval);
	return true;
}

INLINE __u32 rule_for(const struct packet *packet)
{
	struct RuleKey key = { .prefix_length = 128 };

	__builtin_memcpy(key.address, packet->source, 16);
	__u32 *rule = bpf_map_lookup_elem(&rules, &key);

	return rule ? *rule : 0;
}

/* Adds a client to the HyperLogLog sketch. */
INLINE void count_client(struct Counts *tally, __u64 hash)
{
	__u64 *seen = &tally->sketch[hash >> (64 - SKETCH_BITS)];
	__u64 rest = hash << SKETCH_BITS | 1;

	if (rest <= ~0ULL >> (*seen & 63))
		*seen = 64 - top_bit(rest);
}

/* Now and then notes who sent a request, as `Tally::count_sender` does. */
INLINE void count_sender(struct Counts *tally, const struct packet *packet, __u64 flags)
{
	if (__builtin_expect((__s64)--tally->until_sample > 0, 1))
		return;
	struct Senders *senders = &tally->senders;
	__u64 written = senders->written, gap = senders->gap;
	__u64 pending = written - senders->drained;

	tally->until_sample = IDLE_SAMPLE_GAP;
	if (!gap || pending >= SENDER_SAMPLES)
		return;
	if (pending > SENDER_SAMPLES / 2)
		gap <<= (pending - SENDER_SAMPLES / 2) / SAMPLES_PER_DOUBLING;
	struct SenderSample *sample = &senders->samples[written % SENDER_SAMPLES];

	sample->client = client_of(packet);
	sample->weight_and_flags = gap << SENDER_WEIGHT_SHIFT | flags;
	*(volatile __u64 *)&senders->written = written + 1;
	tally->until_sample = 1 + bpf_get_prandom_u32() % (2 * gap - 1);
}

INLINE void count_latency(struct Counts *tally, __u64 nanos)
{
	__u64 shift = top_bit(nanos >> LATENCY_SUB_BITS);
	__u64 bucket = (shift << LATENCY_SUB_BITS) + (nanos >> shift);

	barrier_var(bucket);
	if (bucket < LATENCY_BUCKETS)
		tally->latency[bucket]++;
	tally->latency_sum += nanos;
}

/*
 * The monotonic time at which a reply is ready. Reading the clock is a sixth of a request's cost, so
 * while requests come back to back most get a forecast: their arrival, plus a low estimate of the
 * time that this program has lately taken. An early timestamp only looks like path delay. After a pause
 * the first back-to-back request gets a reading too, since cold caches made the estimate too high.
 */
INLINE __u64 departure(struct Counts *tally, __u64 arrival)
{
	bool is_busy = arrival - tally->last_arrival < BUSY_GAP;

	tally->last_arrival = arrival;
	if (is_busy && tally->forecasts_left) {
		tally->forecasts_left--;
		return arrival + tally->residence;
	}
	tally->forecasts_left = is_busy ? FORECASTS_PER_READING : 0;
	__u64 now = bpf_ktime_get_ns();
	__u64 ceiling = tally->residence + RESIDENCE_STEP;

	tally->residence = now - arrival < ceiling ? now - arrival : ceiling;
	return now;
}

_Static_assert(sizeof(board.plans[0].header) == PLAN_HEADER_WORDS * sizeof(__u32), "whole words");

/* Copies the start of an NTP header by words, where clang's `memcpy` would go byte by byte. */
INLINE void copy_header(__u32 to[PLAN_HEADER_WORDS], const __u32 from[PLAN_HEADER_WORDS])
{
#pragma unroll
	for (int i = 0; i < PLAN_HEADER_WORDS; i++)
		to[i] = from[i];
}

/*
 * Writes a reply over its request, and gives its sum. The reply echoes the request's version and
 * poll, which are zero in the plan's `header`.
 */
INLINE __u64 write_reply(struct ntp *ntp, __u32 *header, __u64 receive, __u64 transmit)
{
	__u64 origin = ntp->transmit;

	header[0] |= *(__u32 *)ntp & bpf_htonl(VERSION_AND_POLL_BITS);
	header[0] |= bpf_htonl(MODE_SERVER << 24);
	copy_header((__u32 *)ntp, header);
	ntp->origin = origin;
	ntp->receive = receive;
	ntp->transmit = transmit;
	return sum_words(header, PLAN_HEADER_WORDS) + sum_halves(origin) + sum_halves(receive) +
	       sum_halves(transmit);
}

/* Rewrites the request as its reply. Gives XDP_TX, XDP_DROP or HAND_TO_WORKER. */
INLINE int answer(struct packet *packet, struct Arrival *arrival)
{
	__u64 generation = *(volatile __u64 *)&board.generation;
	const struct Plan *plan = &board.plans[generation % PLANS];

	/* Keeps the compiler from working this address out anew at each use. */
	barrier_var(plan);
	struct ntp *ntp = packet->ntp;
	__u8 version = ntp->flags >> 3 & 7;
	__s64 arrived = arrival->monotonic - plan->start;

	if ((__u64)arrived >= plan->span || !is_bare_request(packet) || version < 1 || version > 4)
		return HAND_TO_WORKER;
	struct Counts *tally = element(&counts, bpf_get_smp_processor_id());

	if (!tally)
		return HAND_TO_WORKER;

	__u32 stamp = STAMP_XDP;

	if (HARDWARE_STAMPS && arrival->hardware && plan->max_lag) {
		__s64 on_nic = arrival->hardware - plan->nic_start;
		__s64 at = on_nic + (on_nic * plan->nic_rate >> 32);

		if (arrived - at <= plan->max_lag && at - arrived <= plan->max_lead) {
			__s64 on_wire = packet->at - (void *)packet->ethernet + FCS_LENGTH;

			/* A NIC timestamps a frame's start, and NTP's receive time is its end. */
			at += (on_wire * plan->nanos_per_byte >> 16) - plan->receive_latency;
			stamp = STAMP_HARDWARE;
			arrived = at < arrived ? at : arrived;
		}
	}
	if (plan->needs_hardware && stamp != STAMP_HARDWARE)
		return HAND_TO_WORKER;

	__u32 rule = plan->has_rules ? rule_for(packet) : 0;

	if (rule & RULE_DENY) {
		tally->outcomes[OUTCOME_DENIED]++;
		count_sender(tally, packet, SENDER_DENIED);
		return XDP_DROP;
	}
	__u64 hash = hash_client(plan, packet);

	count_client(tally, hash);
	if (plan->limits.interval && !(rule & RULE_EXEMPT) &&
	    !is_within_limit(&plan->limits, hash, arrival->monotonic >> LIMIT_TICK_SHIFT)) {
		if (plan->limits.kiss) {
			arrival->monotonic |= ARRIVAL_OVER_LIMIT;
			return HAND_TO_WORKER;
		}
		if (bpf_get_prandom_u32() >= plan->limits.leak) {
			tally->outcomes[OUTCOME_LIMITED]++;
			count_sender(tally, packet, SENDER_LIMITED);
			return XDP_DROP;
		}
	}

	__s64 leaving = departure(tally, arrival->monotonic) - plan->start;
	/* The lowest bits let an interleaved client be told from a basic one. */
	__u64 receive = bpf_cpu_to_be64((plan->time + (arrived * plan->rate >> 32)) | 1);
	__u64 transmit = bpf_cpu_to_be64((plan->time + (leaving * plan->rate >> 32) + 2) & ~1ULL);
	__u64 next_hop = *(__u64 *)plan->next_hop;
	__u32 header[PLAN_HEADER_WORDS];

	copy_header(header, (__u32 *)plan->header);
	barrier();
	/* Only a CPU that was stalled for many plans can have read one that was being rewritten. */
	if ((__u64)leaving >= plan->span || *(volatile __u64 *)&board.generation - generation >= PLANS / 2)
		return HAND_TO_WORKER;

	turn_around(packet, write_reply(ntp, header, receive, transmit));
	if (next_hop)
		__builtin_memcpy(packet->ethernet->h_dest, &next_hop, ETH_ALEN);
	count_sender(tally, packet, 0);
	tally->outcomes[OUTCOME_TIME]++;
	tally->versions[version]++;
	tally->stamps[stamp]++;
	count_latency(tally, leaving - arrived);
	return XDP_TX;
}
