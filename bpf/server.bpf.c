/* Stamps NTP requests to this host and steers them to AF_XDP. When unsure it leaves a frame alone. */
#include "answer.h"

MAP(sockets, BPF_MAP_TYPE_XSKMAP, __u32, __u32, MAX_QUEUES, 0);
MAP(board, BPF_MAP_TYPE_ARRAY, __u32, struct Board, 1, BPF_F_MMAPABLE);

/* What fits an AF_XDP frame, with its arrival record. */
#define MAX_FRAME (2048 - XDP_PACKET_HEADROOM - sizeof(struct Arrival))

#if HARDWARE_STAMPS
extern int bpf_xdp_metadata_rx_timestamp(const struct xdp_md *context, __u64 *stamp) __ksym;
#endif

INLINE const struct Address *find_address(const struct Board *state, const __u32 address[4], __u32 port)
{
	__u32 hash = (bpf_ntohl(address[0] ^ address[1] ^ address[2] ^ address[3]) ^ port) * ADDRESS_MULTIPLIER;
	const struct Address *slot = &state->addresses[hash >> (32 - ADDRESS_BITS)];

#pragma unroll
	for (int i = 0; i < ADDRESS_PROBES && slot->port; i++, slot++)
		if (slot->port == port && is_same_address((__u32 *)slot->address, address))
			return slot;
	return 0;
}

INLINE bool is_for_us(const struct packet *packet, const struct Board *state)
{
	const __u16 *to = (__u16 *)packet->ethernet->h_dest, *ours = (__u16 *)state->mac;

	if ((to[0] ^ ours[0]) | (to[1] ^ ours[1]) | (to[2] ^ ours[2]))
		return false;
	/* An IPv6 packet must not pass for IPv4 by naming a mapped address. */
	if (packet->is_ipv6 && !packet->destination[0])
		return false;
	const struct Address *own = find_address(state, packet->destination, bpf_ntohs(packet->udp->dest));

	return own && own->flags & ADDRESS_SERVED && (packet->is_tagged || !(own->flags & ADDRESS_NEEDS_TAG));
}

INLINE bool has_possible_source(const struct packet *packet, const struct Board *state)
{
	__u8 first = bpf_ntohl(packet->is_ipv6 ? packet->source[0] : packet->source[3]) >> 24;

	if (!packet->udp->source || packet->ethernet->h_source[0] & 1)
		return false;
	if (packet->is_ipv6 ? !packet->source[0] || first == 0xff : !first || first == 127 || first >= 224)
		return false;
	return !find_address(state, packet->source, bpf_ntohs(packet->udp->dest));
}

/* Only sockets learn when a reply really left, which an interleaved client is asking for. */
INLINE bool wants_interleaving(const struct ntp *ntp)
{
	return (ntp->flags & 7) == MODE_CLIENT && ntp->origin & bpf_cpu_to_be64(1) &&
	       ntp->receive && ntp->receive != ntp->transmit;
}

SEC("xdp")
int tockd(struct xdp_md *context)
{
	struct packet packet = {};
	struct Board *state = element(&board, 0);

	if (!state || !parse(context, &packet))
		return XDP_PASS;
	struct Arrival arrival = { .monotonic = bpf_ktime_get_ns() };

	if (!is_for_us(&packet, state) || !has_possible_source(&packet, state) ||
	    wants_interleaving(packet.ntp) || !has_good_checksum(context, &packet))
		return XDP_PASS;
#if HARDWARE_STAMPS
	if (bpf_xdp_metadata_rx_timestamp(context, &arrival.hardware))
		arrival.hardware = 0;
#endif
	__u64 padding = packet.end - (void *)packet.udp;

	/* Keeps the compiler from subtracting pointers in 32 bits, which the verifier refuses. */
	barrier_var(padding);
	padding -= packet.udp_length;
	int action = answer(&packet, state, &arrival);

	if (action == XDP_TX)
		return padding && bpf_xdp_adjust_tail(context, -padding) ? XDP_DROP : XDP_TX;
	if (action != HAND_TO_WORKER)
		return action;

	/* In front, since XDP always has room there. Not every kernel has the metadata area, or room behind. */
	if (packet.end - (void *)packet.ethernet > MAX_FRAME || !element(&sockets, context->rx_queue_index) ||
	    bpf_xdp_adjust_head(context, -(int)sizeof(arrival)))
		return XDP_PASS;
	struct Arrival *record = (void *)(long)context->data;

	if ((void *)(record + 1) > (void *)(long)context->data_end)
		return XDP_DROP;
	*record = arrival;
	return bpf_redirect_map(&sockets, context->rx_queue_index, XDP_DROP);
}
