/* Prints what the controller has against the map on its standard input, if anything. */
#include <stdio.h>

#include "../../kmod/core/rates/controller.h"

int main(void)
{
	static u64 words[1 << 20];
	size_t len = fread(words, 1, sizeof(words), stdin);
	const char *fault = qs_rate_map_fault((const struct qs_rate_map *)words, len);

	return fputs(fault ?: "", stdout) < 0;
}
