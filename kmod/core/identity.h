/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * Where a packet came from, as it travels across the host in skb->tc_index.
 * Bridges, routes, tunnels and fragmentation all keep that field and, unlike
 * skb->mark, no routing rule or firewall looks at it.
 */
#ifndef _QS_CORE_IDENTITY_H
#define _QS_CORE_IDENTITY_H

#define QS_SLOT_MASK 0x0fff

#define QS_INDEX_FROM_VM 0xa000		/* with the slot */
#define QS_INDEX_FROM_UPLINK 0xb000
/* With the slot of a VM whose frame had the source MAC of the host or of a router. */
#define QS_INDEX_FROM_FORGER 0xc000
/* Added to QS_INDEX_FROM_VM for a packet of a small flow. */
#define QS_INDEX_SMALL 0x4000

#define qs_index_is_checked(index) (((index) & ~(QS_SLOT_MASK | QS_INDEX_SMALL)) == QS_INDEX_FROM_VM)
#define qs_index_is_small(index) (((index) & ~QS_SLOT_MASK) == (QS_INDEX_FROM_VM | QS_INDEX_SMALL))
#define qs_index_is_forged(index) (((index) & ~QS_SLOT_MASK) == QS_INDEX_FROM_FORGER)

#endif
