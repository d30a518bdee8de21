/* The load generator's end: collects replies for AF_XDP, or turns each into the next request. */
#include "packet.h"
#include "shared.h"
#include "steering.h"

/*
 * One exchange in this many is timed, since reading the clock costs a tenth of a fast server's
 * work.
 */
#define TIMED_SHARE 64
#define GOLDEN_RATIO 0x9e3779b97f4a7c15ULL

MAP(loop, BPF_MAP_TYPE_ARRAY, __u32, struct Loop, 1, BPF_F_MMAPABLE);

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 1 << 20);
} timings SEC(".maps");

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

INLINE bool is_valid(struct xdp_md *context, const struct packet *packet, const struct Loop *state)
{
	const struct ntp *ntp = packet->ntp, *request = (void *)state->request;
	__u64 held = bpf_be64_to_cpu(ntp->transmit) - bpf_be64_to_cpu(ntp->receive);

	if ((ntp->flags & 0x3f) != (4 << 3 | MODE_SERVER) || ntp_length(packet) != state->request_length ||
	    !ntp->transmit || held >> 32 || !has_good_checksum(context, packet))
		return false;
	if (state->request_length > sizeof(*ntp))
		return ntp->origin == request->transmit;
	return bpf_be64_to_cpu(ntp->origin) >> 32 << 32 == token(state, bpf_ntohl(packet->destination[3]));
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

SEC("xdp")
int reflect(struct xdp_md *context)
{
	struct packet packet = {};
	struct Loop *state = element(&loop, 0);

	if (!state || !parse(context, &packet) || packet.is_ipv6 || !is_from_server(&packet, state))
		return XDP_PASS;
	struct ntp *ntp = packet.ntp;
	__u64 length = state->request_length;

	if (!is_valid(context, &packet, state)) {
		__sync_fetch_and_add(&state->invalid, 1);
		return XDP_DROP;
	}
	bool has_time = ntp->flags >> 6 != 3 && ntp->stratum && ntp->stratum < 16;

	__sync_fetch_and_add(has_time ? &state->valid : &state->unsynchronised, 1);
	if (has_time && length == sizeof(*ntp))
		record_timing(ntp);
	if (!state->is_running)
		return XDP_DROP;

	/* An odd stride visits every address once before it repeats. */
	__u64 count = __sync_fetch_and_add(&state->next_client, 1);
	__u32 client = state->first_client + (count * GOLDEN_RATIO & state->client_mask);

	packet.destination[3] = bpf_htonl(client);
	if (length == sizeof(*ntp)) {
		__u32 sent = count % TIMED_SHARE ? 0 : bpf_ktime_get_ns() | 1;

		*ntp = (struct ntp){ .flags = 4 << 3 | MODE_CLIENT, .transmit = bpf_cpu_to_be64(token(state, client) | sent) };
		turn_around(&packet, sum_words(ntp, 12));
		return XDP_TX;
	}
	turn_around(&packet, state->request_sum);
	barrier_var(length);
	if (length < sizeof(*ntp) || length > LOOP_MAX_REQUEST ||
	    bpf_xdp_store_bytes(context, (void *)ntp - (void *)packet.ethernet, state->request, length))
		return XDP_DROP;
	return XDP_TX;
}
