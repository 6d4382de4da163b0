// SPDX-License-Identifier: GPL-2.0 OR MIT

#include <linux/mm.h>
#include <linux/slab.h>
#include <net/netlink.h>

#include "host.h"

#define MAX_MAP_LEN (sizeof(struct qs_rate_map) + QS_MAX_PEERS * sizeof(struct qs_peer) +	\
		     QS_MAX_PORTS * sizeof(struct qs_port) + QS_MAX_PLACES * sizeof(struct qs_place) +	\
		     QS_MAX_WEIGHTS * sizeof(struct qs_weight))

static void free_bytes(struct qs_map_bytes *map)
{
	kvfree_sensitive(map->bytes, map->len);
	*map = (struct qs_map_bytes){};
}

static int replace_controller(struct qs_host *host, const struct qs_rate_map *map)
{
	struct qs_rate_maps *maps = &host->rate_maps;
	void *memory = kvzalloc(qs_controller_size(map), GFP_KERNEL);
	int err = memory ? 0 : -ENOMEM;

	if (!err && !maps->memory)
		err = qs_rates_listen(&host->rates);
	if (!err) {
		qs_rates_start(&host->rates, host->observes ? NULL : memory, map);
		swap(memory, maps->memory);
	}
	kvfree(memory);
	return err;
}

static int use_arrived_map(struct qs_host *host, struct netlink_ext_ack *extack)
{
	struct qs_map_bytes *arrived = &host->rate_maps.arriving, *in_force = &host->rate_maps.in_force;
	const char *fault = qs_rate_map_fault(arrived->bytes, arrived->len);
	int err;

	if (fault) {
		if (extack)
			extack->_msg = fault;
		return -EINVAL;
	}
	if (arrived->len == in_force->len && !memcmp(arrived->bytes, in_force->bytes, arrived->len))
		return 0;
	err = qs_rates_remap(&host->rates, arrived->bytes) ? 0 : replace_controller(host, arrived->bytes);
	if (!err)
		swap(*arrived, *in_force);
	return err;
}

int qs_rate_map_add(struct qs_host *host, u32 len, u32 offset, const struct nlattr *part,
		    struct netlink_ext_ack *extack)
{
	struct qs_rate_maps *maps = &host->rate_maps;
	int err;

	if (!len || len > MAX_MAP_LEN) {
		NL_SET_ERR_MSG(extack, "the map is empty, or longer than any can be");
		return -EMSGSIZE;
	}
	if ((offset && (len != maps->arriving.len || offset != maps->arrived_len)) || nla_len(part) > len - offset) {
		NL_SET_ERR_MSG(extack, "a piece of the map is out of order, or goes past its end");
		return -EINVAL;
	}
	if (!offset) {
		free_bytes(&maps->arriving);
		maps->arriving.bytes = kvmalloc(len, GFP_KERNEL);
		if (!maps->arriving.bytes)
			return -ENOMEM;
		maps->arriving.len = len;
	}
	memcpy(maps->arriving.bytes + offset, nla_data(part), nla_len(part));
	maps->arrived_len = offset + nla_len(part);
	if (maps->arrived_len < len)
		return 0;
	err = use_arrived_map(host, extack);
	free_bytes(&maps->arriving);
	return err;
}

void qs_rate_map_remove(struct qs_host *host)
{
	struct qs_rate_maps *maps = &host->rate_maps;

	free_bytes(&maps->arriving);
	if (!maps->memory)
		return;
	qs_rates_stop_listening(&host->rates);
	qs_rates_start(&host->rates, NULL, NULL);
	kvfree(maps->memory);
	maps->memory = NULL;
	free_bytes(&maps->in_force);
}

void qs_rate_map_restart(struct qs_host *host)
{
	struct qs_rate_maps *maps = &host->rate_maps;

	if (!maps->memory)
		return;
	qs_rates_start(&host->rates, NULL, NULL);
	if (host->observes)
		return;
	memset(maps->memory, 0, qs_controller_size(maps->in_force.bytes));
	qs_rates_start(&host->rates, maps->memory, maps->in_force.bytes);
}
