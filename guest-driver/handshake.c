// SPDX-License-Identifier: GPL-2.0
/*
 * Names a channel to tcps, and kicks it.
 *
 * Any process with a raw socket can send these frames. So tcps answers in the
 * used ring of the transmit queue, which only the kernel can read, with a
 * secret that it takes once.
 */
#include "tcps.h"

#include <linux/virtio.h>
#include <linux/virtio_config.h>
#include <linux/virtio_ring.h>

/* The driver frees its queues only after it has detached the device under this lock. */
static struct virtqueue *lock_queue(struct tcps_channel *channel)
	__acquires(&queue->_xmit_lock)
{
	struct net_device *dev = channel->nic->dev;
	struct virtio_device *device = dev_to_virtio(dev->dev.parent);
	struct netdev_queue *queue = netdev_get_tx_queue(dev, channel->queue);
	struct virtqueue *found;

	__netif_tx_lock_bh(queue);
	if (!netif_device_present(dev) || !netif_running(dev) || netif_xmit_frozen_or_stopped(queue))
		return NULL;
	virtio_device_for_each_vq(device, found)
		if (found->index == 2 * channel->queue + 1)
			return found;
	return NULL;
}

static void unlock_queue(struct tcps_channel *channel)
	__releases(&queue->_xmit_lock)
{
	__netif_tx_unlock_bh(netdev_get_tx_queue(channel->nic->dev, channel->queue));
}

/* A queue that is stopped has frames for tcps, which is therefore awake. */
void tcps_kick(struct tcps_channel *channel)
{
	struct virtqueue *queue = lock_queue(channel);

	if (queue)
		virtqueue_notify(queue);
	unlock_queue(channel);
}

static int read_available(struct tcps_channel *channel)
{
	struct virtqueue *queue = lock_queue(channel);
	int index = -EBUSY;

	if (queue)
		index = virtio16_to_cpu(queue->vdev, virtqueue_get_vring(queue)->avail->idx);
	unlock_queue(channel);
	return index;
}

/* The answer to the frames from start to end, zero for none, or -EAGAIN while they are not used. */
static s64 read_answer(struct tcps_channel *channel, u16 start, u16 end)
{
	struct virtqueue *queue = lock_queue(channel);
	const struct vring *ring;
	s64 answer = -EAGAIN;
	u16 used, at;

	if (!queue)
		goto unlock;
	ring = virtqueue_get_vring(queue);
	used = virtio16_to_cpu(queue->vdev, READ_ONCE(ring->used->idx));
	/* An element is read after the index that covers it. */
	virt_rmb();
	if ((u16)(virtio16_to_cpu(queue->vdev, ring->avail->idx) - start) > ring->num) {
		/* Later frames have taken their places. */
		answer = -EBUSY;
	} else if ((s16)(used - end) >= 0) {
		answer = 0;
		for (at = start; at != end; at++)
			answer = max_t(s64, answer, virtio32_to_cpu(queue->vdev,
								    ring->used->ring[at % ring->num].len));
	}
unlock:
	unlock_queue(channel);
	return answer;
}

static s64 ask(struct tcps_channel *channel, const struct tcps_message *message)
{
	struct sk_buff *skb = alloc_skb(LL_MAX_HEADER + sizeof(*message), GFP_KERNEL);
	unsigned long deadline = jiffies + TCPS_TIMEOUT;
	int start = read_available(channel), end;
	s64 answer;

	if (!skb)
		return -ENOMEM;
	skb_reserve(skb, LL_MAX_HEADER);
	skb_put_data(skb, message, sizeof(*message));
	skb_reset_mac_header(skb);
	skb_set_network_header(skb, ETH_HLEN);
	skb->protocol = message->eth.h_proto;
	skb->dev = channel->nic->dev;
	/* This way passes no packet socket and no tc program, which could show the secret. */
	if (dev_direct_xmit(skb, channel->queue) != NETDEV_TX_OK)
		return -EBUSY;
	end = read_available(channel);
	if (start < 0 || end < 0)
		return -EBUSY;
	while ((answer = read_answer(channel, start, end)) == -EAGAIN &&
	       time_before(jiffies, deadline))
		usleep_range(200, 400);
	return answer;
}

/*
 * Has the backend forget what it was named before, and take a channel at this
 * address, or none at zero. Returns 1 if it has one now, 0 if it is sure to
 * have none, or an error if that is not known.
 */
int tcps_name_channel(struct tcps_channel *channel, phys_addr_t address)
{
	struct tcps_message message = {
		.eth.h_proto = htons(ETH_P_802_EX1),
		.magic = { 't', 'c', 'p', 's' },
		.kind = TCPS_HELLO,
		.layout = TCPS_LAYOUT,
		.release = { TCPS_MAJOR, TCPS_MINOR, TCPS_PATCH },
	};
	u64 secret = 0;
	s64 answer;

	/* A switch passes on no frame that is addressed to its own sender. */
	memcpy(message.eth.h_source, channel->nic->dev->dev_addr, ETH_ALEN);
	memcpy(message.eth.h_dest, channel->nic->dev->dev_addr, ETH_ALEN);
	for (message.part = 0; message.part < 2; message.part++) {
		answer = ask(channel, &message);
		if (answer < 0)
			return answer;
		if (answer >> TCPS_ANSWER_BITS != TCPS_ANSWER_SECRET)
			return 0;
		secret |= (answer & (BIT(TCPS_ANSWER_BITS) - 1)) << (message.part * TCPS_ANSWER_BITS);
	}
	message.kind = TCPS_REGISTER;
	message.secret = secret;
	message.address = address;
	channel->is_named = true;
	answer = ask(channel, &message);
	if (answer >> TCPS_ANSWER_BITS != TCPS_ANSWER_DONE)
		return -EAGAIN;
	channel->has_answered = true;
	return (u8)answer == TCPS_LAYOUT;
}
