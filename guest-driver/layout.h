/* SPDX-License-Identifier: GPL-2.0 */
/*
 * What the module and tcps share, as docs/ring-format.md describes it.
 *
 * Nothing here is changed by read-modify-write. With one CPU, neither the
 * kernel's atomics nor an emulator's are atomic towards the host.
 */
#ifndef TCPS_LAYOUT_H
#define TCPS_LAYOUT_H

#include <linux/if_ether.h>
#include <linux/in6.h>

#ifndef __LITTLE_ENDIAN
#error "The rings are little-endian."
#endif

#define TCPS_LAYOUT	1
#define TCPS_SLOTS	960
#define TCPS_GROUP	32
#define TCPS_RX_DESCS	256
#define TCPS_TX_DESCS	512

enum tcps_kind { TCPS_HELLO = 1, TCPS_REGISTER, TCPS_WAKE };

/* tcps answers a message in the length of its used element. */
#define TCPS_ANSWER_BITS	30
#define TCPS_ANSWER_SECRET	2
#define TCPS_ANSWER_DONE	3

struct tcps_message {
	struct ethhdr eth;
	char magic[4];
	u8 kind;
	u8 part;
	u8 layout;
	u8 release[3];
	u64 secret;
	u64 address;
	u8 padding[20];
} __packed;

/* The slots that have news for one side. */
struct tcps_events {
	u8 any;
	u8 sleeps;
	u8 ping;
	u8 reserved[29];
	u8 groups[TCPS_GROUP];
	u8 slots[TCPS_SLOTS];
};

/* Each side's byte of the owner's word. */
enum tcps_host_state { HOST_FREE, HOST_OFFERED, HOST_INVITED, HOST_RUNNING, HOST_LEFT };
enum tcps_guest_state { GUEST_NONE, GUEST_WILLING, GUEST_READY, GUEST_LEFT };

enum tcps_reason {
	TCPS_CLOSED,
	TCPS_CALL,
	TCPS_IDLE,
	TCPS_PATH,
	TCPS_NO_MEMORY,
	TCPS_UNLOADED,
	TCPS_HOST_SILENT,
};

/* IPv4 addresses are mapped. */
struct tcps_tuple {
	struct in6_addr local, remote;
	__be16 local_port, remote_port;
};

struct tcps_slot {
	u8 host;
	u8 guest;
	u8 reason;
	u8 reserved;
	struct tcps_tuple tuple;
	u64 block;
	u8 padding[16];
};

struct tcps_shared {
	u8 is_open;
	u8 reserved[2047];
	struct tcps_events for_host, for_guest;
	struct tcps_slot slots[TCPS_SLOTS];
};

/* The place of the bytes from seq on. */
struct tcps_desc {
	u64 address;
	u32 seq;
	u32 len;
};

#define TCPS_NAGLE	BIT(0)
#define TCPS_QUICKACK	BIT(1)

struct tcps_block {
	/* The guest writes these. */
	u32 tx_end, tx_count, tx_wake, flags, timestamp;
	u32 rx_read, rx_end, rx_count, mss;
	u32 reserved[7];
	/* tcps writes these, once the guest has given them their first values. */
	u32 tx_acked, tx_sent, tx_edge, tx_wanted;
	u32 rx_received, rx_wanted, ts_recent, rtt_us;
	u32 padding[1000];
	struct tcps_desc rx[TCPS_RX_DESCS], tx[TCPS_TX_DESCS];
};

static_assert(sizeof(struct tcps_message) == ETH_ZLEN);
static_assert(sizeof(struct tcps_shared) == 65536);
static_assert(sizeof(struct tcps_block) == 16384);

#endif
