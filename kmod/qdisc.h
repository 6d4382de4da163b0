/* SPDX-License-Identifier: GPL-2.0 OR MIT */
#ifndef _QS_QDISC_H
#define _QS_QDISC_H

int qs_qdisc_init(void);
void qs_qdisc_uninit(void);

#endif
