// SPDX-License-Identifier: GPL-2.0
/*
 * A connection's two rings. Each is a list of pieces of pages, in the order of
 * their sequence numbers. One descriptor of each stays unused, since tcps may
 * still look at the last one that it is done with.
 *
 * All but tcps_free_rings() need the socket's lock.
 */
#include "tcps.h"

#include <linux/module.h>

#define CHUNK_ORDER	get_order(TCPS_CHUNK)
#define LEAST_WINDOW	SZ_64K
/* Under a cork, tcps is shown the bytes once they make a large frame. */
#define CORK_LIMIT	(SZ_64K - SZ_4K)

static unsigned int memory_mib;
module_param(memory_mib, uint, 0644);
MODULE_PARM_DESC(memory_mib, "A limit for all rings in MiB, beside tcp_mem (default: 0, for none)");

static atomic_long_t charged;

/* Rings count as their socket's queues, and stay below the mark at which TCP begins to save. */
static bool charge(struct tcps_conn *conn, u32 *size, u32 more)
{
	long limit = (long)READ_ONCE(memory_mib) * SZ_1M;
	struct sock *sk = conn->sk;

	if (atomic_long_read(tcp_prot.memory_allocated) + more / PAGE_SIZE >
	    READ_ONCE(tcp_prot.sysctl_mem[0]) || tcp_under_memory_pressure(sk))
		return false;
	if ((atomic_long_add_return(more, &charged) > limit && limit) ||
	    (sk->sk_forward_alloc < (int)more && !__sk_mem_schedule(sk, more, SK_MEM_RECV))) {
		atomic_long_sub(more, &charged);
		return false;
	}
	sk_mem_charge(sk, more);
	*size += more;
	return true;
}

static void post(struct tcps_conn *conn, u64 address, u32 len)
{
	struct tcps_block *block = conn->block;

	*tcps_rx(conn, block->rx_count) = (struct tcps_desc){ address, block->rx_end, len };
	tcps_put(&block->rx_count, block->rx_count + 1);
	tcps_put(&block->rx_end, block->rx_end + len);
}

static bool grow_receive_ring(struct tcps_conn *conn, u32 size)
{
	while (conn->rx_size < size) {
		struct page *page;

		if (conn->block->rx_count - conn->rx_first == TCPS_RX_DESCS - 1)
			return false;
		page = alloc_pages(TCPS_GFP | __GFP_COMP, CHUNK_ORDER) ?: alloc_page(TCPS_GFP);
		if (!page)
			return false;
		if (!charge(conn, &conn->rx_size, page_size(page))) {
			put_page(page);
			return false;
		}
		post(conn, page_to_phys(page), page_size(page));
	}
	return true;
}

/* The receive ring has room for all that the socket holds, and has offered to take. */
bool tcps_make_rings(struct tcps_conn *conn)
{
	struct tcp_sock *tp = tcp_sk(conn->sk);
	u32 window = tp->rcv_nxt + tcp_receive_window(tp) - tp->copied_seq;

	if (!charge(conn, &conn->tx_size, sizeof(*conn->block)))
		return false;
	conn->block = (void *)__get_free_pages(TCPS_GFP | __GFP_ZERO,
					       get_order(sizeof(*conn->block)));
	if (!conn->block)
		return false;
	conn->block->rx_read = tp->copied_seq;
	conn->block->rx_end = tp->copied_seq;
	return grow_receive_ring(conn, max_t(u32, window, LEAST_WINDOW));
}

/* Returns false if the ring lacks room and cannot get more. */
bool tcps_make_room(struct tcps_conn *conn)
{
	if (!tcps_lacks_room(conn))
		return true;
	if (!grow_receive_ring(conn, min(2 * conn->rx_size, tcps_full_size(conn))))
		return false;
	tcps_tell_host(conn);
	return true;
}

/* tcps must be done with them. */
void tcps_free_rings(struct tcps_conn *conn)
{
	atomic_long_sub(conn->tx_size + conn->rx_size, &charged);
	if (conn->frag.page)
		put_page(conn->frag.page);
	if (!conn->block)
		return;
	while (conn->tx_first != conn->block->tx_count)
		put_page(tcps_page(tcps_tx(conn, conn->tx_first++)));
	while (conn->rx_first != conn->block->rx_count)
		put_page(tcps_page(tcps_rx(conn, conn->rx_first++)));
	free_pages((unsigned long)conn->block, get_order(sizeof(*conn->block)));
}

/* Appends bytes by their address. Returns false if there is no descriptor for them. */
bool tcps_add_page(struct tcps_conn *conn, struct page *page, u32 offset, u32 len)
{
	u32 count = conn->block->tx_count;
	struct tcps_desc *last = tcps_tx(conn, count - 1);
	u64 address = page_to_phys(page) + offset;

	if (count != conn->tx_first && last->address + last->len == address &&
	    compound_head(tcps_page(last)) == compound_head(page)) {
		WRITE_ONCE(last->len, last->len + len);
	} else {
		if (count - conn->tx_first == TCPS_TX_DESCS - 1)
			return false;
		get_page(page);
		*tcps_tx(conn, count) = (struct tcps_desc){ address, conn->written, len };
		tcps_put(&conn->block->tx_count, count + 1);
	}
	conn->written += len;
	return true;
}

/* The last piece stays, so that the next write can extend it. */
static void free_acknowledged(struct tcps_conn *conn, u32 acked)
{
	while (conn->block->tx_count - conn->tx_first > 1 &&
	       !before(acked, tcps_tx(conn, conn->tx_first + 1)->seq))
		put_page(tcps_page(tcps_tx(conn, conn->tx_first++)));
}

/* The send buffer grows with tcps's congestion window, as it would with the socket's own. */
static u32 send_limit(struct tcps_conn *conn, u32 needed)
{
	struct sock *sk = conn->sk;
	u32 limit = READ_ONCE(sk->sk_sndbuf);

	if (!(sk->sk_userlocks & SOCK_SNDBUF_LOCK))
		limit = max(limit, min_t(u32, READ_ONCE(conn->block->tx_wanted),
					 READ_ONCE(sock_net(sk)->ipv4.sysctl_tcp_wmem[2])));
	needed = min(needed, limit);
	if (needed > conn->tx_size && !charge(conn, &conn->tx_size, needed - conn->tx_size))
		return conn->tx_size;
	return limit;
}

static int copy_in(struct tcps_conn *conn, struct iov_iter *from, size_t len)
{
	struct page_frag *frag = &conn->frag;

	if (!skb_page_frag_refill(32, frag, conn->sk->sk_allocation))
		return -ENOMEM;
	len = min_t(size_t, len, frag->size - frag->offset);
	len = _copy_from_iter(page_address(frag->page) + frag->offset, len, from);
	if (!len)
		return -EFAULT;
	tcps_add_page(conn, frag->page, frag->offset, len);
	frag->offset += len;
	return len;
}

static int splice_in(struct tcps_conn *conn, struct iov_iter *from, size_t len)
{
	struct bio_vec vec = *from->bvec;

	len = min_t(size_t, len, vec.bv_len - from->iov_offset);
	if (!len || !sendpage_ok(vec.bv_page))
		return copy_in(conn, from, len ?: 1);
	/* A vector can run on into pages that have reference counts of their own. */
	vec.bv_offset += from->iov_offset;
	vec.bv_page += vec.bv_offset / PAGE_SIZE;
	len = min_t(size_t, len, PAGE_SIZE - offset_in_page(vec.bv_offset));
	tcps_add_page(conn, vec.bv_page, offset_in_page(vec.bv_offset), len);
	iov_iter_advance(from, len);
	return len;
}

/* Shows tcps all that is written. */
void tcps_flush(struct tcps_conn *conn)
{
	struct tcp_sock *tp = tcp_sk(conn->sk);
	struct tcps_block *block = conn->block;

	if (block->tx_end == conn->written)
		return;
	WRITE_ONCE(block->flags, (block->flags & ~TCPS_NAGLE) |
				 (tp->nonagle & (TCP_NAGLE_OFF | TCP_NAGLE_PUSH) ? 0 : TCPS_NAGLE));
	tp->nonagle &= ~TCP_NAGLE_PUSH;
	/* The coarse clock is never ahead of the one that the socket will go on with. */
	WRITE_ONCE(block->timestamp, div_u64(ktime_get_coarse_ns(), NSEC_PER_MSEC) + tp->tsoffset);
	tcps_put(&block->tx_end, conn->written);
	tcps_tell_host(conn);
}

/* Like a send that does not block. */
int tcps_write(struct tcps_conn *conn, struct msghdr *msg)
{
	bool by_address = msg->msg_flags & MSG_SPLICE_PAGES && iov_iter_is_bvec(&msg->msg_iter);
	bool has_more = msg->msg_flags & MSG_MORE || tcp_sk(conn->sk)->nonagle & TCP_NAGLE_CORK;
	struct tcps_block *block = conn->block;
	u32 acked = tcps_get(&block->tx_acked), start = conn->written;
	u32 limit = send_limit(conn, start - acked + msg_data_left(msg)), wake;
	int len = 0;

	if (block->tx_end == start)
		conn->corked_at = jiffies;
	free_acknowledged(conn, acked);
	while (msg_data_left(msg) && len >= 0) {
		u32 queued = conn->written - acked;

		if (queued >= limit || block->tx_count - conn->tx_first == TCPS_TX_DESCS - 1) {
			len = -EAGAIN;
			break;
		}
		len = min_t(size_t, msg_data_left(msg), limit - queued);
		len = (by_address ? splice_in : copy_in)(conn, &msg->msg_iter, len);
	}

	/* As in TCP, it is writable again once a third of its room is free. */
	wake = conn->written - limit / 3 * 2;
	if (block->tx_count - conn->tx_first > TCPS_TX_DESCS / 3 * 2) {
		u32 seq = tcps_tx(conn, block->tx_count - TCPS_TX_DESCS / 3 * 2)->seq;

		wake = after(seq, wake) ? seq : wake;
	}
	WRITE_ONCE(block->tx_wake, wake);
	if (!has_more || len < 0 || conn->written - block->tx_end >= CORK_LIMIT)
		tcps_flush(conn);
	return conn->written != start ? conn->written - start : min(len, 0);
}

/* Gives tcps the pieces that have been read, and more if it asks for a larger window. */
static void refill(struct tcps_conn *conn)
{
	struct tcps_block *block = conn->block;
	struct sock *sk = conn->sk;
	u32 end = block->rx_end, most = READ_ONCE(sock_net(sk)->ipv4.sysctl_tcp_rmem[2]);

	while (!before(block->rx_read, tcps_rx(conn, conn->rx_first)->seq +
				       tcps_rx(conn, conn->rx_first)->len)) {
		struct tcps_desc done = *tcps_rx(conn, conn->rx_first++);

		post(conn, done.address, done.len);
	}
	if (end == block->rx_end)
		return;
	if (sk->sk_userlocks & SOCK_RCVBUF_LOCK)
		most = READ_ONCE(sk->sk_rcvbuf) / 2;
	grow_receive_ring(conn, min(most, READ_ONCE(block->rx_wanted)));
	/* If the window is still wide, tcps finds the new end with the next segment. */
	virt_mb();
	if (end - READ_ONCE(block->rx_received) < conn->rx_size / 2)
		tcps_tell_host(conn);
}

/* Like a receive that does not block. */
int tcps_read(struct tcps_conn *conn, struct msghdr *msg, size_t len, int flags)
{
	u32 unread = tcps_unread(conn), start = conn->block->rx_read, seq = start;
	u32 end = start + min_t(size_t, len, unread), number = conn->rx_first;

	if (!unread)
		return -EAGAIN;
	while (seq != end) {
		struct tcps_desc *desc = tcps_rx(conn, number++);
		u32 offset = seq - desc->seq, count = min(end - seq, desc->len - offset), copied;

		copied = flags & MSG_TRUNC ? count :
			 _copy_to_iter(phys_to_virt(desc->address) + offset, count, &msg->msg_iter);
		seq += copied;
		if (copied < count)
			break;
	}
	if (seq == start && seq != end)
		return -EFAULT;
	if (!(flags & MSG_PEEK)) {
		tcps_put(&conn->block->rx_read, seq);
		refill(conn);
	}
	return seq - start;
}
