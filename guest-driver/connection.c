// SPDX-License-Identifier: GPL-2.0
/*
 * What happens to a connection from outside its calls: tcps's news, segments,
 * and time. Whatever needs the socket's lock is left to the connection's work.
 */
#include "tcps.h"

#include <linux/netfilter_ipv4.h>
#include <net/netfilter/nf_conntrack_l4proto.h>

/* Segments that may wait for a socket to be taken back. */
#define MOST_HELD 1024
#define IDLE_TIMEOUT (10 * HZ)

static u32 key_of(__be16 local_port, __be16 remote_port)
{
	return ntohs(local_port) << 16 | ntohs(remote_port);
}

static void attach(struct tcps_conn *conn)
{
	if (!tcps_suits(conn) || !tcps_swap_calls(conn))
		return tcps_leave(conn, TCPS_CALL);
	WRITE_ONCE(conn->state, TCPS_ATTACHED);
	tcps_set_state(conn->slot, GUEST_WILLING);
	tcps_tell_host(conn);
}

static void check(struct tcps_conn *conn)
{
	tcps_update_socket(conn);
	/* As in TCP, a cork holds bytes back for this long. */
	if (time_after(jiffies, conn->corked_at + TCP_RTO_MIN))
		tcps_flush(conn);
	if (tcps_make_room(conn))
		tcps_check(conn, true);
	else
		tcps_leave(conn, TCPS_NO_MEMORY);
}

static void deliver_held(struct tcps_conn *conn)
{
	struct sk_buff *skb;

	do {
		spin_lock_bh(&conn->held.lock);
		skb = __skb_dequeue(&conn->held);
		WRITE_ONCE(conn->holds, skb);
		spin_unlock(&conn->held.lock);
		rcu_read_lock();
		if (skb)
			conn->deliver(sock_net(conn->sk), NULL, skb);
		rcu_read_unlock();
		local_bh_enable();
	} while (skb);
}

static void do_work(struct work_struct *work)
{
	struct tcps_conn *conn = container_of(work, struct tcps_conn, work);
	int reason = READ_ONCE(conn->must_leave);
	struct sock *sk = READ_ONCE(conn->sk);

	if (!sk) {
		if (reason >= 0)
			tcps_leave(conn, reason);
		return;
	}
	lock_sock(sk);
	if (reason >= 0)
		tcps_leave(conn, reason);
	else if (conn->state == TCPS_OFFERED)
		attach(conn);
	else if (conn->state == TCPS_PARKED)
		check(conn);
	release_sock(sk);
	if (READ_ONCE(conn->state) == TCPS_GONE)
		deliver_held(conn);
}

/* It needs RCU, or the channel's tick. */
void tcps_ask_to_leave(struct tcps_conn *conn, enum tcps_reason reason)
{
	cmpxchg(&conn->must_leave, -1, reason);
	queue_work(tcps_workqueue, &conn->work);
}

/* A parked socket sends no keep-alive, so it is taken back before one is due. */
static unsigned long idle_timeout(const struct sock *sk)
{
	if (!sock_flag(sk, SOCK_KEEPOPEN))
		return IDLE_TIMEOUT;
	return min(IDLE_TIMEOUT, keepalive_time_when(tcp_sk(sk)) / 2);
}

/* The channel's tick calls it. */
void tcps_watch(struct tcps_conn *conn)
{
	unsigned long timeout = TCPS_TIMEOUT;
	bool is_due = false;

	if (tcps_is_parked(conn)) {
		u32 progress = tcps_progress(conn);

		if (progress != conn->progress)
			conn->progress_at = jiffies;
		conn->progress = progress;
		timeout = idle_timeout(conn->sk);
		is_due = READ_ONCE(conn->block->tx_end) != READ_ONCE(conn->written) ||
			 tcps_lacks_room(conn) ||
			 (time_after(conn->progress_at, conn->checked_at) &&
			  time_after(jiffies, conn->checked_at + TCPS_TIMEOUT / 2));
	}
	if (time_after(jiffies, READ_ONCE(conn->progress_at) + timeout)) {
		tcps_ask_to_leave(conn, TCPS_IDLE);
	} else if (is_due) {
		conn->checked_at = jiffies;
		queue_work(tcps_workqueue, &conn->work);
	}
}

static void take_offer(struct tcps_channel *channel, unsigned int index)
{
	struct tcps_slot *slot = &channel->shared->slots[index];
	struct tcps_nic *nic = channel->nic;
	struct tcps_conn *conn;

	spin_lock_bh(&nic->lock);
	if (rcu_access_pointer(channel->conns[index]) ||
	    tcps_host_state(slot) != HOST_OFFERED || slot->guest != GUEST_NONE)
		goto unlock;
	conn = kzalloc(sizeof(*conn), GFP_ATOMIC | __GFP_NOWARN);
	if (!conn)
		goto unlock;
	conn->tuple = slot->tuple;
	conn->channel = channel;
	conn->slot = slot;
	conn->must_leave = -1;
	conn->progress_at = jiffies;
	conn->checked_at = jiffies;
	INIT_WORK(&conn->work, do_work);
	skb_queue_head_init(&conn->held);
	hash_add_rcu(nic->table, &conn->node,
		     key_of(conn->tuple.local_port, conn->tuple.remote_port));
	rcu_assign_pointer(channel->conns[index], conn);
	tcps_tick_within(channel, TCPS_TICK);
unlock:
	spin_unlock_bh(&nic->lock);
}

/* It needs RCU. */
void tcps_on_event(struct tcps_channel *channel, unsigned int index)
{
	struct tcps_conn *conn = rcu_dereference(channel->conns[index]);
	struct socket *socket;
	struct sock *sk;

	if (!conn)
		return take_offer(channel, index);
	if (READ_ONCE(conn->slot->host) == HOST_LEFT)
		return tcps_ask_to_leave(conn, TCPS_HOST_SILENT);
	if (!tcps_is_parked(conn))
		return;
	sk = conn->sk;
	if (tcps_unread(conn) >= READ_ONCE(sk->sk_rcvlowat))
		sk->sk_data_ready(sk);
	if (tcps_lacks_room(conn))
		queue_work(tcps_workqueue, &conn->work);
	socket = READ_ONCE(sk->sk_socket);
	if (socket && test_bit(SOCK_NOSPACE, &socket->flags))
		sk->sk_write_space(sk);
}

/* The connection that a segment belongs to, unless all is over with it. */
static struct tcps_conn *find(struct tcps_nic *nic, struct sk_buff *skb, const struct tcphdr *tcp,
			      bool is_ipv6, bool is_sent)
{
	__be16 local_port = is_sent ? tcp->source : tcp->dest;
	__be16 remote_port = is_sent ? tcp->dest : tcp->source;
	struct in6_addr source, destination;
	struct tcps_conn *conn;

	hash_for_each_possible_rcu(nic->table, conn, node, key_of(local_port, remote_port)) {
		if (conn->tuple.local_port != local_port || conn->tuple.remote_port != remote_port ||
		    (READ_ONCE(conn->state) == TCPS_GONE && !READ_ONCE(conn->holds)))
			continue;
		if (is_ipv6) {
			source = ipv6_hdr(skb)->saddr;
			destination = ipv6_hdr(skb)->daddr;
		} else {
			ipv6_addr_set_v4mapped(ip_hdr(skb)->saddr, &source);
			ipv6_addr_set_v4mapped(ip_hdr(skb)->daddr, &destination);
		}
		if (ipv6_addr_equal(&conn->tuple.local, is_sent ? &source : &destination) &&
		    ipv6_addr_equal(&conn->tuple.remote, is_sent ? &destination : &source))
			return conn;
	}
	return NULL;
}

/* Connection tracking will miss what passes on rings, so it must not check the windows. */
static bool prepare_tracking(struct sk_buff *skb)
{
#if IS_ENABLED(CONFIG_NF_CONNTRACK)
	enum ip_conntrack_info info;
	struct nf_conn *entry = nf_ct_get(skb, &info);

	if (entry && entry->status & IPS_NAT_MASK)
		return false;
	if (entry) {
		spin_lock_bh(&entry->lock);
		nf_ct_set_tcp_be_liberal(entry);
		spin_unlock_bh(&entry->lock);
	}
#endif
	return true;
}

/* A segment that has passed the guest's firewall shows whose connection an offer is. */
static unsigned int on_sent(void *nic, struct sk_buff *skb, const struct nf_hook_state *state)
{
	struct sock *sk = skb->sk;
	struct tcps_conn *conn;

	if (!sk || !sk_fullsock(sk) || !sk_is_tcp(sk) || !net_eq(sock_net(sk), state->net) ||
	    state->out != ((struct tcps_nic *)nic)->dev ||
	    skb_transport_offset(skb) + sizeof(struct tcphdr) > skb_headlen(skb))
		return NF_ACCEPT;
	conn = find(nic, skb, tcp_hdr(skb), state->pf == NFPROTO_IPV6, true);
	if (!conn)
		return NF_ACCEPT;
	if (READ_ONCE(conn->sk))
		return conn->sk == sk && tcps_is_parked(conn) ? NF_DROP : NF_ACCEPT;
	if (inet_sk(sk)->inet_sport == conn->tuple.local_port &&
	    inet_sk(sk)->inet_dport == conn->tuple.remote_port && prepare_tracking(skb) &&
	    refcount_inc_not_zero(&sk->sk_refcnt)) {
		if (cmpxchg(&conn->sk, NULL, sk))
			sock_put(sk);
		queue_work(tcps_workqueue, &conn->work);
	}
	return NF_ACCEPT;
}

/* Whether tcps sent a segment before it knew that the socket was parked. It has those bytes too. */
static bool is_stale(struct tcps_conn *conn, const struct tcphdr *tcp, u32 len)
{
	u8 host = tcps_host_state(conn->slot);

	if (!tcps_is_parked(conn) || tcp->syn || tcp->fin || tcp->rst || host == HOST_LEFT)
		return false;
	return host == HOST_INVITED ||
	       (!after(ntohl(tcp->seq) + len, READ_ONCE(conn->block->rx_received)) &&
		!after(ntohl(tcp->ack_seq), READ_ONCE(conn->block->tx_acked)));
}

/* Any other segment for a parked socket shows that tcps has left, or is gone. */
static unsigned int on_received(void *nic, struct sk_buff *skb, const struct nf_hook_state *state)
{
	bool is_ipv6 = state->pf == NFPROTO_IPV6;
	int offset = is_ipv6 ? sizeof(struct ipv6hdr) : ip_hdrlen(skb);
	unsigned int verdict = NF_STOLEN;
	struct tcphdr copy, *tcp;
	struct tcps_conn *conn;

	if ((is_ipv6 ? ipv6_hdr(skb)->nexthdr : ip_hdr(skb)->protocol) != IPPROTO_TCP)
		return NF_ACCEPT;
	tcp = skb_header_pointer(skb, offset, sizeof(copy), &copy);
	conn = tcp ? find(nic, skb, tcp, is_ipv6, false) : NULL;
	if (!conn || !READ_ONCE(conn->holds))
		return NF_ACCEPT;
	if (is_stale(conn, tcp, skb->len - offset - tcp->doff * 4))
		return NF_DROP;

	spin_lock_bh(&conn->held.lock);
	if (!conn->holds) {
		verdict = NF_ACCEPT;
	} else if (skb->dev != ((struct tcps_nic *)nic)->dev ||
		   skb_queue_len(&conn->held) >= MOST_HELD || !skb_dst_force(skb)) {
		/* Nothing would keep another device there while the segment waits. */
		verdict = NF_DROP;
	} else {
		skb_orphan(skb);
		conn->deliver = state->okfn;
		__skb_queue_tail(&conn->held, skb);
	}
	spin_unlock_bh(&conn->held.lock);
	tcps_ask_to_leave(conn, TCPS_HOST_SILENT);
	return verdict;
}

/* They are added when tcps first answers, so that they cost nothing behind another backend. */
int tcps_add_hooks(struct tcps_nic *nic)
{
	int error = 0, i;

	mutex_lock(&nic->hooks_lock);
	if (!nic->has_hooks) {
		for (i = 0; i < ARRAY_SIZE(nic->hooks); i++)
			nic->hooks[i] = (struct nf_hook_ops){
				.hook = i & 1 ? on_sent : on_received,
				.hooknum = i & 1 ? NF_INET_POST_ROUTING : NF_INET_LOCAL_IN,
				.pf = i & 2 ? NFPROTO_IPV6 : NFPROTO_IPV4,
				.priority = NF_IP_PRI_CONNTRACK_CONFIRM - 1,
				.priv = nic,
			};
		error = nf_register_net_hooks(dev_net(nic->dev), nic->hooks, ARRAY_SIZE(nic->hooks));
		nic->has_hooks = !error;
	}
	mutex_unlock(&nic->hooks_lock);
	return error;
}
