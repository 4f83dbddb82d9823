#include <rte_cycles.h>
#include <rte_dev.h>
#include <rte_eal.h>
#include <rte_errno.h>
#include <rte_ethdev.h>
#include <rte_launch.h>
#include <rte_lcore.h>
#include <rte_log.h>
#include <rte_malloc.h>
#include <rte_mbuf.h>
#include <rte_mbuf_pool_ops.h>
#include <rte_mempool.h>
#include <rte_pdump.h>
#include <rte_version.h>

#include "peer_sched.h"

/*
 * What bindgen cannot reach: a thread-local variable, and fields whose place among anonymous
 * unions differs between DPDK releases.
 */

static inline int fs_errno(void) { return rte_errno; }

/* In unmap.c. */
void fs_call_before_unmap(void (*function)(void));

static inline uint32_t fs_link_speed(const struct rte_eth_link *link) { return link->link_speed; }

static inline bool fs_link_is_up(const struct rte_eth_link *link) { return link->link_status; }

/* False also for a CPU beyond the size of a set, which CPU_ISSET checks. */
static inline bool fs_lcore_runs_on(unsigned int lcore, unsigned int cpu)
{
	rte_cpuset_t cpus = rte_lcore_cpuset(lcore);
	return CPU_ISSET(cpu, &cpus);
}

/* rte_pktmbuf_pool_create() with mempool flags, and with `extra` bytes behind each buffer. Sets rte_errno and returns NULL on failure. */
static inline struct rte_mempool *fs_pool_with_extra(const char *name, unsigned int count, unsigned int cache,
						 uint16_t room, unsigned int extra, int socket, unsigned int flags)
{
	struct rte_pktmbuf_pool_private layout = { .mbuf_data_room_size = room };
	struct rte_mempool *pool = rte_mempool_create_empty(name, count, sizeof(struct rte_mbuf) + room + extra, cache,
							    sizeof(layout), socket, flags);
	if (pool == NULL)
		return NULL;
	int status = rte_mempool_set_ops_byname(pool, rte_mbuf_best_mempool_ops(), NULL);
	if (status == 0) {
		rte_pktmbuf_pool_init(pool, &layout);
		status = rte_mempool_populate_default(pool);
	}
	if (status < 0) {
		rte_mempool_free(pool);
		rte_errno = -status;
		return NULL;
	}
	rte_mempool_obj_iter(pool, rte_pktmbuf_init, NULL);
	return pool;
}

static inline struct rte_mempool *fs_pool_create(const char *name, unsigned int count, unsigned int cache,
						 uint16_t room, int socket, unsigned int flags)
{
	return fs_pool_with_extra(name, count, cache, room, 0, socket, flags);
}

/* Takes all of `count` buffers or none, as frames of `length` bytes with whatever they held before. */
static inline bool fs_alloc_frames(struct rte_mempool *pool, struct rte_mbuf **frames, unsigned int count,
				   uint16_t length)
{
	if (rte_pktmbuf_alloc_bulk(pool, frames, count) != 0)
		return false;
	for (unsigned int i = 0; i < count; i++)
		frames[i]->pkt_len = frames[i]->data_len = length;
	return true;
}

/* Macros that bindgen cannot evaluate. */
static inline bool fs_bonds_have_members(void) { return RTE_VERSION >= RTE_VERSION_NUM(23, 11, 0, 0); }

static inline uint32_t fs_signals_link(void) { return RTE_ETH_DEV_INTR_LSC; }

enum fs_rss_hash { FS_RSS_IP = RTE_ETH_RSS_IP };

static inline uint64_t fs_tx_fast_free(void) { return RTE_ETH_TX_OFFLOAD_MBUF_FAST_FREE; }

static inline uint32_t fs_speed_10g(void) { return RTE_ETH_LINK_SPEED_10G; }

enum fs_mbuf_offset {
	FS_MBUF_BUF_ADDR = offsetof(struct rte_mbuf, buf_addr),
	FS_MBUF_DATA_OFF = offsetof(struct rte_mbuf, data_off),
	FS_MBUF_PKT_LEN = offsetof(struct rte_mbuf, pkt_len),
	FS_MBUF_DATA_LEN = offsetof(struct rte_mbuf, data_len),
	FS_MBUF_PORT = offsetof(struct rte_mbuf, port),
	FS_MBUF_HASH = offsetof(struct rte_mbuf, hash),
	FS_MBUF_NEXT = offsetof(struct rte_mbuf, next),
	FS_MBUF_NB_SEGS = offsetof(struct rte_mbuf, nb_segs),
	FS_MBUF_POOL = offsetof(struct rte_mbuf, pool),
};
