// SPDX-License-Identifier: GPL-2.0
/* The module's start and end, and the virtio NICs that it finds. The RTNL covers their list. */
#include "tcps.h"

#include <linux/inetdevice.h>
#include <linux/module.h>
#include <linux/virtio.h>
#include <linux/virtio_config.h>
#include <linux/virtio_ring.h>
#include <net/addrconf.h>

/* tcps has no more queue pairs for a port. */
#define MOST_CHANNELS 16

struct workqueue_struct *tcps_workqueue;
static LIST_HEAD(nics);

/* A forged frame only makes the module look for news. */
static int on_frame(struct sk_buff *skb, struct net_device *dev, struct packet_type *type,
		    struct net_device *origin)
{
	struct tcps_nic *nic = container_of(type, struct tcps_nic, wakes);
	unsigned int i;

	for (i = 0; i < nic->count; i++) {
		struct tcps_channel *channel = &nic->channels[i];

		if (!READ_ONCE(channel->is_open))
			continue;
		tcps_on_wake(channel);
		if (!READ_ONCE(channel->shared->is_open))
			tcps_tick_within(channel, 0);
	}
	consume_skb(skb);
	return NET_RX_SUCCESS;
}

static bool is_virtio(struct net_device *dev)
{
	struct device *parent = dev->dev.parent;

	if (!parent || !is_virtio_device(parent) || dev->type != ARPHRD_ETHER)
		return false;
	/* tcps offers neither, and with them the used ring or the addresses would differ. */
	return !virtio_has_feature(dev_to_virtio(parent), VIRTIO_F_RING_PACKED) &&
	       !virtio_has_feature(dev_to_virtio(parent), VIRTIO_F_ACCESS_PLATFORM);
}

static void remove_nic(struct tcps_nic *nic)
{
	unsigned int i;

	if (nic->has_hooks)
		nf_unregister_net_hooks(dev_net(nic->dev), nic->hooks, ARRAY_SIZE(nic->hooks));
	dev_remove_pack(&nic->wakes);
	for (i = 0; i < nic->count; i++)
		tcps_free_channel(&nic->channels[i]);
	list_del(&nic->node);
	kvfree(nic);
}

static void add_nic(struct net_device *dev)
{
	unsigned int count = min_t(unsigned int, dev->num_tx_queues, MOST_CHANNELS);
	struct tcps_nic *nic = kvzalloc(struct_size(nic, channels, count), GFP_KERNEL);

	if (!nic)
		return;
	nic->dev = dev;
	mutex_init(&nic->hooks_lock);
	spin_lock_init(&nic->lock);
	for (; nic->count < count; nic->count++) {
		struct tcps_channel *channel = &nic->channels[nic->count];

		channel->shared = (void *)__get_free_pages(GFP_KERNEL | __GFP_ZERO,
							   get_order(sizeof(*channel->shared)));
		if (!channel->shared)
			break;
		channel->nic = nic;
		channel->queue = nic->count;
		INIT_DELAYED_WORK(&channel->tick, tcps_tick);
	}
	nic->wakes = (struct packet_type){ .type = htons(ETH_P_802_EX1), .dev = dev,
					   .func = on_frame };
	dev_add_pack(&nic->wakes);
	list_add(&nic->node, &nics);
}

static int on_device(struct notifier_block *block, unsigned long event, void *data)
{
	struct net_device *dev = netdev_notifier_info_to_dev(data);
	struct tcps_nic *nic;
	unsigned int i;

	if (event == NETDEV_REGISTER && is_virtio(dev))
		add_nic(dev);
	list_for_each_entry(nic, &nics, node)
		if (nic->dev == dev)
			break;
	if (list_entry_is_head(nic, &nics, node))
		return NOTIFY_DONE;

	for (i = 0; i < nic->count; i++) {
		if (event == NETDEV_UP)
			WRITE_ONCE(nic->channels[i].runs, true);
		if (event == NETDEV_UP || event == NETDEV_CHANGE || event == NETDEV_NOTIFY_PEERS)
			tcps_tick_within(&nic->channels[i], 0);
		if (event == NETDEV_GOING_DOWN)
			tcps_close_channel(&nic->channels[i]);
	}
	if (event == NETDEV_UNREGISTER)
		remove_nic(nic);
	return NOTIFY_DONE;
}

/* tcps must not go on acknowledging for an address that the guest has given up. */
static int on_address(unsigned long event, const struct in6_addr *address)
{
	struct tcps_conn *conn;
	struct tcps_nic *nic;
	unsigned int bucket;

	if (event != NETDEV_DOWN)
		return NOTIFY_DONE;
	rcu_read_lock();
	list_for_each_entry(nic, &nics, node)
		hash_for_each_rcu(nic->table, bucket, conn, node)
			if (ipv6_addr_equal(&conn->tuple.local, address))
				tcps_ask_to_leave(conn, TCPS_PATH);
	rcu_read_unlock();
	return NOTIFY_DONE;
}

static int on_ipv4_address(struct notifier_block *block, unsigned long event, void *data)
{
	struct in6_addr address;

	ipv6_addr_set_v4mapped(((struct in_ifaddr *)data)->ifa_local, &address);
	return on_address(event, &address);
}

static int on_ipv6_address(struct notifier_block *block, unsigned long event, void *data)
{
	return on_address(event, &((struct inet6_ifaddr *)data)->addr);
}

static struct notifier_block devices = { .notifier_call = on_device };
static struct notifier_block ipv4_addresses = { .notifier_call = on_ipv4_address };
static struct notifier_block ipv6_addresses = { .notifier_call = on_ipv6_address };

static int __init tcps_init(void)
{
	int error = -ENOMEM;

	tcps_workqueue = alloc_workqueue("tcps", WQ_UNBOUND | WQ_HIGHPRI, 0);
	if (!tcps_workqueue)
		return error;
	error = tcps_calls_init();
	if (error)
		goto no_calls;
	error = register_netdevice_notifier(&devices);
	if (error)
		goto no_devices;
	/* These fail only for a block that is registered already. */
	register_inetaddr_notifier(&ipv4_addresses);
	register_inet6addr_notifier(&ipv6_addresses);
	return 0;
no_devices:
	tcps_calls_exit();
no_calls:
	destroy_workqueue(tcps_workqueue);
	return error;
}

static void __exit tcps_exit(void)
{
	unregister_inet6addr_notifier(&ipv6_addresses);
	unregister_inetaddr_notifier(&ipv4_addresses);
	/* The notifier is told that each NIC goes down, and then that it is gone. */
	unregister_netdevice_notifier(&devices);
	tcps_calls_exit();
	destroy_workqueue(tcps_workqueue);
}

module_init(tcps_init);
module_exit(tcps_exit);
MODULE_DESCRIPTION("Socket rings for guests of tcps");
MODULE_LICENSE("GPL");
MODULE_VERSION(__stringify(TCPS_MAJOR.TCPS_MINOR.TCPS_PATCH));
