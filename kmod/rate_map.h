/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/* The map of a host's rate controller, and the controller's memory. RTNL guards all of it. */
#ifndef _QS_RATE_MAP_H
#define _QS_RATE_MAP_H

#include <linux/netlink.h>

#include "uapi/rates.h"

struct qs_host;

/* A map has keys, so its bytes are wiped when they are freed. */
struct qs_map_bytes {
	void *bytes;
	u32 len;
};

/* All zeroes is a host with no map. */
struct qs_rate_maps {
	struct qs_map_bytes in_force, arriving;
	u32 arrived_len;
	void *memory;	/* for a controller of the one in force */
};

/* Takes a piece of a map of @len bytes. The last piece puts that map in force, or else nothing changes. */
int qs_rate_map_add(struct qs_host *host, u32 len, u32 offset, const struct nlattr *part,
		    struct netlink_ext_ack *extack);
void qs_rate_map_remove(struct qs_host *host);

/* For a host that has begun or ceased to observe. No controller runs while it does. */
void qs_rate_map_restart(struct qs_host *host);

#endif
