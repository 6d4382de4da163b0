/* SPDX-License-Identifier: GPL-2.0 OR MIT */
#ifndef _QS_COMMAND_H
#define _QS_COMMAND_H

#include <net/genetlink.h>

#include "host.h"

/* Under RTNL. @host is NULL if the namespace has none, which only SET_HOST accepts. */
int qs_command_run(struct qs_host *host, struct genl_info *info);

#endif
