/*
 * The server's XDP program. It timestamps NTP requests to this host, and answers them or steers
 * them to AF_XDP. A frame about which it is unsure goes to the kernel untouched.
 */
#include "answer.h"
#include "steering.h"

/* The longest request that fits the smallest AF_XDP frame, with its arrival record. */
#define MAX_FRAME (2048 - XDP_PACKET_HEADROOM - ARRIVAL_ROOM)

#if HARDWARE_STAMPS
extern int bpf_xdp_metadata_rx_timestamp(const struct xdp_md *context, __u64 *stamp) __ksym;
#endif

/* The entry for one of this host's addresses with this port, or null. */
INLINE const struct Address *find_address(const __u32 address[4], __u32 port)
{
	__u32 hash = (bpf_ntohl(address[0] ^ address[1] ^ address[2] ^ address[3]) ^ port) * ADDRESS_MULTIPLIER;
	const struct Address *slot = &board.addresses[hash >> (32 - ADDRESS_BITS)];
	__u32 hint = hash >> (32 - ADDRESS_HINT_BITS);

	if (!(board.hints[hint / 64] >> hint % 64 & 1))
		return 0;
#pragma unroll
	for (int i = 0; i < ADDRESS_PROBES && slot->port; i++, slot++)
		if (slot->port == port && is_same_address((__u32 *)slot->address, address))
			return slot;
	return 0;
}

INLINE bool is_for_us(const struct packet *packet)
{
	const __u16 *to = (__u16 *)packet->ethernet->h_dest, *ours = (__u16 *)board.mac;

	if ((to[0] ^ ours[0]) | (to[1] ^ ours[1]) | (to[2] ^ ours[2]))
		return false;
	/* An IPv6 packet must not pass for IPv4 by naming a mapped address. */
	if (packet->is_ipv6 && !packet->destination[0])
		return false;
	const struct Address *own = find_address(packet->destination, bpf_ntohs(packet->udp->dest));

	return own && own->flags & ADDRESS_SERVED && (packet->is_tagged || !(own->flags & ADDRESS_NEEDS_TAG));
}

/* Whether a real client could have sent this: from a unicast address that is not our own. */
INLINE bool has_possible_source(const struct packet *packet)
{
	__u8 first = bpf_ntohl(packet->is_ipv6 ? packet->source[0] : packet->source[3]) >> 24;

	if (!packet->udp->source || packet->ethernet->h_source[0] & 1)
		return false;
	if (packet->is_ipv6 ? !packet->source[0] || first == 0xff : !first || first == 127 || first >= 224)
		return false;
	return !find_address(packet->source, bpf_ntohs(packet->udp->dest));
}

/*
 * Whether a client asks for interleaved mode (RFC 9769 section 2). Such a request is left to the
 * sockets, since only they learn when a reply really left.
 */
INLINE bool wants_interleaving(const struct ntp *ntp)
{
	return (ntp->flags & 7) == MODE_CLIENT && ntp->origin & bpf_cpu_to_be64(1) &&
	       ntp->receive && ntp->receive != ntp->transmit;
}

/* Hands the request to this queue's worker, with its arrival record. */
INLINE int steer(struct xdp_md *context, const struct packet *packet, const struct Arrival *arrival)
{
	__u64 length = packet->end - (void *)packet->ethernet;
	void *record = (void *)packet->ntp + ARRIVAL_IN_REQUEST;

	barrier_var(length);
	if (length > MAX_FRAME)
		return XDP_PASS;
	int action = reserve_room(context);

	if (action != XDP_REDIRECT)
		return action;
	if (length >= SHORTEST_WITH_ROOM || !is_bare_request(packet)) {
		if (bpf_xdp_adjust_head(context, -ARRIVAL_ROOM))
			return XDP_PASS;
		record = (void *)(long)context->data;
		if (record + sizeof(*arrival) > (void *)(long)context->data_end)
			return XDP_DROP;
	}
	*(struct Arrival *)record = *arrival;
	return bpf_redirect_map(&sockets, context->rx_queue_index, XDP_DROP);
}

INLINE int serve(struct xdp_md *context, struct packet *packet, __u16 type)
{
	if (!parse_datagram(packet, type))
		return XDP_PASS;
	struct Arrival arrival = { .monotonic = bpf_ktime_get_ns() };

	if (!is_for_us(packet) || !has_possible_source(packet) ||
	    wants_interleaving(packet->ntp) || !has_good_checksum(context, packet))
		return XDP_PASS;
#if HARDWARE_STAMPS
	if (bpf_xdp_metadata_rx_timestamp(context, &arrival.hardware))
		arrival.hardware = 0;
#endif
	__u64 padding = packet->end - (void *)packet->udp;

	/* Keeps the compiler from subtracting pointers in 32 bits, which the verifier refuses. */
	barrier_var(padding);
	padding -= packet->udp_length;
	int action = board.generation ? answer(packet, &arrival) : HAND_TO_WORKER;

	if (action == XDP_TX)
		return padding && bpf_xdp_adjust_tail(context, -padding) ? XDP_DROP : XDP_TX;
	if (action != HAND_TO_WORKER)
		return action;
	return steer(context, packet, &arrival);
}

SEC("xdp")
int tockd(struct xdp_md *context)
{
	struct packet packet = {};
	__u16 type = parse_ethernet(context, &packet);

	/* Compiled once for each family, so that IPv4 does not pay for long addresses. */
	if (type == bpf_htons(ETH_P_IP))
		return serve(context, &packet, bpf_htons(ETH_P_IP));
	return type == bpf_htons(ETH_P_IPV6) ? serve(context, &packet, bpf_htons(ETH_P_IPV6)) : XDP_PASS;
}
