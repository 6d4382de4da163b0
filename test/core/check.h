/* What the user-space tests of kmod/core/ have in common. Each prints "ok NAME" for a test that passes. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "../../kmod/core/types.h"

#define MS 1000000ULL
#define SECOND (1000 * MS)

#define CHECK(condition) do {								\
	if (!(condition)) {								\
		fprintf(stderr, "%s:%d: %s\n", __FILE__, __LINE__, #condition);		\
		exit(1);								\
	}										\
} while (0)

#define CHECK_NEAR(actual, expected, margin) do {					\
	double ratio = (double)(actual) / (expected);					\
											\
	if (!(ratio >= 1 - (margin) && ratio <= 1 + (margin))) {			\
		fprintf(stderr, "%s:%d: %s is %g times %s\n", __FILE__, __LINE__,	\
			#actual, ratio, #expected);					\
		exit(1);								\
	}										\
} while (0)

#define RUN(test) (test(), puts("ok " #test))

static u64 draw_state = 20180415;

/* A case that begins with this stays the same, however many draws those before it made. */
static inline void seed_draws(u32 seed)
{
	draw_state = (seed + 1) * 0x9e3779b97f4a7c15ULL;
}

static inline u32 draw(u32 bound)
{
	draw_state = draw_state * 6364136223846793005ULL + 1442695040888963407ULL;
	return (draw_state >> 33) % bound;
}
