// SPDX-License-Identifier: GPL-2.0
/*
 * Moves a socket's bytes to the rings and back. All of it needs the socket's
 * lock.
 *
 * A parked socket has empty queues, and expects sequence numbers far ahead of
 * the real ones. So it takes no segment, even one that is on its way to it.
 */
#include "tcps.h"

#include <linux/module.h>
#include <net/neighbour.h>
#include <net/xfrm.h>

#define DEAF_DISTANCE	SZ_1G
/* The least receive ring must hold a low-water mark, and no more than a fixed buffer would. */
#define MOST_LOWAT	SZ_16K
#define LEAST_RCVBUF	SZ_128K

static unsigned short skip_ports[32];
static unsigned int skip_count;
module_param_array(skip_ports, ushort, &skip_count, 0644);
MODULE_PARM_DESC(skip_ports, "Local or remote TCP ports whose connections stay off the rings");

/* Whether the socket uses nothing that only its own TCP can do. */
bool tcps_suits(const struct tcps_conn *conn)
{
	const struct sock *sk = conn->sk;
	const struct tcp_sock *tp = tcp_sk(sk);
	unsigned int i;

	for (i = 0; i < READ_ONCE(skip_count); i++)
		if (htons(skip_ports[i]) == conn->tuple.local_port ||
		    htons(skip_ports[i]) == conn->tuple.remote_port)
			return false;
	if (sk->sk_userlocks & SOCK_RCVBUF_LOCK && sk->sk_rcvbuf < LEAST_RCVBUF)
		return false;
	return sk->sk_state == TCP_ESTABLISHED && !sk->sk_shutdown && !sk->sk_err &&
	       sk->sk_socket && !sk->sk_kern_sock && !rcu_access_pointer(sk->sk_filter) &&
	       !sk->sk_user_data && !sk->sk_tsflags && sk->sk_peek_off < 0 &&
	       !sock_flag(sk, SOCK_RCVTSTAMP) && !sock_flag(sk, SOCK_ZEROCOPY) &&
	       sk->sk_max_pacing_rate == ~0UL && sk->sk_rcvlowat <= MOST_LOWAT &&
	       tcp_notsent_lowat(tp) == UINT_MAX && !tp->repair && !tp->recvmsg_inq &&
	       !tp->urg_data && tp->snd_up == tp->snd_una && !tp->tcp_tx_delay &&
	       !tcps_has_usec_timestamps(tp);
}

/* Returns false unless the socket's route is still good, and leads out of its NIC. */
static bool read_next_hop(struct tcps_conn *conn, u8 *mac)
{
	const struct in6_addr *remote = &conn->tuple.remote;
	struct net_device *dev = conn->channel->nic->dev;
	struct neighbour *neighbour;
	struct dst_entry *dst;

	if (inet_csk(conn->sk)->icsk_af_ops->rebuild_header(conn->sk))
		return false;
	dst = __sk_dst_get(conn->sk);
	if (!dst || dst->dev != dev || dst_xfrm(dst))
		return false;
	neighbour = dst_neigh_lookup(dst, ipv6_addr_v4mapped(remote) ?
					  (const void *)&remote->s6_addr32[3] : remote);
	if (!neighbour)
		return false;
	neigh_ha_snapshot(mac, neighbour, dev);
	neigh_release(neighbour);
	return true;
}

/* Takes a parked socket back if its options, its route or, if is_thorough, its next hop is new. */
void tcps_check(struct tcps_conn *conn, bool is_thorough)
{
	struct sock *sk = conn->sk;
	u8 next_hop[ETH_ALEN];

	if (!tcps_suits(conn))
		return tcps_leave(conn, TCPS_CALL);
	if (!is_thorough && __sk_dst_check(sk, inet6_sk(sk) ? inet6_sk(sk)->dst_cookie : 0))
		return;
	if (!read_next_hop(conn, next_hop) || memcmp(next_hop, conn->next_hop, ETH_ALEN))
		tcps_leave(conn, TCPS_PATH);
}

static bool add_skb(struct tcps_conn *conn, struct sk_buff *skb)
{
	int i;

	if (skb_headlen(skb) || skb_zcopy(skb))
		return false;
	if (!conn->block->tx_count)
		conn->written = TCP_SKB_CB(skb)->seq;
	for (i = 0; i < skb_shinfo(skb)->nr_frags; i++) {
		const skb_frag_t *frag = &skb_shinfo(skb)->frags[i];

		if (!tcps_add_page(conn, skb_frag_page(frag), skb_frag_off(frag),
				   skb_frag_size(frag)))
			return false;
	}
	return true;
}

static bool copy_queues(struct tcps_conn *conn)
{
	struct sock *sk = conn->sk;
	u32 seq = tcp_sk(sk)->copied_seq, number = 0;
	struct sk_buff *skb;

	conn->written = tcp_sk(sk)->write_seq;
	skb_rbtree_walk(skb, &sk->tcp_rtx_queue)
		if (!add_skb(conn, skb))
			return false;
	skb_queue_walk(&sk->sk_write_queue, skb)
		if (!add_skb(conn, skb))
			return false;

	skb_queue_walk(&sk->sk_receive_queue, skb) {
		while (before(seq, TCP_SKB_CB(skb)->end_seq)) {
			struct tcps_desc *desc = tcps_rx(conn, number);
			u32 offset = seq - desc->seq;
			u32 len = min(TCP_SKB_CB(skb)->end_seq - seq, desc->len - offset);

			if (skb_copy_bits(skb, seq - TCP_SKB_CB(skb)->seq,
					  phys_to_virt(desc->address) + offset, len))
				return false;
			seq += len;
			if (offset + len == desc->len)
				number++;
		}
	}
	return seq == tcp_sk(sk)->rcv_nxt && conn->written == tcp_sk(sk)->write_seq;
}

static void empty_queues(struct sock *sk)
{
	struct tcp_sock *tp = tcp_sk(sk);
	struct sk_buff *skb;

	while ((skb = tcp_rtx_queue_head(sk)))
		tcp_rtx_queue_unlink_and_free(skb, sk);
	while ((skb = __skb_dequeue(&sk->sk_write_queue))) {
		tcp_skb_tsorted_anchor_cleanup(skb);
		tcp_wmem_free_skb(sk, skb);
	}
	__skb_queue_purge(&sk->sk_receive_queue);
	tcp_clear_all_retrans_hints(tp);
	tp->highest_sack = NULL;
	tp->packets_out = 0;
	tp->tlp_high_seq = 0;
	tp->undo_marker = 0;
	tp->pred_flags = 0;
	tp->rx_opt.dsack = 0;
	inet_csk(sk)->icsk_backoff = 0;
	inet_csk(sk)->icsk_probes_out = 0;
	WRITE_ONCE(inet_csk(sk)->icsk_pending, 0);
	WRITE_ONCE(inet_csk(sk)->icsk_ack.pending, 0);
}

/* If the moment is wrong, it stays attached, and its next call tries again. */
void tcps_park(struct tcps_conn *conn)
{
	struct sock *sk = conn->sk;
	struct tcp_sock *tp = tcp_sk(sk);
	struct tcps_block *block;

	if (!tcps_suits(conn) || !read_next_hop(conn, conn->next_hop))
		return tcps_leave(conn, TCPS_CALL);
	if (inet_csk(sk)->icsk_ca_state != TCP_CA_Open || tcp_left_out(tp) || tp->retrans_out ||
	    !RB_EMPTY_ROOT(&tp->out_of_order_queue) || tcps_has_plain_sleeper(sk))
		return;
	if (!tcps_make_rings(conn) || !copy_queues(conn))
		return tcps_leave(conn, TCPS_NO_MEMORY);
	empty_queues(sk);

	block = conn->block;
	block->tx_end = conn->written;
	block->tx_wake = conn->written - sk->sk_sndbuf / 3 * 2;
	block->timestamp = div_u64(ktime_get_coarse_ns(), NSEC_PER_MSEC) + tp->tsoffset;
	block->tx_acked = tp->snd_una;
	block->tx_sent = tp->snd_nxt;
	block->tx_edge = tcp_wnd_end(tp);
	block->rx_received = tp->rcv_nxt;
	block->ts_recent = tp->rx_opt.ts_recent;
	WRITE_ONCE(tp->copied_seq, tp->copied_seq + DEAF_DISTANCE);
	WRITE_ONCE(tp->rcv_nxt, tp->rcv_nxt + DEAF_DISTANCE);
	tcps_update_socket(conn);

	conn->progress_at = jiffies;
	WRITE_ONCE(conn->holds, true);
	/* It pairs with tcps_is_parked(). */
	smp_store_release(&conn->state, TCPS_PARKED);
	conn->slot->block = virt_to_phys(block);
	tcps_set_state(conn->slot, GUEST_READY);
	tcps_tell_host(conn);
}

/* Gives a parked socket the rings' positions, for the calls and the tools that only read them. */
void tcps_update_socket(struct tcps_conn *conn)
{
	struct tcp_sock *tp = tcp_sk(conn->sk);
	struct tcps_block *block = conn->block;
	u32 acked = tcps_get(&block->tx_acked), sent = READ_ONCE(block->tx_sent);
	u32 next = tcps_get(&block->rx_received) + DEAF_DISTANCE;
	/* If the tick has seen all that has happened, it knows when that was. */
	u32 when = sent == acked && tcps_progress(conn) == READ_ONCE(conn->progress) ?
		   READ_ONCE(conn->progress_at) : jiffies;

	if (acked != tp->snd_una || next != tp->rcv_nxt)
		tp->rcv_tstamp = when;
	if (next != tp->rcv_nxt)
		inet_csk(conn->sk)->icsk_ack.lrcvtime = when;
	if (sent != tp->snd_nxt)
		tp->lsndtime = when;
	tp->data_segs_in += DIV_ROUND_UP(next - tp->rcv_nxt, tp->mss_cache);
	tp->data_segs_out += DIV_ROUND_UP(sent - tp->snd_nxt, tp->mss_cache);
	tp->bytes_acked += acked - tp->snd_una;
	tp->bytes_sent += sent - tp->snd_nxt;
	tp->bytes_received += next - tp->rcv_nxt;
	tp->srtt_us = READ_ONCE(block->rtt_us) << 3 ?: tp->srtt_us;
	WRITE_ONCE(tp->write_seq, conn->written);
	WRITE_ONCE(tp->snd_nxt, sent);
	WRITE_ONCE(tp->snd_una, acked);
	tp->snd_up = acked;
	WRITE_ONCE(tp->rcv_nxt, next);
	WRITE_ONCE(tp->copied_seq, block->rx_read + DEAF_DISTANCE);
	tp->rcv_wup = next;
	WRITE_ONCE(block->mss, tp->mss_cache);
	tcps_note_window(tp);
}

/* In repair mode, a send fills the receive queue, or counts as sent. */
static void set_repair(struct sock *sk, int queue)
{
	tcp_sk(sk)->repair = queue != TCP_NO_QUEUE;
	tcp_sk(sk)->repair_queue = queue;
}

/*
 * The bytes have been accepted, so no limit may refuse them now. TCP grants any
 * memory to a sender that is beyond its buffer, and both queues draw on it.
 */
static void force_memory(struct sock *sk, int len)
{
	len += SZ_16K;
	if (sk->sk_forward_alloc < len) {
		WRITE_ONCE(sk->sk_sndbuf, 0);
		__sk_mem_schedule(sk, len, SK_MEM_SEND);
	}
	WRITE_ONCE(sk->sk_sndbuf, INT_MAX / 2);
}

static bool requeue_received(struct tcps_conn *conn, u32 end)
{
	struct tcp_sock *tp = tcp_sk(conn->sk);
	u32 number = conn->rx_first;

	while (tp->rcv_nxt != end) {
		struct tcps_desc *desc = tcps_rx(conn, number++);
		u32 offset = tp->rcv_nxt - desc->seq;
		struct kvec vec = { phys_to_virt(desc->address) + offset,
				    min(end - tp->rcv_nxt, desc->len - offset) };
		struct msghdr msg = { .msg_flags = MSG_DONTWAIT | MSG_NOSIGNAL };

		iov_iter_kvec(&msg.msg_iter, ITER_SOURCE, &vec, 1, vec.iov_len);
		force_memory(conn->sk, vec.iov_len);
		if (tcp_sendmsg_locked(conn->sk, &msg, vec.iov_len) != vec.iov_len)
			return false;
	}
	return true;
}

static bool requeue_written(struct tcps_conn *conn, u32 end)
{
	struct tcp_sock *tp = tcp_sk(conn->sk);
	u32 number = conn->tx_first;

	while (tp->write_seq != end) {
		struct tcps_desc *desc = tcps_tx(conn, number);
		u32 offset = tp->write_seq - desc->seq;
		int flags = MSG_DONTWAIT | MSG_NOSIGNAL;
		struct bio_vec vec;

		if (offset >= desc->len) {
			number++;
			continue;
		}
		vec.bv_page = pfn_to_page(PHYS_PFN(desc->address + offset));
		vec.bv_offset = offset_in_page(desc->address + offset);
		vec.bv_len = min(end - tp->write_seq, desc->len - offset);
		if (tp->write_seq + vec.bv_len != end)
			flags |= MSG_MORE;
		force_memory(conn->sk, vec.bv_len);
		if (tcps_send_bvec_locked(conn->sk, &vec, flags) <= 0)
			return false;
	}
	return true;
}

/* Sets the socket's TCP to where the oldest bytes of the rings begin, with empty queues. */
static void rewind(struct tcps_conn *conn, u32 received, u32 sent)
{
	struct tcp_sock *tp = tcp_sk(conn->sk);
	struct tcps_block *block = conn->block;
	u32 acked = tp->snd_una, edge = READ_ONCE(block->tx_edge), read = block->rx_read;

	WRITE_ONCE(tp->snd_nxt, acked);
	WRITE_ONCE(tp->write_seq, acked);
	tp->snd_sml = acked;
	tp->pushed_seq = acked;
	tp->high_seq = acked;
	tp->snd_wnd = after(edge, acked) ? edge - acked : 0;
	tp->max_window = max(tp->max_window, tp->snd_wnd);
	tp->snd_wl1 = received - 1;
	tcp_snd_cwnd_set(tp, max(tcp_snd_cwnd(tp), (sent - acked) / tp->mss_cache + 2));

	WRITE_ONCE(tp->rcv_nxt, read);
	WRITE_ONCE(tp->copied_seq, read);
	tp->bytes_received -= received - read;
	tp->rcvq_space.seq = read;
	tp->rcv_rtt_est.time = 0;
	tp->rcv_wup = received;
	tp->rcv_wnd = min(block->rx_end - received, U16_MAX * (1U << tp->rx_opt.rcv_wscale));
	tcps_note_window(tp);

	tp->rx_opt.ts_recent = READ_ONCE(block->ts_recent);
	tp->tcp_clock_cache = tcp_clock_ns();
	tp->tcp_mstamp = div_u64(tp->tcp_clock_cache, NSEC_PER_USEC);
}

/* Returns false if bytes are lost. */
static bool unpark(struct tcps_conn *conn)
{
	struct sock *sk = conn->sk;
	struct tcp_sock *tp = tcp_sk(sk);
	int sndbuf = sk->sk_sndbuf, rcvbuf = sk->sk_rcvbuf, tuned, error;
	u32 received, sent;
	bool is_whole;

	tcps_update_socket(conn);
	received = tp->rcv_nxt - DEAF_DISTANCE;
	sent = tp->snd_nxt;
	rewind(conn, received, sent);

	/* An error is the program's, and would fail the sends below. */
	error = xchg(&sk->sk_err, 0);
	WRITE_ONCE(sk->sk_rcvbuf, INT_MAX / 2);
	set_repair(sk, TCP_RECV_QUEUE);
	is_whole = requeue_received(conn, received);
	set_repair(sk, TCP_SEND_QUEUE);
	is_whole = is_whole && requeue_written(conn, sent);
	set_repair(sk, TCP_NO_QUEUE);
	/* TCP offers about half of its buffer, so what the path needs counts twice. */
	tuned = conn->rx_size + min(conn->rx_size, READ_ONCE(conn->block->rx_wanted));
	if (!(sk->sk_userlocks & SOCK_RCVBUF_LOCK))
		rcvbuf = max(rcvbuf, min(tuned, READ_ONCE(sock_net(sk)->ipv4.sysctl_tcp_rmem[2])));
	WRITE_ONCE(sk->sk_rcvbuf, rcvbuf);
	if (is_whole)
		tcps_send_ack(sk);
	is_whole = is_whole && requeue_written(conn, conn->written);
	WRITE_ONCE(sk->sk_sndbuf, sndbuf);
	WRITE_ONCE(sk->sk_err, error);
	return is_whole;
}

/* Takes the connection back, whatever tcps does. It needs no lock if there is no socket. */
void tcps_leave(struct tcps_conn *conn, enum tcps_reason reason)
{
	enum tcps_state state = conn->state;
	struct sock *sk = conn->sk;

	if (state == TCPS_GONE)
		return;
	WRITE_ONCE(conn->slot->reason, reason);
	tcps_set_state(conn->slot, GUEST_LEFT);
	/* tcps publishes a position, and acts on it only if it then finds that the guest is there. */
	virt_mb();
	WRITE_ONCE(conn->state, TCPS_GONE);
	if (state != TCPS_OFFERED) {
		tcps_restore_calls(conn);
		/* What the rings were charged for is the queues' again. */
		sk_mem_charge(sk, -(int)(conn->tx_size + conn->rx_size));
		/* A socket that has ended meanwhile keeps its own error. */
		if (state == TCPS_PARKED && sk->sk_state == TCP_ESTABLISHED && !unpark(conn)) {
			pr_warn_ratelimited("a socket could not take its bytes back, and is reset\n");
			sk->sk_prot->disconnect(sk, 0);
			WRITE_ONCE(sk->sk_err, ECONNRESET);
		}
		sk_mem_reclaim(sk);
	}
	if (state == TCPS_PARKED) {
		sk->sk_state_change(sk);
		queue_work(tcps_workqueue, &conn->work);
	}
	tcps_tell_host(conn);
}
