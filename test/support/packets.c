/*
 * packets TAPS
 *
 * Makes the taps v0, v1…, and writes frames to them in turn, as QEMU would. Each line of input is a run:
 *
 *   TAPS BYTES BACKLOG COUNT GAP_NS
 *
 * Once the system is quiet, it writes until BACKLOG frames are queued. It then writes COUNT more,
 * one for each GAP_NS and in batches. It answers with the frames that it wrote, what up0 had sent
 * before and after the COUNT, the time between, and the whole system's CPU time for each frame, as the median of five
 * windows. More than 1,514 bytes is a GSO packet.
 */
#define _GNU_SOURCE
#include <fcntl.h>
#include <linux/if.h>
#include <linux/if_tun.h>
#include <linux/virtio_net.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <time.h>
#include <unistd.h>

#define MAX_TAPS 4096
#define BATCH 20
#define WINDOWS 5
#define MAX_PREFILL 400000

static struct {
	struct virtio_net_hdr vnet;
	unsigned char frame[65536];
} packet;

static void fail(const char *what)
{
	perror(what);
	exit(1);
}

static long long now_ns(void)
{
	struct timespec time;

	clock_gettime(CLOCK_MONOTONIC, &time);
	return time.tv_sec * 1000000000LL + time.tv_nsec;
}

static long long number_after(const char *path, const char *label)
{
	static char text[1 << 16];
	int fd = open(path, O_RDONLY);
	long got = read(fd, text, sizeof(text) - 1);
	char *at = got > 0 ? memmem(text, got, label, strlen(label)) : NULL;

	if (!at)
		fail(path);
	close(fd);
	text[got] = 0;
	return atoll(at + strcspn(at, "0123456789"));
}

static long long idle_ns(void)
{
	return number_after("/proc/timer_list", ".idle_sleeptime");
}

static void build(int bytes)
{
	static const unsigned char head[] = {
		2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1, 8, 0,
		0x45, 0, 0, 0, 0, 0, 0x40, 0, 64, 6, 0, 0, 192, 0, 2, 1, 192, 0, 2, 2,
		4, 0, 0, 9, 0, 0, 0, 0, 0, 0, 0, 0, 0x80, 0x10, 1, 0,
	};
	unsigned int sum = 0;

	memset(&packet, 0, sizeof(packet));
	memcpy(packet.frame, head, sizeof(head));
	packet.frame[16] = (bytes - 14) >> 8;
	packet.frame[17] = bytes - 14;
	packet.frame[46] = bytes < 66 ? 0x50 : 0x80;
	for (int i = 14; i < 34; i += 2)
		sum += packet.frame[i] << 8 | packet.frame[i + 1];
	sum = ~(sum % 0xffff);
	packet.frame[24] = sum >> 8;
	packet.frame[25] = sum;
	if (bytes > 1514)
		packet.vnet = (struct virtio_net_hdr){ VIRTIO_NET_HDR_F_NEEDS_CSUM, VIRTIO_NET_HDR_GSO_TCPV4, 66, 1448, 34, 16 };
}

static long long sent(void)
{
	return number_after("/sys/class/net/up0/statistics/tx_packets", "");
}

static void write_to(int tap, int bytes)
{
	if (write(tap, &packet, sizeof(packet.vnet) + bytes) < 0)
		fail("write");
}

static void sleep_until(long long ns)
{
	clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &(struct timespec){ ns / 1000000000, ns % 1000000000 }, NULL);
}

static long long sent_bytes(void)
{
	return number_after("/sys/class/net/up0/statistics/tx_bytes", "");
}

/* Node's helper threads, and the kernel's deferred frees, would count as the frames' cost. */
static void await_quiet(void)
{
	for (int tries = 0; tries < 50; tries++) {
		long long idle_before_ns = idle_ns();

		sleep_until(now_ns() + 20000000);
		if (idle_ns() - idle_before_ns > 19000000)
			return;
	}
}

static int ascending(const void *one, const void *other)
{
	return (*(long long *)one > *(long long *)other) - (*(long long *)one < *(long long *)other);
}

int main(int argc, char **argv)
{
	static int taps[MAX_TAPS];
	int count = argc == 2 ? atoi(argv[1]) : 0, used, bytes, backlog, measured, turn = 0;
	long long gap_ns;

	for (int i = 0; i < count && i < MAX_TAPS; i++) {
		struct ifreq request = { .ifr_flags = IFF_TAP | IFF_NO_PI | IFF_VNET_HDR };

		snprintf(request.ifr_name, IFNAMSIZ, "v%d", i);
		taps[i] = open("/dev/net/tun", O_RDWR);
		if (taps[i] < 0 || ioctl(taps[i], TUNSETIFF, &request))
			fail("tap");
	}
	puts("ready");
	fflush(stdout);
	while (scanf("%d %d %d %d %lld", &used, &bytes, &backlog, &measured, &gap_ns) == 5 && used <= count) {
		long long start_ns, sent_before, written = 0, busy[WINDOWS];

		build(bytes);
		await_quiet();
		for (sent_before = sent_bytes(); backlog && written < MAX_PREFILL;) {
			for (int i = 0; i < BATCH; i++, written++)
				write_to(taps[turn++ % used], bytes);
			if (written - (sent_bytes() - sent_before) / bytes >= backlog)
				break;
		}
		sent_before = sent();
		start_ns = now_ns();
		for (int window = 0, done = 0; window < WINDOWS; window++) {
			busy[window] = idle_ns() - now_ns();
			for (int i = 0; i < measured / WINDOWS; i++) {
				write_to(taps[turn++ % used], bytes);
				if (++done % BATCH == 0 && gap_ns)
					sleep_until(start_ns + done * gap_ns);
			}
			busy[window] += now_ns() - idle_ns();
		}
		printf("%lld %lld %lld %lld ", written + measured / WINDOWS * WINDOWS, sent_before, sent(), now_ns() - start_ns);
		qsort(busy, WINDOWS, sizeof(*busy), ascending);
		printf("%g\n", (double)busy[WINDOWS / 2] / (measured / WINDOWS));
		fflush(stdout);
	}
	return 0;
}
