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
#define qs_read(word) READ_ONCE(*(word))
#define qs_write(word, value) WRITE_ONCE(*(word), value)
#define qs_swap(word, old, value) (cmpxchg(word, old, value) == (old))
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
#ifdef __bpf__
/* An eBPF function cannot return a struct, and whether clang inlines one depends on its version. */
#define inline inline __attribute__((__always_inline__))
#define qs_read(word) (*(volatile const __typeof__(*(word)) *)(word))
#define qs_write(word, value) (*(volatile __typeof__(*(word)) *)(word) = (value))
#else
#define qs_read(word) __atomic_load_n(word, __ATOMIC_RELAXED)
#define qs_write(word, value) __atomic_store_n(word, value, __ATOMIC_RELAXED)
#endif
#define qs_swap(word, old, value) __sync_bool_compare_and_swap(word, old, value)
#ifndef __always_inline
#define __always_inline inline __attribute__((__always_inline__))
#endif
#ifndef container_of
#define container_of(ptr, type, member) \
	((type *)((char *)(ptr) - offsetof(type, member)))
#endif
#endif

static inline u64 qs_least(u64 a, u64 b)
{
	return a < b ? a : b;
}

static inline u64 qs_most(u64 a, u64 b)
{
	return a > b ? a : b;
}

#endif
