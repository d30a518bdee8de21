/* The load generator's end: collects replies for AF_XDP, or turns each into the next request. */
#include "packet.h"
#include "shared.h"
#include "steering.h"

/*
 * One exchange in this many is timed, since reading the clock costs a tenth of a fast server's
 * work.
 */
#define TIMED_SHARE 64
/* One in this many replies to prepared requests is passed on, to be verified. It is prime. */
#define VERIFIED_SHARE 509
#define REQUEST_FLAGS (4 << 3 | MODE_CLIENT)
#define GOLDEN_RATIO 0x9e3779b97f4a7c15ULL

MAP(loop, BPF_MAP_TYPE_ARRAY, __u32, struct Loop, 1, BPF_F_MMAPABLE);

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 1 << 20);
} timings SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 1 << 18);
} samples SEC(".maps");

INLINE bool is_from_server(const struct packet *packet, const struct Loop *state)
{
	return is_same_address(packet->source, (__u32 *)state->server) &&
	       packet->udp->source == state->server_port && packet->udp->dest == state->client_port;
}

SEC("xdp")
int collect(struct xdp_md *context)
{
	struct packet packet = {};
	struct Loop *state = element(&loop, 0);

	if (!state || !parse(context, &packet) || !is_from_server(&packet, state))
		return XDP_PASS;
	int action = reserve_room(context);

	return action == XDP_REDIRECT ? bpf_redirect_map(&sockets, context->rx_queue_index, XDP_PASS) : action;
}

/*
 * The high half of a request's transmit field, which ties the reply to its client. It is never
 * zero, since a zero timestamp means that there is none.
 */
INLINE __u64 token(const struct Loop *state, __u32 client)
{
	return ((client ^ state->salt) * GOLDEN_RATIO >> 32 | 1) << 32;
}

/* The checks that need no knowledge of the request. */
INLINE bool is_well_formed(struct xdp_md *context, const struct packet *packet)
{
	const struct ntp *ntp = packet->ntp;
	__u64 held = bpf_be64_to_cpu(ntp->transmit) - bpf_be64_to_cpu(ntp->receive);

	return (ntp->flags & 7) == MODE_SERVER && ntp->transmit && !(held >> 32) &&
	       has_good_checksum(context, packet);
}

INLINE __u32 *client_word(struct packet *packet)
{
	return packet->is_ipv6 ? &packet->destination[1] : &packet->destination[3];
}

INLINE bool answers_plain_request(struct packet *packet, const struct Loop *state)
{
	return (packet->ntp->flags >> 3 & 7) == 4 && ntp_length(packet) == sizeof(struct ntp) &&
	       bpf_be64_to_cpu(packet->ntp->origin) >> 32 << 32 == token(state, bpf_ntohl(*client_word(packet)));
}

INLINE __u32 index_of_request(const struct packet *packet)
{
	return bpf_be64_to_cpu(packet->ntp->origin) % LOOP_REQUESTS;
}

INLINE bool answers_prepared_request(const struct packet *packet, const struct Loop *state)
{
	const struct LoopRequest *request = &state->requests[index_of_request(packet)];
	const struct ntp *asked = (void *)request->bytes;

	return packet->ntp->origin == asked->transmit && !((packet->ntp->flags ^ asked->flags) >> 3 & 7) &&
	       ntp_length(packet) == request->reply_length;
}

INLINE void record_sample(struct xdp_md *context, const struct packet *packet)
{
	struct SampledReply *sample = bpf_ringbuf_reserve(&samples, sizeof(*sample), 0);
	__u64 length = ntp_length(packet);

	if (!sample)
		return;
	sample->index = index_of_request(packet);
	sample->length = length;
	barrier_var(length);
	if (length >= sizeof(struct ntp) && length <= LOOP_MAX_REQUEST)
		bpf_xdp_load_bytes(context, (void *)packet->ntp - (void *)packet->ethernet, sample->bytes, length);
	bpf_ringbuf_submit(sample, BPF_RB_NO_WAKEUP);
}

INLINE void record_timing(const struct ntp *ntp)
{
	struct Timing timing = { .sent = (__u32)bpf_be64_to_cpu(ntp->origin) };

	if (!timing.sent)
		return;
	timing.returned = bpf_ktime_get_ns();
	timing.receive = bpf_be64_to_cpu(ntp->receive);
	timing.transmit = bpf_be64_to_cpu(ntp->transmit);
	bpf_ringbuf_output(&timings, &timing, sizeof(timing), BPF_RB_NO_WAKEUP);
}

/* Clang would do a `memset` byte by byte. */
INLINE void clear_header(struct ntp *ntp)
{
#pragma unroll
	for (int word = 0; word < sizeof(*ntp) / sizeof(__u32); word++)
		((volatile __u32 *)ntp)[word] = 0;
}

INLINE int send_prepared(struct xdp_md *context, struct packet *packet, const struct LoopRequest *request)
{
	__u32 offset = (void *)packet->ntp - (void *)packet->ethernet;
	__u64 length = request->length, frame_length = packet->end - (void *)packet->ethernet;

	packet->udp->len = bpf_htons(sizeof(struct udphdr) + length);
	if (packet->is_ipv6)
		((struct ipv6hdr *)packet->ip)->payload_len = packet->udp->len;
	else
		((struct iphdr *)packet->ip)->tot_len = bpf_htons(sizeof(struct iphdr) + sizeof(struct udphdr) + length);
	turn_around(packet, request->sum);
	barrier_var(length);
	barrier_var(frame_length);
	if (length < sizeof(struct ntp) || length > LOOP_MAX_REQUEST)
		return XDP_DROP;
	if (offset + length != frame_length && bpf_xdp_adjust_tail(context, offset + length - frame_length))
		return XDP_DROP;
	return bpf_xdp_store_bytes(context, offset, (void *)request->bytes, length) ? XDP_DROP : XDP_TX;
}

INLINE int reflect_reply(struct xdp_md *context, struct packet *packet, __u16 type)
{
	struct Loop *state = element(&loop, 0);

	if (!state || !parse_datagram(packet, type) || !is_from_server(packet, state))
		return XDP_PASS;
	__u32 queue = context->rx_queue_index % LOOP_QUEUES, is_prepared = state->is_prepared;
	struct LoopCounts *counts = &state->counts[queue];
	struct ntp *ntp = packet->ntp;

	if (!is_well_formed(context, packet) ||
	    !(is_prepared ? answers_prepared_request(packet, state) : answers_plain_request(packet, state))) {
		__sync_fetch_and_add(&counts->invalid, 1);
		return XDP_DROP;
	}
	bool has_time = ntp->flags >> 6 != 3 && ntp->stratum && ntp->stratum < 16;

	__sync_fetch_and_add(has_time ? &counts->valid : &counts->unsynchronised, 1);
	if (has_time && !is_prepared)
		record_timing(ntp);
	if (!state->is_running)
		return XDP_DROP;

	/* An odd stride visits every address once before it repeats. Each queue starts elsewhere. */
	__u64 count = __sync_fetch_and_add(&counts->sent, 1) + queue * (GOLDEN_RATIO >> 40);
	__u32 client = state->first_client + (count * GOLDEN_RATIO & state->client_mask);

	*client_word(packet) = bpf_htonl(client);
	if (is_prepared) {
		/* The next request is of the same kind, since a frame may have little room to grow. */
		__u64 index = (index_of_request(packet) + LOOP_PATTERN) % LOOP_REQUESTS;

		if (count % VERIFIED_SHARE == 0)
			record_sample(context, packet);
		barrier_var(index);
		return index < LOOP_REQUESTS ? send_prepared(context, packet, &state->requests[index]) : XDP_DROP;
	}
	__u32 sent = count % TIMED_SHARE ? 0 : bpf_ktime_get_ns() | 1;
	__u64 transmit = bpf_cpu_to_be64(token(state, client) | sent);

	clear_header(ntp);
	ntp->flags = REQUEST_FLAGS;
	ntp->transmit = transmit;
	turn_around(packet, bpf_htons(REQUEST_FLAGS << 8) + sum_halves(transmit));
	return XDP_TX;
}

SEC("xdp")
int reflect(struct xdp_md *context)
{
	struct packet packet = {};
	__u16 type = parse_ethernet(context, &packet);

	if (type == bpf_htons(ETH_P_IP))
		return reflect_reply(context, &packet, bpf_htons(ETH_P_IP));
	return type == bpf_htons(ETH_P_IPV6) ? reflect_reply(context, &packet, bpf_htons(ETH_P_IPV6)) : XDP_PASS;
}
