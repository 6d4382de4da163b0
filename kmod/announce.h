/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/* The packet path's one way of speaking to the agent. */
#ifndef _QS_ANNOUNCE_H
#define _QS_ANNOUNCE_H

struct genl_family;
struct net;

/* Call it before @family is registered, since no packet reaches the module until then. */
void qs_announce_init(const struct genl_family *family);

/* Asks the agent to look at its VMs. Safe in any context. */
void qs_announce_busy(struct net *net);

#endif
