/* The AF_XDP sockets, and the flow control that keeps a slow reader from starving the driver. */
#pragma once

#include "packet.h"
#include "shared.h"

MAP(sockets, BPF_MAP_TYPE_XSKMAP, __u32, __u32, MAX_QUEUES, 0);
MAP(steering, BPF_MAP_TYPE_ARRAY, __u32, struct Steering, MAX_QUEUES, BPF_F_MMAPABLE);

/*
 * Gives XDP_REDIRECT if this queue's socket has room for one more frame, and counts that frame.
 * A queue without a socket leaves its packets to the kernel. A full socket has them dropped, since
 * passing a flood up the stack would take the processor from the host's own traffic.
 */
INLINE int reserve_room(struct xdp_md *context)
{
	struct Steering *queue = element(&steering, context->rx_queue_index);

	if (!queue || !element(&sockets, context->rx_queue_index))
		return XDP_PASS;
	if ((__s64)(*(volatile __u64 *)&queue->limit - queue->steered) <= 0) {
		__sync_fetch_and_add(&queue->dropped, 1);
		return XDP_DROP;
	}
	queue->steered++;
	return XDP_REDIRECT;
}
