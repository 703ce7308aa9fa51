/* SPDX-License-Identifier: GPL-2.0 */
/*
 * tcps_guest: a busy TCP socket exchanges its bytes with tcps through rings.
 *
 * Each transmit queue of a virtio NIC has a channel, which is memory that the
 * module has named to tcps. tcps offers a connection in one of its slots. The
 * module finds the socket by its next segment, and *attaches*: it swaps the
 * socket's operations. When tcps invites it, the socket's next call *parks*
 * the socket: its queues go to the rings, and its TCP rests. Either side can
 * *leave* at any time. The bytes then go back to the queues, and TCP goes on.
 *
 * Memory that tcps knows of is freed only when tcps has said that it has left,
 * or a handshake shows that the backend holds no channel.
 */
#ifndef TCPS_H
#define TCPS_H

#define pr_fmt(fmt) KBUILD_MODNAME ": " fmt

#include <linux/hashtable.h>
#include <linux/netfilter.h>
#include <linux/sizes.h>

#include "compat.h"
#include "layout.h"

#define TCPS_MAJOR 0
#define TCPS_MINOR 1
#define TCPS_PATCH 0

#define TCPS_TICK	(HZ / 10)
/* After this long without an answer, or without an invitation, the module leaves. */
#define TCPS_TIMEOUT	HZ
#define TCPS_CHUNK	SZ_32K
#define TCPS_GFP	(GFP_KERNEL | __GFP_NOWARN | __GFP_NORETRY)

struct tcps_nic;

struct tcps_channel {
	struct tcps_nic *nic;
	u16 queue;
	struct tcps_shared *shared;
	struct tcps_conn __rcu *conns[TCPS_SLOTS];
	struct delayed_work tick;
	/* Its NIC is up, so its tick may be queued. */
	bool runs;
	/* The tick writes these. A backend may still use what it has been named. */
	bool is_open, is_named, has_answered;
	unsigned long answered_at, retry_after;
};

struct tcps_nic {
	struct list_head node;
	struct net_device *dev;
	struct packet_type wakes;
	struct nf_hook_ops hooks[4];
	struct mutex hooks_lock;	/* for has_hooks */
	bool has_hooks;
	spinlock_t lock;		/* for changes of table, and of each channel's conns */
	DECLARE_HASHTABLE(table, 8);
	u16 count;
	struct tcps_channel channels[];
};

enum tcps_state { TCPS_OFFERED, TCPS_ATTACHED, TCPS_PARKED, TCPS_GONE };

/* The socket's lock covers its changes. It is freed by its channel's tick, after an RCU period. */
struct tcps_conn {
	struct hlist_node node;
	struct tcps_tuple tuple;
	struct tcps_channel *channel;
	struct tcps_slot *slot;
	struct sock *sk;
	enum tcps_state state;
	struct work_struct work;
	/* Why the work is to leave, or -1. */
	int must_leave;

	struct tcps_block *block;
	struct page_frag frag;
	/* The end of the bytes in the ring, which may be ahead of what tcps is shown. */
	u32 written;
	u32 tx_first, rx_first;
	/* In bytes: what each ring is charged for. */
	u32 tx_size, rx_size;

	/* Segments that have come for the parked socket. Their lock covers holds too. */
	struct sk_buff_head held;
	bool holds;
	int (*deliver)(struct net *net, struct sock *sk, struct sk_buff *skb);

	u8 next_hop[ETH_ALEN];
	u32 progress;
	unsigned long progress_at, checked_at, corked_at;
	struct list_head dead;
};

extern struct workqueue_struct *tcps_workqueue;

/* calls.c */
int tcps_calls_init(void);
void tcps_calls_exit(void);
bool tcps_swap_calls(struct tcps_conn *conn);
void tcps_restore_calls(struct tcps_conn *conn);
bool tcps_has_plain_sleeper(struct sock *sk);

/* channel.c */
void tcps_tell_host(struct tcps_conn *conn);
void tcps_take_events(struct tcps_channel *channel);
void tcps_on_wake(struct tcps_channel *channel);
void tcps_tick(struct work_struct *work);
void tcps_tick_within(struct tcps_channel *channel, unsigned long delay);
void tcps_close_channel(struct tcps_channel *channel);
void tcps_free_channel(struct tcps_channel *channel);

/* connection.c */
void tcps_on_event(struct tcps_channel *channel, unsigned int index);
void tcps_ask_to_leave(struct tcps_conn *conn, enum tcps_reason reason);
void tcps_watch(struct tcps_conn *conn);
int tcps_add_hooks(struct tcps_nic *nic);

/* handshake.c */
void tcps_kick(struct tcps_channel *channel);
int tcps_name_channel(struct tcps_channel *channel, phys_addr_t address);

/* move.c */
bool tcps_suits(const struct tcps_conn *conn);
void tcps_check(struct tcps_conn *conn, bool is_thorough);
void tcps_park(struct tcps_conn *conn);
void tcps_update_socket(struct tcps_conn *conn);
void tcps_leave(struct tcps_conn *conn, enum tcps_reason reason);

/* ring.c */
bool tcps_make_rings(struct tcps_conn *conn);
bool tcps_make_room(struct tcps_conn *conn);
void tcps_free_rings(struct tcps_conn *conn);
bool tcps_add_page(struct tcps_conn *conn, struct page *page, u32 offset, u32 len);
int tcps_write(struct tcps_conn *conn, struct msghdr *msg);
void tcps_flush(struct tcps_conn *conn);
int tcps_read(struct tcps_conn *conn, struct msghdr *msg, size_t len, int flags);

static inline enum tcps_host_state tcps_host_state(const struct tcps_slot *slot)
{
	/* tcps has written all that belongs to a state before it. */
	return virt_load_acquire(&slot->host);
}

static inline void tcps_set_state(struct tcps_slot *slot, enum tcps_guest_state state)
{
	/* tcps reads the rest of the slot after this. */
	virt_store_release(&slot->guest, state);
}

static inline u32 tcps_get(const u32 *position)
{
	/* The bytes and the descriptors that a position covers are used after it is read. */
	return virt_load_acquire(position);
}

static inline void tcps_put(u32 *position, u32 value)
{
	/* They are written, or done with, before it moves. */
	virt_store_release(position, value);
}

static inline struct tcps_desc *tcps_tx(const struct tcps_conn *conn, u32 number)
{
	return &conn->block->tx[number % TCPS_TX_DESCS];
}

static inline struct tcps_desc *tcps_rx(const struct tcps_conn *conn, u32 number)
{
	return &conn->block->rx[number % TCPS_RX_DESCS];
}

static inline struct page *tcps_page(const struct tcps_desc *desc)
{
	return pfn_to_page(PHYS_PFN(desc->address));
}

/* These need the socket's lock or RCU. All but the first only apply once it is parked. */
static inline bool tcps_is_parked(const struct tcps_conn *conn)
{
	/* It pairs with the store in tcps_park(), after which there is a block. */
	return conn && smp_load_acquire(&conn->state) == TCPS_PARKED;
}

static inline u32 tcps_unread(const struct tcps_conn *conn)
{
	u32 read = tcps_get(&conn->block->rx_read);

	return tcps_get(&conn->block->rx_received) - read;
}

/* A receive ring of this size holds what the socket's buffer would, beside a chunk that is in use. */
static inline u32 tcps_full_size(const struct tcps_conn *conn)
{
	return (u32)READ_ONCE(conn->sk->sk_rcvbuf) + TCPS_CHUNK;
}

/* Whether unread bytes are filling a receive ring that is smaller than that. */
static inline bool tcps_lacks_room(const struct tcps_conn *conn)
{
	u32 room = READ_ONCE(conn->block->rx_end) - READ_ONCE(conn->block->rx_received);
	u32 size = READ_ONCE(conn->rx_size);

	return room < size / 4 && size < tcps_full_size(conn);
}

static inline u32 tcps_progress(const struct tcps_conn *conn)
{
	return READ_ONCE(conn->block->tx_acked) + READ_ONCE(conn->block->rx_received);
}

static inline bool tcps_is_writable(const struct tcps_conn *conn)
{
	return !before(READ_ONCE(conn->block->tx_acked), READ_ONCE(conn->block->tx_wake));
}

#endif
