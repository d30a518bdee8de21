/* A bounds-checked parser for each layer, and the rewriting of a request into its reply. */
#pragma once

#include <stdbool.h>
#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <linux/udp.h>
#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#define INLINE static __always_inline
/* The first byte of an IPv4 header: version 4, and five words. */
#define IPV4_WITHOUT_OPTIONS 0x45
#define DONT_FRAGMENT 0x4000
#define REPLY_TTL 64
#define MODE_CLIENT 3
#define MODE_SERVER 4
/* Ethernet with two VLAN tags, IPv6, UDP and NTP. */
#define LONGEST_HEADERS (22 + 40 + 8 + 48)
#define SHORT_SPAN 252

/*
 * The NTP header (RFC 5905 section 7.3). Its timestamps are byte-swapped as a whole, so they need
 * only the alignment that frames have.
 */
struct ntp {
	__u8 flags, stratum, poll, precision;
	__u8 description[20];
	__u64 origin, receive, transmit;
} __attribute__((packed, aligned(4)));

struct packet {
	void *at, *end;
	struct ethhdr *ethernet;
	void *ip;
	struct udphdr *udp;
	struct ntp *ntp;
	bool is_ipv6, is_tagged;
	__u32 udp_length;
	__u32 source[4], destination[4];
};

/* Points `header` at the next bytes, and says whether the frame has room for it. */
#define take(packet, header) \
	((header) = (packet)->at, (packet)->at += sizeof(*(header)), (packet)->at <= (packet)->end)

/* This is a macro, since clang leaves a loop rolled if only the callers know its count. */
#define sum_words(start, count)                             \
	({                                                  \
		__u64 total = 0;                            \
		_Pragma("unroll")                           \
		for (int word = 0; word < (count); word++)  \
			total += ((__u32 *)(start))[word];  \
		total;                                      \
	})

/* The sum of the two words of a timestamp. */
INLINE __u64 sum_halves(__u64 value)
{
	return (value >> 32) + (__u32)value;
}

/* The Internet checksum (RFC 1071) of a sum. It is zero if the sum covered a correct checksum. */
INLINE __u16 fold(__u64 sum)
{
	__u32 half = (sum + (sum << 32 | sum >> 32)) >> 32;

	return ~((half + (half << 16 | half >> 16)) >> 16);
}

INLINE bool is_same_address(const __u32 a[4], const __u32 b[4])
{
	return !((a[0] ^ b[0]) | (a[1] ^ b[1]) | (a[2] ^ b[2]) | (a[3] ^ b[3]));
}

/* Gives the EtherType behind up to two VLAN tags. */
INLINE __u16 parse_ethernet(struct xdp_md *context, struct packet *packet)
{
	packet->at = (void *)(long)context->data;
	packet->end = (void *)(long)context->data_end;
	if (!take(packet, packet->ethernet))
		return 0;
	__u16 type = packet->ethernet->h_proto;

#pragma unroll
	for (int i = 0; i < 2; i++) {
		if (type != bpf_htons(ETH_P_8021Q) && type != bpf_htons(ETH_P_8021AD))
			break;
		__u16 (*tag)[2];

		if (!take(packet, tag))
			return 0;
		type = (*tag)[1];
		packet->is_tagged = true;
	}
	return type;
}

INLINE bool parse_ipv4(struct packet *packet)
{
	struct iphdr *ip;

	if (!take(packet, ip) || *(__u8 *)ip != IPV4_WITHOUT_OPTIONS || ip->protocol != IPPROTO_UDP ||
	    ip->frag_off & ~bpf_htons(DONT_FRAGMENT) || fold(sum_words(ip, 5)))
		return false;
	packet->ip = ip;
	packet->udp_length = bpf_ntohs(ip->tot_len) - sizeof(*ip);
	packet->source[2] = packet->destination[2] = bpf_htonl(0xffff);
	packet->source[3] = ip->saddr;
	packet->destination[3] = ip->daddr;
	return true;
}

INLINE bool parse_ipv6(struct packet *packet)
{
	struct ipv6hdr *ip;

	if (!take(packet, ip) || ip->version != 6 || ip->nexthdr != IPPROTO_UDP)
		return false;
	packet->ip = ip;
	packet->is_ipv6 = true;
	packet->udp_length = bpf_ntohs(ip->payload_len);
	__builtin_memcpy(packet->source, &ip->saddr, 16);
	__builtin_memcpy(packet->destination, &ip->daddr, 16);
	return true;
}

/* Whether what follows is a whole UDP datagram with room for an NTP header. */
INLINE bool parse_datagram(struct packet *packet, __u16 type)
{
	if (!(type == bpf_htons(ETH_P_IP) ? parse_ipv4(packet) :
					    type == bpf_htons(ETH_P_IPV6) && parse_ipv6(packet)))
		return false;
	return take(packet, packet->udp) && take(packet, packet->ntp) &&
	       bpf_ntohs(packet->udp->len) == packet->udp_length &&
	       packet->udp_length >= sizeof(struct udphdr) + sizeof(struct ntp) &&
	       packet->udp_length <= packet->end - (void *)packet->udp;
}

INLINE bool parse(struct xdp_md *context, struct packet *packet)
{
	return parse_datagram(packet, parse_ethernet(context, packet));
}

INLINE __u32 ntp_length(const struct packet *packet)
{
	return packet->udp_length - sizeof(struct udphdr);
}

/* Whether the packet is a client request with no extension field and no MAC. */
INLINE bool is_bare_request(const struct packet *packet)
{
	return ntp_length(packet) == sizeof(struct ntp) && (packet->ntp->flags & 7) == MODE_CLIENT;
}

INLINE __u64 sum_addresses(const struct packet *packet)
{
	return packet->is_ipv6 ? sum_words(packet->source, 4) + sum_words(packet->destination, 4) :
				 (__u64)packet->source[3] + packet->destination[3];
}

/* The sum of the pseudo-header and the UDP header. */
INLINE __u64 sum_headers(const struct packet *packet)
{
	return sum_addresses(packet) + bpf_htons(IPPROTO_UDP) + packet->udp->len + sum_words(packet->udp, 2);
}

/*
 * The folded sum of part of the frame, or -1. It is static, since a global function can be verified
 * only by a kernel that has BTF, and Raspberry Pi OS's has none.
 */
static __noinline int sum_span(struct xdp_md *context, __u32 offset, __u32 length)
{
	__u32 chunk[32];
	__u64 sum = 0;

	for (int i = 0; i < 14 && length; i++) {
		__u64 size = length < sizeof(chunk) ? length : sizeof(chunk);

		barrier_var(size);
		if (size < 4 || size > sizeof(chunk) || bpf_xdp_load_bytes(context, offset, chunk, size))
			return -1;
		sum += (__u32)bpf_csum_diff(0, 0, chunk, size, 0);
		offset += size;
		length -= size;
	}
	return length ? -1 : (__u16)~fold(sum);
}

/* One step of `sum_short_span`, for one bit of its length. */
#define add_words_if(count)                    \
	if (length & (count) * 4) {            \
		if (at + (count) * 4 > end)    \
			return -1;             \
		sum += sum_words(at, (count)); \
		at += (count) * 4;             \
	}

/* Like `sum_span`, for up to SHORT_SPAN bytes. Reading in place spares NTS requests four helper calls. */
static __noinline int sum_short_span(struct xdp_md *context, __u64 offset, __u64 length)
{
	void *at = (void *)(long)context->data, *end = (void *)(long)context->data_end;
	__u64 sum = 0;

	barrier_var(offset);
	if (offset > LONGEST_HEADERS)
		return -1;
	at += offset;
	add_words_if(32);
	add_words_if(16);
	add_words_if(8);
	add_words_if(4);
	add_words_if(2);
	add_words_if(1);
	return (__u16)~fold(sum);
}

/* Whether the UDP checksum is right. Only IPv4 may go without one. */
INLINE bool has_good_checksum(struct xdp_md *context, const struct packet *packet)
{
	__u32 rest = ntp_length(packet) - sizeof(struct ntp);
	int rest_sum = 0;

	if (rest % 4)
		return false;
	if (!packet->udp->check)
		return !packet->is_ipv6;
	if (rest > SHORT_SPAN)
		rest_sum = sum_span(context, packet->at - (void *)packet->ethernet, rest);
	else if (rest)
		rest_sum = sum_short_span(context, packet->at - (void *)packet->ethernet, rest);
	return rest_sum >= 0 && !fold(sum_headers(packet) + sum_words(packet->ntp, 12) + rest_sum);
}

/*
 * Sends the packet back whence it came, given the sum of its new payload. The checksums are summed
 * from the values and not from the frame, since reading a word stalls while parts of it are still
 * being written.
 */
INLINE void turn_around(struct packet *packet, __u64 payload_sum)
{
	struct udphdr *udp = packet->udp;
	__u16 *macs = (__u16 *)packet->ethernet;
	__u16 from_port = udp->dest, to_port = udp->source, length = udp->len;
	__u64 addresses = sum_addresses(packet);

#pragma unroll
	for (int i = 0; i < 3; i++) {
		__u16 ours = macs[i];

		macs[i] = macs[i + 3];
		macs[i + 3] = ours;
	}
	if (packet->is_ipv6) {
		struct ipv6hdr *ip = packet->ip;

		*(__u32 *)ip = bpf_htonl(6 << 28);
		ip->hop_limit = REPLY_TTL;
		__builtin_memcpy(&ip->saddr, packet->destination, 16);
		__builtin_memcpy(&ip->daddr, packet->source, 16);
	} else {
		struct iphdr *ip = packet->ip;
		__u64 constant_fields = bpf_htons(IPV4_WITHOUT_OPTIONS << 8) + bpf_htons(DONT_FRAGMENT) +
					bpf_htons(REPLY_TTL << 8 | IPPROTO_UDP);

		ip->tos = ip->id = 0;
		ip->frag_off = bpf_htons(DONT_FRAGMENT);
		ip->ttl = REPLY_TTL;
		ip->saddr = packet->destination[3];
		ip->daddr = packet->source[3];
		ip->check = fold(constant_fields + ip->tot_len + addresses);
	}
	udp->source = from_port;
	udp->dest = to_port;
	/* The length is in both the pseudo-header and the UDP header. */
	__u64 headers = addresses + bpf_htons(IPPROTO_UDP) + from_port + to_port + 2ULL * length;

	udp->check = fold(headers + payload_sum) ?: 0xffff;
}

#define MAP(name, kind, key_type, value_type, entries, flags) \
	struct {                                              \
		__uint(type, kind);                           \
		__uint(key_size, sizeof(key_type));           \
		__uint(value_size, sizeof(value_type));       \
		__uint(max_entries, entries);                 \
		__uint(map_flags, flags);                     \
	} name SEC(".maps")

INLINE void *element(void *array, __u32 index)
{
	return bpf_map_lookup_elem(array, &index);
}

/*
 * The kernel gives hardware timestamps only to programs whose licence is compatible with its own.
 */
char LICENSE[] SEC("license") = "Dual MIT/GPL";
