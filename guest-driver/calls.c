// SPDX-License-Identifier: GPL-2.0
/*
 * The operations of an attached socket.
 *
 * A socket can be parked or taken back while a call waits. So a send or a
 * receive is a loop of tries that do not block, each on the rings or on the
 * socket's own queues, and all waiting is done here.
 */
#include "tcps.h"

#include <linux/percpu-refcount.h>
#include <net/transp_v6.h>

/* What a family's sockets have, and what they get. The latter is built once. */
struct family {
	struct proto *plain, swapped;
	const struct proto_ops *plain_ops;
	struct proto_ops swapped_ops;
};

static struct family ipv4 = { .plain = &tcp_prot }, ipv6 = { .plain = &tcpv6_prot };
static DEFINE_MUTEX(families_lock);
/* It keeps other upper layers, such as a sockmap, off the socket, and `ss -i` shows its name. */
static const struct tcp_ulp_ops ulp = { .name = "tcps" };

/*
 * The calls that are under way. When the module goes, those that wait are made
 * to start again. A program would notice that if its call has moved bytes or
 * has a time-out, so such calls get some time to end.
 */
#define GRACE (30 * HZ)
static struct percpu_ref calls;
static DECLARE_WAIT_QUEUE_HEAD(evictions);
static enum { EVICT_NONE, EVICT_UNNOTICED, EVICT_ALL } evicts;

struct waiter {
	struct wait_queue_entry socket, eviction;
	bool is_queued;
	long timeout;
};

static struct family *family_of(const struct sock *sk)
{
	return sk->sk_prot_creator == &tcp_prot ? &ipv4 : &ipv6;
}

/* It needs the socket's lock or RCU. */
static struct tcps_conn *conn_of(const struct sock *sk)
{
	const struct inet_connection_sock *icsk = inet_csk(sk);
	struct tcps_conn *conn = rcu_dereference_raw(icsk->icsk_ulp_data);

	/* Another layer may have taken its place meanwhile. That one has set its own ops first. */
	smp_rmb();
	return READ_ONCE(icsk->icsk_ulp_ops) == &ulp && READ_ONCE(sk->sk_prot) ==
	       &family_of(sk)->swapped ? conn : NULL;
}

/* Locks a socket that is on rings, or can be now. For any other it returns NULL, without a lock. */
static struct tcps_conn *lock_rings(struct sock *sk)
{
	struct tcps_conn *conn;

	lock_sock(sk);
	conn = conn_of(sk);
	if (conn && READ_ONCE(conn->slot->host) == HOST_LEFT)
		tcps_leave(conn, TCPS_HOST_SILENT);
	else if (conn && conn->state == TCPS_ATTACHED && READ_ONCE(conn->slot->host) == HOST_INVITED)
		tcps_park(conn);
	else if (tcps_is_parked(conn))
		tcps_check(conn, false);
	if (tcps_is_parked(conn))
		return conn;
	release_sock(sk);
	return NULL;
}

/* A busy guest finds its news here, and so needs no interrupt. */
static void unlock_rings(struct tcps_conn *conn)
{
	struct sock *sk = conn->sk;

	/* tcps puts a wake-up off if it finds unread bytes, so this must look after the read. */
	virt_mb();
	if (READ_ONCE(conn->channel->shared->for_guest.any))
		tcps_take_events(conn->channel);
	release_sock(sk);
}

static void take_back(struct sock *sk, enum tcps_reason reason)
{
	struct tcps_conn *conn;

	lock_sock(sk);
	conn = conn_of(sk);
	if (conn)
		tcps_leave(conn, reason);
	release_sock(sk);
}

static int wake_waiter(struct wait_queue_entry *entry, unsigned int mode, int sync, void *key)
{
	/* The kernel's own waiters are told apart by this function's address. */
	return woken_wake_function(entry, mode, sync, key) > 0;
}

/* Whether a call that began before the swap waits for the socket's own queues. */
bool tcps_has_plain_sleeper(struct sock *sk)
{
	struct wait_queue_head *queue = sk_sleep(sk);
	struct wait_queue_entry *entry;
	bool found = false;

	spin_lock_irq(&queue->lock);
	list_for_each_entry(entry, &queue->head, entry)
		found |= entry->func == woken_wake_function;
	spin_unlock_irq(&queue->lock);
	return found;
}

/* Returns zero if the caller should try again. The first call only begins to listen. */
static int wait_for_socket(struct sock *sk, struct waiter *waiter, bool has_progress)
{
	bool would_notice = has_progress || waiter->timeout != MAX_SCHEDULE_TIMEOUT;

	if (!waiter->timeout)
		return -EAGAIN;
	if (signal_pending(current))
		return sock_intr_errno(waiter->timeout);
	if (READ_ONCE(evicts) >= (would_notice ? EVICT_ALL : EVICT_UNNOTICED))
		return has_progress || current->flags & (PF_KTHREAD | PF_IO_WORKER) ?
		       -EINTR : restart_syscall();
	if (waiter->is_queued) {
		waiter->timeout = wait_woken(&waiter->socket, TASK_INTERRUPTIBLE, waiter->timeout);
		return 0;
	}
	init_waitqueue_func_entry(&waiter->socket, wake_waiter);
	waiter->socket.private = current;
	init_waitqueue_entry(&waiter->eviction, current);
	add_wait_queue(sk_sleep(sk), &waiter->socket);
	add_wait_queue(&evictions, &waiter->eviction);
	/* It pairs with the barrier of whoever looks for sleepers. */
	smp_mb();
	waiter->is_queued = true;
	return 0;
}

/* An error that follows progress is kept for the next call, as TCP keeps it. */
static int end_call(struct sock *sk, struct waiter *waiter, int done, int error)
{
	if (waiter->is_queued) {
		remove_wait_queue(sk_sleep(sk), &waiter->socket);
		remove_wait_queue(&evictions, &waiter->eviction);
	}
	if (done && (error == -ECONNRESET || error == -ETIMEDOUT || error == -EHOSTUNREACH))
		WRITE_ONCE(sk->sk_err, -error);
	percpu_ref_put(&calls);
	return done ?: min(error, 0);
}

static int try_send(struct sock *sk, struct msghdr *msg)
{
	struct tcps_conn *conn = lock_rings(sk);
	int len;

	if (!conn)
		return tcp_sendmsg(sk, msg, msg_data_left(msg));
	len = tcps_write(conn, msg);
	if (len == -ENOMEM) {
		tcps_leave(conn, TCPS_NO_MEMORY);
		len = tcp_sendmsg_locked(sk, msg, msg_data_left(msg));
	} else if (len == -EAGAIN || (len > 0 && msg_data_left(msg))) {
		set_bit(SOCK_NOSPACE, &sk->sk_socket->flags);
		sk_set_bit(SOCKWQ_ASYNC_NOSPACE, sk);
		/* tcps may have made room before it could know that anyone waits. */
		virt_mb();
		if (tcps_is_writable(conn))
			sk->sk_write_space(sk);
	}
	unlock_rings(conn);
	return len;
}

static int tcps_sendmsg(struct sock *sk, struct msghdr *msg, size_t size)
{
	unsigned int flags = msg->msg_flags;
	struct waiter waiter;
	int done = 0, len;

	percpu_ref_get(&calls);
	waiter.is_queued = false;
	waiter.timeout = sock_sndtimeo(sk, flags & MSG_DONTWAIT);
	if (flags & (MSG_OOB | MSG_ZEROCOPY | MSG_FASTOPEN) || msg->msg_controllen)
		take_back(sk, TCPS_CALL);
	msg->msg_flags |= MSG_DONTWAIT;
	do {
		len = try_send(sk, msg);
		if (len > 0) {
			done += len;
			msg->msg_flags |= MSG_NOSIGNAL;
		} else if (len != -EAGAIN) {
			break;
		}
		if (!msg_data_left(msg))
			break;
		len = len > 0 && waiter.timeout ? 0 : wait_for_socket(sk, &waiter, done);
	} while (!len);
	msg->msg_flags = flags;
	return end_call(sk, &waiter, done, len);
}

#ifdef TCPS_HAS_SENDPAGE
static int tcps_sendpage(struct sock *sk, struct page *page, int offset, size_t size, int flags)
{
	struct bio_vec vec = { .bv_page = page, .bv_len = size, .bv_offset = offset };
	struct msghdr msg = { .msg_flags = flags | MSG_SPLICE_PAGES };

	if (flags & MSG_SENDPAGE_NOTLAST)
		msg.msg_flags |= MSG_MORE;
	iov_iter_bvec(&msg.msg_iter, ITER_SOURCE, &vec, 1, size);
	return tcps_sendmsg(sk, &msg, size);
}
#endif

static int try_receive(struct sock *sk, struct msghdr *msg, size_t size, int flags)
{
	struct tcps_conn *conn = flags & (MSG_OOB | MSG_ERRQUEUE) ? NULL : lock_rings(sk);
	int len;

	if (!conn)
		return tcps_plain_recvmsg(sk, msg, size, flags | MSG_DONTWAIT);
	len = tcps_read(conn, msg, size, flags);
	if (len > 0)
		tcps_update_socket(conn);
	if (msg->msg_get_inq)
		msg->msg_inq = tcps_unread(conn);
	unlock_rings(conn);
	return len;
}

static int TCPS_RECVMSG(struct sock *sk, struct msghdr *msg, size_t size, int flags)
{
	int target = sock_rcvlowat(sk, flags & MSG_WAITALL, size), done = 0, len;
	struct waiter waiter;

	percpu_ref_get(&calls);
	waiter.is_queued = false;
	waiter.timeout = sock_rcvtimeo(sk, flags & (MSG_DONTWAIT | MSG_OOB | MSG_ERRQUEUE));
	for (;;) {
		bool has_ended = READ_ONCE(sk->sk_shutdown) & RCV_SHUTDOWN;

		len = try_receive(sk, msg, size - done, flags);
		if (len <= 0 && len != -EAGAIN)
			break;
		done += max(len, 0);
		if (done >= target || (done && (READ_ONCE(tcp_sk(sk)->urg_data) || !waiter.timeout)))
			break;
		if (len > 0 && !(flags & MSG_PEEK))
			continue;
		len = has_ended ? -EAGAIN : wait_for_socket(sk, &waiter, done);
		/* In TCP, a call for no bytes returns zero however its wait ends. */
		if (len && !size && waiter.is_queued)
			return end_call(sk, &waiter, 0, 0);
		if (len)
			break;
		if (flags & MSG_PEEK) {
			iov_iter_revert(&msg->msg_iter, flags & MSG_TRUNC ? 0 : done);
			done = 0;
		}
	}
	return end_call(sk, &waiter, done, len);
}

static bool tcps_is_readable(struct sock *sk)
{
	struct tcps_conn *conn;
	bool is_readable;

	rcu_read_lock();
	conn = conn_of(sk);
	is_readable = tcps_is_parked(conn) && tcps_unread(conn) >= READ_ONCE(sk->sk_rcvlowat);
	rcu_read_unlock();
	return is_readable;
}

/* Without wake, the caller is a send that began before the swap. It must add nothing to the queue. */
static bool tcps_has_room(const struct sock *sk, int wake)
{
	struct tcps_conn *conn;
	bool has_room;

	rcu_read_lock();
	conn = conn_of(sk);
	if (!tcps_is_parked(conn)) {
		has_room = tcp_prot.stream_memory_free(sk, wake);
	} else {
		has_room = wake && tcps_is_writable(conn);
		if (!wake)
			tcps_ask_to_leave(conn, TCPS_CALL);
	}
	rcu_read_unlock();
	return has_room;
}

/* Brings the socket up to date. Returns the segments that are not acknowledged, if it is on rings. */
static int update(struct sock *sk)
{
	struct tcps_conn *conn = lock_rings(sk);
	struct tcp_sock *tp = tcp_sk(sk);
	int unacked;

	if (!conn)
		return -1;
	tcps_update_socket(conn);
	unacked = DIV_ROUND_UP(tp->snd_nxt - tp->snd_una, tp->mss_cache);
	unlock_rings(conn);
	return unacked;
}

static void uncork(struct sock *sk, u32 flags)
{
	struct tcps_conn *conn = lock_rings(sk);

	if (!conn)
		return;
	WRITE_ONCE(conn->block->flags, conn->block->flags | flags);
	if (!(tcp_sk(sk)->nonagle & TCP_NAGLE_CORK) || tcp_sk(sk)->nonagle & TCP_NAGLE_PUSH)
		tcps_flush(conn);
	unlock_rings(conn);
}

#ifndef TCPS_HAS_SENDPAGE
static void tcps_splice_eof(struct socket *sock)
{
	percpu_ref_get(&calls);
	tcp_prot.splice_eof(sock);
	uncork(sock->sk, 0);
	percpu_ref_put(&calls);
}
#endif

static int tcps_ioctl(struct sock *sk, int command, TCPS_IOCTL_ARG argument)
{
	int error;

	percpu_ref_get(&calls);
	update(sk);
	error = tcp_prot.ioctl(sk, command, argument);
	percpu_ref_put(&calls);
	return error;
}

static int tcps_setsockopt(struct sock *sk, int level, int name, sockptr_t value, unsigned int len)
{
	bool pushes = name == TCP_NODELAY || name == TCP_CORK || name == TCP_QUICKACK;
	bool is_timer = name == TCP_KEEPIDLE || name == TCP_KEEPINTVL || name == TCP_KEEPCNT ||
			name == TCP_USER_TIMEOUT || name == TCP_LINGER2;
	int error;

	percpu_ref_get(&calls);
	if (level != SOL_TCP || !(pushes || is_timer))
		take_back(sk, TCPS_CALL);
	error = tcp_prot.setsockopt(sk, level, name, value, len);
	if (level == SOL_TCP && pushes)
		uncork(sk, name == TCP_QUICKACK ? TCPS_QUICKACK : 0);
	percpu_ref_put(&calls);
	return error;
}

static int tcps_getsockopt(struct sock *sk, int level, int name, char __user *value,
			   int __user *len)
{
	struct tcp_info __user *info = (struct tcp_info __user *)value;
	int unacked = -1, error, size;

	percpu_ref_get(&calls);
	if (level == SOL_TCP && name == TCP_INFO)
		unacked = update(sk);
	else if (level == SOL_TCP && (name == TCP_ULP || name == TCP_ZEROCOPY_RECEIVE))
		take_back(sk, TCPS_CALL);
	error = tcp_prot.getsockopt(sk, level, name, value, len);
	if (!error && unacked > 0 && !get_user(size, len) &&
	    size >= offsetofend(struct tcp_info, tcpi_unacked))
		error = put_user(unacked, &info->tcpi_unacked);
	percpu_ref_put(&calls);
	return error;
}

static void tcps_close(struct sock *sk, long timeout)
{
	percpu_ref_get(&calls);
	take_back(sk, TCPS_CLOSED);
	tcp_prot.close(sk, timeout);
	percpu_ref_put(&calls);
}

static int tcps_abort(struct sock *sk, int error)
{
	percpu_ref_get(&calls);
	take_back(sk, TCPS_CLOSED);
	error = tcp_abort(sk, error);
	percpu_ref_put(&calls);
	return error;
}

/* These three are called with the socket's lock. */
static int tcps_set_rcvlowat(struct sock *sk, int value)
{
	struct tcps_conn *conn = conn_of(sk);
	int error;

	percpu_ref_get(&calls);
	/* It wakes readers by the socket's positions. */
	if (tcps_is_parked(conn))
		tcps_update_socket(conn);
	error = family_of(sk)->plain_ops->set_rcvlowat(sk, value);
	if (tcps_is_parked(conn))
		tcps_check(conn, false);
	percpu_ref_put(&calls);
	return error;
}

static void tcps_shutdown(struct sock *sk, int how)
{
	struct tcps_conn *conn = conn_of(sk);
	u8 shutdown = sk->sk_shutdown;

	percpu_ref_get(&calls);
	/* The caller has closed the socket for sending, but the rings' bytes come first. */
	WRITE_ONCE(sk->sk_shutdown, 0);
	if (conn)
		tcps_leave(conn, TCPS_CLOSED);
	WRITE_ONCE(sk->sk_shutdown, sk->sk_shutdown | shutdown);
	tcp_prot.shutdown(sk, how);
	percpu_ref_put(&calls);
}

static int tcps_disconnect(struct sock *sk, int flags)
{
	struct tcps_conn *conn = conn_of(sk);
	int error;

	percpu_ref_get(&calls);
	if (conn)
		tcps_leave(conn, TCPS_CLOSED);
	error = tcp_prot.disconnect(sk, flags);
	percpu_ref_put(&calls);
	return error;
}

static void build(struct family *family, const struct proto_ops *ops)
{
	struct proto *proto = &family->swapped;

	*proto = *family->plain;
	proto->sendmsg = tcps_sendmsg;
	proto->recvmsg = tcps_recvmsg;
#ifdef TCPS_HAS_SENDPAGE
	proto->sendpage = tcps_sendpage;
#else
	proto->splice_eof = tcps_splice_eof;
#endif
	proto->sock_is_readable = tcps_is_readable;
	proto->stream_memory_free = tcps_has_room;
	proto->ioctl = tcps_ioctl;
	proto->setsockopt = tcps_setsockopt;
	proto->getsockopt = tcps_getsockopt;
	proto->close = tcps_close;
	proto->shutdown = tcps_shutdown;
	proto->disconnect = tcps_disconnect;
	proto->diag_destroy = tcps_abort;
	/* Without it, a splice from the socket goes through recvmsg. */
	family->swapped_ops = *ops;
	family->swapped_ops.splice_read = NULL;
	family->swapped_ops.set_rcvlowat = tcps_set_rcvlowat;
	family->plain_ops = ops;
}

/* It needs the socket's lock. Returns false for a socket that is not plain TCP. */
bool tcps_swap_calls(struct tcps_conn *conn)
{
	struct sock *sk = conn->sk;
	struct inet_connection_sock *icsk = inet_csk(sk);
	struct family *family = family_of(sk);

	if (sk->sk_prot != family->plain || icsk->icsk_ulp_ops)
		return false;
	mutex_lock(&families_lock);
	if (!family->plain_ops)
		build(family, sk->sk_socket->ops);
	mutex_unlock(&families_lock);
	if (sk->sk_socket->ops != family->plain_ops)
		return false;
	WRITE_ONCE(icsk->icsk_ulp_ops, &ulp);
	rcu_assign_pointer(icsk->icsk_ulp_data, conn);
	WRITE_ONCE(sk->sk_prot, &family->swapped);
	WRITE_ONCE(sk->sk_socket->ops, &family->swapped_ops);
	return true;
}

/* It needs the socket's lock. */
void tcps_restore_calls(struct tcps_conn *conn)
{
	struct sock *sk = conn->sk;

	if (sk->sk_socket)
		WRITE_ONCE(sk->sk_socket->ops, family_of(sk)->plain_ops);
	WRITE_ONCE(sk->sk_prot, family_of(sk)->plain);
	RCU_INIT_POINTER(inet_csk(sk)->icsk_ulp_data, NULL);
	WRITE_ONCE(inet_csk(sk)->icsk_ulp_ops, NULL);
}

static void on_last_call(struct percpu_ref *ref)
{
}

int tcps_calls_init(void)
{
	return percpu_ref_init(&calls, on_last_call, 0, GFP_KERNEL);
}

/* No socket may be attached. It returns when no task is in this file, or on its way here. */
void tcps_calls_exit(void)
{
	unsigned long deadline = jiffies + GRACE;

	synchronize_rcu_tasks();
	percpu_ref_kill(&calls);
	while (!percpu_ref_is_zero(&calls)) {
		WRITE_ONCE(evicts, time_after(jiffies, deadline) ? EVICT_ALL : EVICT_UNNOTICED);
		wake_up_all(&evictions);
		msleep(20);
	}
	synchronize_rcu_tasks();
	synchronize_rcu();
	percpu_ref_exit(&calls);
}
