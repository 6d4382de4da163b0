/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/* All that core/ takes from its surroundings, in the kernel, in eBPF or in user space. */
#ifndef _QS_CORE_TYPES_H
#define _QS_CORE_TYPES_H

#ifdef __KERNEL__
#include <linux/atomic.h>
#include <linux/container_of.h>
#include <linux/stddef.h>
#include <linux/types.h>

#define qs_add(counter, n) atomic64_add(n, (atomic64_t *)(counter))
#else
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

typedef uint8_t u8;
typedef uint16_t u16;
typedef uint32_t u32;
typedef uint64_t u64;
typedef int32_t s32;
typedef int64_t s64;

#define qs_add(counter, n) __sync_fetch_and_add(counter, n)
#define container_of(ptr, type, member) \
	((type *)((char *)(ptr) - offsetof(type, member)))
#endif

#endif
