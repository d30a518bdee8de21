// SPDX-License-Identifier: MIT OR GPL-2.0
/* card0 stamps packets and runs native XDP. wire0 is the plain interface at the cable's far end. */
#include <linux/delay.h>
#include <linux/etherdevice.h>
#include <linux/ethtool.h>
#include <linux/filter.h>
#include <linux/ip.h>
#include <linux/net_tstamp.h>
#include <linux/ptp_classify.h>
#include <linux/udp.h>
#include <net/xdp.h>

#include "fake_hardware.h"

/* Between the cable and the driver. It is long, so that no software stamp can pass for the card's. */
#define TRANSIT_MICROS 200
#define HAS_XDP_STAMPS (LINUX_VERSION_CODE >= KERNEL_VERSION(6, 3, 0))

static long last_arrival, last_departure;
module_param(last_arrival, long, 0444);
MODULE_PARM_DESC(last_arrival, "When the last frame really reached the card");
module_param(last_departure, long, 0444);
MODULE_PARM_DESC(last_departure, "When the last frame really left the card");

static bool loses_stamps;
module_param(loses_stamps, bool, 0644);
MODULE_PARM_DESC(loses_stamps, "Stamp no arrivals, although the clock runs and the settings say otherwise");

static bool stamps_only_ptp;
module_param(stamps_only_ptp, bool, 0644);
MODULE_PARM_DESC(stamps_only_ptp, "Refuse to stamp all packets, as i40e does");

static uint speed;
module_param(speed, uint, 0644);
MODULE_PARM_DESC(speed, "The link speed to report, in Mb/s; zero is unknown");

static uint programmings;
module_param(programmings, uint, 0444);
MODULE_PARM_DESC(programmings, "How often SIOCSHWTSTAMP has been called");

static struct net_device *card, *wire;
static struct hwtstamp_config stamping;
static struct bpf_prog __rcu *program;
static struct xdp_rxq_info queue_info;
static struct sk_buff_head arrivals;
static struct napi_struct napi;

struct stamped_buff {
	struct xdp_buff xdp;
	ktime_t stamp;
};

static void deliver(struct net_device *to, const void *frame, unsigned int length, ktime_t stamp)
{
	struct sk_buff *skb = netdev_alloc_skb_ip_align(to, length);

	if (!skb)
		return;
	skb_put_data(skb, frame, length);
	skb->protocol = eth_type_trans(skb, to);
	skb_hwtstamps(skb)->hwtstamp = stamp;
	netif_rx(skb);
}

static void depart(const void *frame, unsigned int length)
{
	udelay(TRANSIT_MICROS);
	last_departure = ktime_get_raw_ns();
	deliver(wire, frame, length, 0);
}

/* Whether a frame is an IPv4 datagram to PTP's event port. */
static bool is_ptp_event(const struct sk_buff *skb)
{
	const struct iphdr *ip = (void *)skb->data + ETH_HLEN;
	const struct udphdr *udp = (void *)(ip + 1);

	return skb_headlen(skb) >= ETH_HLEN + sizeof(*ip) + sizeof(*udp) && skb->protocol == htons(ETH_P_IP) &&
	       ip->protocol == IPPROTO_UDP && udp->dest == htons(PTP_EV_PORT);
}

static netdev_tx_t card_transmit(struct sk_buff *skb, struct net_device *device)
{
	bool is_stamped = skb_shinfo(skb)->tx_flags & SKBTX_HW_TSTAMP && stamping.tx_type != HWTSTAMP_TX_OFF;

	if (is_stamped)
		skb_shinfo(skb)->tx_flags |= SKBTX_IN_PROGRESS;
	skb_tx_timestamp(skb);
	depart(skb->data, skb->len);
	if (is_stamped)
		skb_tstamp_tx(skb, &(struct skb_shared_hwtstamps){ .hwtstamp = clock_at(last_departure) });
	dev_consume_skb_any(skb);
	return NETDEV_TX_OK;
}

static netdev_tx_t wire_transmit(struct sk_buff *skb, struct net_device *device)
{
	bool is_wanted_ptp = stamping.rx_filter == HWTSTAMP_FILTER_PTP_V2_EVENT && is_ptp_event(skb);
	bool is_stamped = (stamping.rx_filter == HWTSTAMP_FILTER_ALL || is_wanted_ptp) && !loses_stamps;

	skb_tx_timestamp(skb);
	last_arrival = ktime_get_raw_ns();
	*(ktime_t *)skb->cb = is_stamped ? clock_at(last_arrival) : 0;
	udelay(TRANSIT_MICROS);
	skb_queue_tail(&arrivals, skb);
	napi_schedule(&napi);
	return NETDEV_TX_OK;
}

static void receive(const struct sk_buff *skb)
{
	struct stamped_buff buff = { .stamp = *(ktime_t *)skb->cb };
	struct bpf_prog *attached = rcu_dereference_bh(program);
	struct xdp_buff *xdp = &buff.xdp;
	struct page *page = dev_alloc_page();

	if (!page)
		return;
	xdp_init_buff(xdp, PAGE_SIZE, &queue_info);
	xdp_prepare_buff(xdp, page_address(page), XDP_PACKET_HEADROOM, skb->len, true);
	memcpy(xdp->data, skb->data, skb->len);
	switch (attached ? bpf_prog_run_xdp(attached, xdp) : XDP_PASS) {
	case XDP_PASS:
		deliver(card, xdp->data, xdp->data_end - xdp->data, buff.stamp);
		break;
	case XDP_TX:
		depart(xdp->data, xdp->data_end - xdp->data);
		break;
	case XDP_REDIRECT:
		/* On success the page is no longer ours. */
		if (!xdp_do_redirect(card, xdp, attached))
			return;
	}
	put_page(page);
}

static int poll(struct napi_struct *napi, int budget)
{
	struct sk_buff *skb;
	int done;

	for (done = 0; done < budget && (skb = skb_dequeue(&arrivals)); done++) {
		receive(skb);
		consume_skb(skb);
	}
	xdp_do_flush();
	if (done < budget)
		napi_complete_done(napi, done);
	return done;
}

static int set_program(struct net_device *device, struct netdev_bpf *request)
{
	struct bpf_prog *old;

	if (request->command != XDP_SETUP_PROG)
		return -EOPNOTSUPP;
	old = rcu_replace_pointer(program, request->prog, true);
	if (old)
		bpf_prog_put(old);
	return 0;
}

static int stamping_ioctl(struct net_device *device, struct ifreq *request, int command)
{
	struct hwtstamp_config wanted = stamping;

	if (command != SIOCSHWTSTAMP && command != SIOCGHWTSTAMP)
		return -EOPNOTSUPP;
	if (command == SIOCSHWTSTAMP && copy_from_user(&wanted, request->ifr_data, sizeof(wanted)))
		return -EFAULT;
	if (stamps_only_ptp && (wanted.rx_filter == HWTSTAMP_FILTER_ALL || wanted.rx_filter == HWTSTAMP_FILTER_NTP_ALL))
		return -ERANGE;
	stamping = wanted;
	programmings += command == SIOCSHWTSTAMP;
	return copy_to_user(request->ifr_data, &stamping, sizeof(stamping)) ? -EFAULT : 0;
}

#if LINUX_VERSION_CODE >= KERNEL_VERSION(6, 11, 0)
static int describe_stamping(struct net_device *device, struct kernel_ethtool_ts_info *info)
#else
static int describe_stamping(struct net_device *device, struct ethtool_ts_info *info)
#endif
{
	ethtool_op_get_ts_info(device, info);
	info->so_timestamping |= SOF_TIMESTAMPING_TX_HARDWARE | SOF_TIMESTAMPING_RX_HARDWARE |
				 SOF_TIMESTAMPING_RAW_HARDWARE;
	info->phc_index = clock_index();
	info->tx_types = BIT(HWTSTAMP_TX_OFF) | BIT(HWTSTAMP_TX_ON) | BIT(HWTSTAMP_TX_ONESTEP_SYNC);
	info->rx_filters = BIT(HWTSTAMP_FILTER_NONE) | BIT(HWTSTAMP_FILTER_PTP_V2_EVENT);
	if (!stamps_only_ptp)
		info->rx_filters |= BIT(HWTSTAMP_FILTER_ALL);
	return 0;
}

#if HAS_XDP_STAMPS
static int stamp_for_xdp(const struct xdp_md *context, u64 *stamp)
{
	*stamp = ((const struct stamped_buff *)context)->stamp;
	return *stamp ? 0 : -ENODATA;
}

static const struct xdp_metadata_ops metadata_ops = { .xmo_rx_timestamp = stamp_for_xdp };
#endif

static int describe_link(struct net_device *device, struct ethtool_link_ksettings *settings)
{
	settings->base.speed = speed ?: SPEED_UNKNOWN;
	settings->base.duplex = DUPLEX_FULL;
	return 0;
}

static void describe_driver(struct net_device *device, struct ethtool_drvinfo *info)
{
	strscpy(info->driver, KBUILD_MODNAME, sizeof(info->driver));
}

static const struct ethtool_ops card_ethtool_ops = {
	.get_drvinfo = describe_driver,
	.get_ts_info = describe_stamping,
	.get_link_ksettings = describe_link,
};
static const struct net_device_ops wire_ops = {
	.ndo_start_xmit = wire_transmit,
	.ndo_set_mac_address = eth_mac_addr,
};
static const struct net_device_ops card_ops = {
	.ndo_start_xmit = card_transmit,
	.ndo_set_mac_address = eth_mac_addr,
	.ndo_eth_ioctl = stamping_ioctl,
	.ndo_bpf = set_program,
};

static struct net_device *make_device(const char *name, const struct net_device_ops *ops)
{
	struct net_device *device = alloc_netdev(0, name, NET_NAME_PREDICTABLE, ether_setup);

	if (device) {
		device->netdev_ops = ops;
		eth_hw_addr_random(device);
	}
	return device;
}

void card_stop(void)
{
	napi_disable(&napi);
	if (wire->reg_state == NETREG_REGISTERED)
		unregister_netdev(wire);
	if (card->reg_state == NETREG_REGISTERED)
		unregister_netdev(card);
	skb_queue_purge(&arrivals);
	xdp_rxq_info_unreg(&queue_info);
	free_netdev(wire);
	free_netdev(card);
}

int card_start(void)
{
	int error;

	card = make_device("card0", &card_ops);
	if (!card)
		return -ENOMEM;
	wire = make_device("wire0", &wire_ops);
	if (!wire) {
		free_netdev(card);
		return -ENOMEM;
	}
	card->ethtool_ops = &card_ethtool_ops;
#if HAS_XDP_STAMPS
	card->xdp_metadata_ops = &metadata_ops;
	card->xdp_features = NETDEV_XDP_ACT_BASIC | NETDEV_XDP_ACT_REDIRECT;
#endif
	skb_queue_head_init(&arrivals);
	netif_napi_add(card, &napi, poll);
	napi_enable(&napi);
	error = xdp_rxq_info_reg(&queue_info, card, 0, napi.napi_id) ?:
		xdp_rxq_info_reg_mem_model(&queue_info, MEM_TYPE_PAGE_ORDER0, NULL) ?:
		register_netdev(card) ?: register_netdev(wire);
	if (error)
		card_stop();
	return error;
}
