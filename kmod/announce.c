// SPDX-License-Identifier: GPL-2.0 OR MIT

#include <net/genetlink.h>

#include "announce.h"
#include "uapi/qshare.h"

static const struct genl_family *family __ro_after_init;

void __init qs_announce_init(const struct genl_family *registered)
{
	family = registered;
}

void qs_announce_busy(struct net *net)
{
	struct sk_buff *msg = genl_has_listeners(family, net, 0) ?
			      genlmsg_new(0, GFP_ATOMIC | __GFP_NOWARN) : NULL;
	void *header = msg ? genlmsg_put(msg, 0, 0, family, 0, QS_CMD_BUSY) : NULL;

	if (!header) {
		nlmsg_free(msg);
		return;
	}
	genlmsg_end(msg, header);
	genlmsg_multicast_netns(family, net, msg, 0, 0, GFP_ATOMIC);
}
