/* SPDX-License-Identifier: GPL-2.0 */
/* All that differs between kernel versions. */
#ifndef TCPS_COMPAT_H
#define TCPS_COMPAT_H

#include <linux/version.h>
#include <net/tcp.h>

#if LINUX_VERSION_CODE < KERNEL_VERSION(6, 5, 0)
#define TCPS_HAS_SENDPAGE
/* Older kernels do not use this bit. */
#define MSG_SPLICE_PAGES 0x8000000
#define TCPS_IOCTL_ARG unsigned long

static inline int tcps_send_bvec_locked(struct sock *sk, struct bio_vec *vec, int flags)
{
	return tcp_sendpage_locked(sk, vec->bv_page, vec->bv_offset, vec->bv_len, flags);
}
#else
#define TCPS_IOCTL_ARG int *

static inline int tcps_send_bvec_locked(struct sock *sk, struct bio_vec *vec, int flags)
{
	struct msghdr msg = { .msg_flags = flags | MSG_SPLICE_PAGES };

	iov_iter_bvec(&msg.msg_iter, ITER_SOURCE, vec, 1, vec->bv_len);
	return tcp_sendmsg_locked(sk, &msg, vec->bv_len);
}
#endif

#if LINUX_VERSION_CODE < KERNEL_VERSION(6, 7, 0)
#define tcps_has_usec_timestamps(tp) false
#else
#define tcps_has_usec_timestamps(tp) ((tp)->tcp_usec_ts)
#endif

/* Its third argument came with an update of Linux 6.12, so no version tells. */
static inline void tcps_send_ack(struct sock *sk)
{
	void *send = __tcp_send_ack;
	void (*with_two)(struct sock *sk, u32 rcv_nxt) = send;
	void (*with_three)(struct sock *sk, u32 rcv_nxt, u16 flags) = send;

	if (__same_type(&__tcp_send_ack, with_two))
		with_two(sk, tcp_sk(sk)->rcv_nxt);
	else
		with_three(sk, tcp_sk(sk)->rcv_nxt, 0);
}

#if LINUX_VERSION_CODE < KERNEL_VERSION(7, 1, 0)
#define TCPS_RECVMSG(...) tcps_recvmsg(__VA_ARGS__, int *addr_len)
#define tcps_plain_recvmsg(...) tcp_prot.recvmsg(__VA_ARGS__, &(int){ 0 })
#define tcps_note_window(tp) ((void)(tp))
#else
#define TCPS_RECVMSG tcps_recvmsg
#define tcps_plain_recvmsg tcp_prot.recvmsg
#define tcps_note_window(tp) ((tp)->rcv_mwnd_seq = (tp)->rcv_wup + (tp)->rcv_wnd)
#endif

#endif
