// SPDX-License-Identifier: GPL-2.0
/* A channel's news in both directions, and its tick, which opens it, watches it and frees. */
#include "tcps.h"

/* How often a channel without connections asks whether tcps is there. */
#define IDLE_TICK	(2 * HZ)
/* The longest waits between two handshakes: once tcps has answered, and before. */
#define KNOWN_RETRY	(2 * HZ)
#define LONGEST_RETRY	(64 * HZ)

static void wake_host(struct tcps_channel *channel)
{
	struct tcps_events *events = &channel->shared->for_host;

	/* tcps looks at the groups after it has seen this. */
	virt_store_release(&events->any, 1);
	/* tcps says that it sleeps, and then looks for news once more. */
	virt_mb();
	if (READ_ONCE(events->sleeps)) {
		WRITE_ONCE(events->sleeps, 0);
		tcps_kick(channel);
	}
}

/* It needs no lock. */
void tcps_tell_host(struct tcps_conn *conn)
{
	struct tcps_shared *shared = conn->channel->shared;
	unsigned int index = conn->slot - shared->slots;

	/* The news comes before its flag. */
	virt_store_release(&shared->for_host.slots[index], 1);
	/* The slot's flag comes before its group's. */
	virt_store_release(&shared->for_host.groups[index / TCPS_GROUP], 1);
	wake_host(conn->channel);
}

/* Clears the next flag from this index on, and returns its index, or the end. */
static unsigned int take_flag(u8 *flags, unsigned int index, unsigned int end)
{
	for (; index < end; index = round_down(index, 8) + 8) {
		u64 eight = READ_ONCE(*(u64 *)(flags + round_down(index, 8))) >> (index % 8 * 8);

		if (eight) {
			index += __ffs64(eight) / 8;
			WRITE_ONCE(flags[index], 0);
			/* News that comes after this sets the flag again. */
			virt_mb();
			return index;
		}
	}
	return end;
}

/* It needs no lock, and several CPUs may be in it. */
void tcps_take_events(struct tcps_channel *channel)
{
	struct tcps_events *events = &channel->shared->for_guest;
	unsigned int group = 0, index, end;

	rcu_read_lock();
	if (!READ_ONCE(channel->is_open))
		goto unlock;
	WRITE_ONCE(events->any, 0);
	/* As in take_flag(). */
	virt_mb();
	while ((group = take_flag(events->groups, group, TCPS_GROUP)) < TCPS_SLOTS / TCPS_GROUP) {
		index = group++ * TCPS_GROUP;
		end = index + TCPS_GROUP;
		while ((index = take_flag(events->slots, index, end)) < end)
			tcps_on_event(channel, index++);
	}
unlock:
	rcu_read_unlock();
}

/* Asks for the next wake-up, and takes the news that has come. */
void tcps_on_wake(struct tcps_channel *channel)
{
	WRITE_ONCE(channel->shared->for_guest.sleeps, 1);
	/* tcps sets its flags, and then looks whether the guest sleeps. */
	virt_mb();
	if (READ_ONCE(channel->shared->for_guest.any))
		tcps_take_events(channel);
}

static struct tcps_conn *conn_at(struct tcps_channel *channel, unsigned int index)
{
	/* Only the tick frees, or whoever has stopped it. */
	return rcu_dereference_protected(channel->conns[index], true);
}

/*
 * Frees the connections that both sides have left, or all that the guest has
 * if the backend has_forgotten them. Returns whether any are left.
 */
static bool reap(struct tcps_channel *channel, bool has_forgotten)
{
	struct tcps_conn *conn, *next;
	bool has_any = false;
	unsigned int index;
	LIST_HEAD(dead);

	for (index = 0; index < TCPS_SLOTS; index++) {
		conn = conn_at(channel, index);
		if (!conn)
			continue;
		has_any = true;
		if (READ_ONCE(conn->state) != TCPS_GONE) {
			tcps_watch(conn);
		} else if (has_forgotten || tcps_host_state(conn->slot) == HOST_LEFT) {
			/* The work delivers what is held, once whoever has left is done. */
			queue_work(tcps_workqueue, &conn->work);
			flush_work(&conn->work);
			spin_lock_bh(&channel->nic->lock);
			hash_del_rcu(&conn->node);
			RCU_INIT_POINTER(channel->conns[index], NULL);
			spin_unlock_bh(&channel->nic->lock);
			list_add(&conn->dead, &dead);
		}
	}
	if (!list_empty(&dead))
		synchronize_rcu();
	list_for_each_entry_safe(conn, next, &dead, dead) {
		cancel_work_sync(&conn->work);
		if (conn->sk)
			sock_put(conn->sk);
		tcps_free_rings(conn);
		kfree(conn);
	}
	return has_any;
}

/* A slot without a connection is free again once tcps has left it. */
static void tidy_slots(struct tcps_channel *channel)
{
	unsigned int index;

	for (index = 0; index < TCPS_SLOTS; index++) {
		struct tcps_slot *slot = &channel->shared->slots[index];
		u8 host = READ_ONCE(slot->host);

		if (host == HOST_OFFERED && !conn_at(channel, index)) {
			rcu_read_lock();
			tcps_on_event(channel, index);
			rcu_read_unlock();
		} else if (host == HOST_LEFT) {
			spin_lock_bh(&channel->nic->lock);
			if (!conn_at(channel, index)) {
				WRITE_ONCE(slot->guest, GUEST_NONE);
				/* A new offer must find the state above. */
				virt_store_release(&slot->host, HOST_FREE);
			}
			spin_unlock_bh(&channel->nic->lock);
		}
	}
}

static void leave_all(struct tcps_channel *channel, enum tcps_reason reason)
{
	unsigned int index;

	WRITE_ONCE(channel->is_open, false);
	synchronize_rcu();
	for (index = 0; index < TCPS_SLOTS; index++)
		if (conn_at(channel, index))
			tcps_ask_to_leave(conn_at(channel, index), reason);
	for (index = 0; index < TCPS_SLOTS; index++)
		if (conn_at(channel, index))
			flush_work(&conn_at(channel, index)->work);
}

/* All connections must have been left. Returns whether the channel is open. */
static bool name(struct tcps_channel *channel, phys_addr_t address)
{
	int outcome = tcps_name_channel(channel, address);

	if (outcome >= 0) {
		reap(channel, true);
		channel->is_named = outcome;
	}
	return outcome > 0;
}

static bool is_answered(struct tcps_channel *channel)
{
	struct tcps_shared *shared = channel->shared;

	if (!READ_ONCE(shared->for_host.ping)) {
		channel->answered_at = jiffies;
		WRITE_ONCE(shared->for_host.ping, 1);
		wake_host(channel);
	}
	return READ_ONCE(shared->is_open) &&
	       time_before(jiffies, channel->answered_at + TCPS_TIMEOUT);
}

void tcps_tick(struct work_struct *work)
{
	struct tcps_channel *channel = container_of(work, struct tcps_channel, tick.work);
	unsigned long delay;

	if (channel->is_open && !is_answered(channel))
		leave_all(channel, TCPS_HOST_SILENT);
	if (!channel->is_open && channel->queue < channel->nic->dev->real_num_tx_queues &&
	    name(channel, virt_to_phys(channel->shared)) && !tcps_add_hooks(channel->nic)) {
		channel->retry_after = 0;
		channel->answered_at = jiffies;
		WRITE_ONCE(channel->is_open, true);
	}
	if (channel->is_open) {
		tcps_on_wake(channel);
		tidy_slots(channel);
		delay = reap(channel, false) ? TCPS_TICK : IDLE_TICK;
	} else {
		delay = clamp_t(unsigned long, 2 * channel->retry_after, TCPS_TICK,
				channel->has_answered ? KNOWN_RETRY : LONGEST_RETRY);
		channel->retry_after = delay;
	}
	queue_delayed_work(tcps_workqueue, &channel->tick, delay);
}

/* It needs RCU or the RTNL. */
void tcps_tick_within(struct tcps_channel *channel, unsigned long delay)
{
	if (READ_ONCE(channel->runs) && (!delayed_work_pending(&channel->tick) ||
					 time_after(channel->tick.timer.expires, jiffies + delay)))
		mod_delayed_work(tcps_workqueue, &channel->tick, delay);
}

/* Takes all connections back, and stops the tick. is_named stays set if tcps does not answer. */
void tcps_close_channel(struct tcps_channel *channel)
{
	int tries;

	WRITE_ONCE(channel->runs, false);
	synchronize_rcu();
	cancel_delayed_work_sync(&channel->tick);
	leave_all(channel, TCPS_UNLOADED);
	for (tries = 0; tries < 3 && channel->is_named; tries++)
		name(channel, 0);
}

/* It must be closed. What tcps may still write to is never freed. */
void tcps_free_channel(struct tcps_channel *channel)
{
	bool is_in_use = channel->is_named && READ_ONCE(channel->shared->is_open);
	unsigned int index;

	for (index = 0; is_in_use && index < TCPS_SLOTS; index++)
		if (conn_at(channel, index))
			conn_at(channel, index)->block = NULL;
	reap(channel, true);
	if (is_in_use)
		netdev_warn(channel->nic->dev, "tcps does not answer, so its rings stay allocated\n");
	else
		free_pages((unsigned long)channel->shared, get_order(sizeof(*channel->shared)));
}
