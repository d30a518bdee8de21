/* The limits of the benchmark: echoes that do only what the generator needs to count a reply. */
#include "packet.h"
#include "shared.h"

#define HEADERS (sizeof(struct ethhdr) + sizeof(struct iphdr) + sizeof(struct udphdr))

MAP(sockets, BPF_MAP_TYPE_XSKMAP, __u32, __u32, MAX_QUEUES, 0);

INLINE struct iphdr *ntp_packet(struct xdp_md *context)
{
	struct ethhdr *ethernet = (void *)(long)context->data;
	struct iphdr *ip = (void *)(ethernet + 1);

	if ((void *)ethernet + HEADERS + sizeof(struct ntp) > (void *)(long)context->data_end)
		return 0;
	return ethernet->h_proto == bpf_htons(ETH_P_IP) && ip->protocol == IPPROTO_UDP ? ip : 0;
}

SEC("xdp")
int steer(struct xdp_md *context)
{
	return ntp_packet(context) ? bpf_redirect_map(&sockets, context->rx_queue_index, XDP_PASS) : XDP_PASS;
}

#define SWAP(a, b) ({ typeof(a) kept = a; a = b; b = kept; })

SEC("xdp")
int echo(struct xdp_md *context)
{
	struct iphdr *ip = ntp_packet(context);

	if (!ip)
		return XDP_PASS;
	__u16 *macs = (void *)ip - sizeof(struct ethhdr);
	struct udphdr *udp = (void *)(ip + 1);
	struct ntp *ntp = (void *)(udp + 1);

	for (int i = 0; i < 3; i++)
		SWAP(macs[i], macs[i + 3]);
	SWAP(ip->saddr, ip->daddr);
	SWAP(udp->source, udp->dest);
	udp->check = 0;
	ntp->flags = 4 << 3 | MODE_SERVER;
	ntp->stratum = 1;
	ntp->origin = ntp->receive = ntp->transmit;
	return XDP_TX;
}
