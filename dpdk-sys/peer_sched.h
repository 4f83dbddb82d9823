/* librte_sched as the benchmarks' peer: one subport, and one queue in use for each pipe. */

#include <rte_sched.h>

/* 100 Gbit/s in bytes, for the port and for everything in it, so that nothing waits for credit. */
#define FS_SCHED_RATE 12500000000ULL

/*
 * `pipes` and `queue` are powers of two. Packets use the first traffic class, which is spared the round
 * robin of the best-effort one. A negative `socket` stands for the caller's own. Returns NULL on failure,
 * and else the memory taken in `bytes`.
 */
static inline struct rte_sched_port *fs_sched_create(uint32_t pipes, uint16_t queue, int socket, uint32_t *bytes)
{
	struct rte_sched_subport_profile_params profile = {
		.tb_rate = FS_SCHED_RATE, .tb_size = 1 << 30, .tc_period = 10,
	};
	struct rte_sched_pipe_params pipe = {
		.tb_rate = FS_SCHED_RATE, .tb_size = 1 << 30, .tc_period = 10,
		.tc_rate = { [0] = FS_SCHED_RATE, [RTE_SCHED_TRAFFIC_CLASS_BE] = FS_SCHED_RATE },
		.tc_ov_weight = 1, .wrr_weights = { 1, 1, 1, 1 },
	};
	struct rte_sched_subport_params subport = {
		.n_pipes_per_subport_enabled = pipes, .qsize = { [0] = queue, [RTE_SCHED_TRAFFIC_CLASS_BE] = 2 },
		.pipe_profiles = &pipe, .n_pipe_profiles = 1, .n_max_pipe_profiles = 1,
	};
	struct rte_sched_port_params params = {
		.name = "peer", .socket = socket >= 0 ? socket : RTE_MAX((int)rte_socket_id(), 0), .rate = FS_SCHED_RATE, .mtu = 1522,
		.frame_overhead = RTE_SCHED_FRAME_OVERHEAD_DEFAULT, .n_subports_per_port = 1,
		.subport_profiles = &profile, .n_subport_profiles = 1, .n_max_subport_profiles = 1,
		.n_pipes_per_subport = pipes,
	};
	for (int tc = 0; tc < RTE_SCHED_TRAFFIC_CLASSES_PER_PIPE; tc++)
		profile.tc_rate[tc] = FS_SCHED_RATE;

	struct rte_sched_port *port = rte_sched_port_config(&params);
	/* A subport that fails frees its port. */
	if (port == NULL || rte_sched_subport_config(port, 0, &subport, 0) != 0)
		return NULL;
	/* Oversubscription is on by default, and costs time that this load does not need. */
	rte_sched_subport_tc_ov_config(port, 0, false);
	for (uint32_t id = 0; id < pipes; id++)
		if (rte_sched_pipe_config(port, 0, id, 0) != 0)
			return NULL;
	struct rte_sched_subport_params *subports[] = { &subport };
	*bytes = rte_sched_port_get_memory_footprint(&params, subports);
	return port;
}

/* Queues each packet in its pipe, or frees it. Returns how many were queued. */
static inline int fs_sched_enqueue(struct rte_sched_port *port, struct rte_mbuf **packets,
				   const uint32_t *pipes, uint32_t count)
{
	for (uint32_t i = 0; i < count; i++)
		rte_sched_port_pkt_write(port, packets[i], 0, pipes[i], 0, 0, RTE_COLOR_GREEN);
	return rte_sched_port_enqueue(port, packets, count);
}
