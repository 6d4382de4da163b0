/*
 * Both ends of every flow of a lab, in one process. It plays the script on standard input:
 *
 *   client GROUP NETNS IP:PORT START_MS STOP_MS PACE_BPS   fetches its flows one after another, each on a
 *   server NETNS                                           long-lived connection to one of its servers
 *   flow SERVER BYTES SLEEP_MS
 *   flood GROUP NETNS IP:PORT START_MS STOP_MS BPS FROM    UDP from the namespace FROM to the address IP
 *   sources COUNT                                          that flood takes so many addresses in turn
 *   congestion NAME                                        for the clients that follow, in place of cubic
 *   run SECONDS GROUP BIN_MS                               until then, or until that group has no flow left
 *
 * A PORT of 0 is any. It prints "flow GROUP BYTES MS" for each flow that completes, and at the end
 * "bytes GROUP BIN COUNT" for what receivers took in each BIN_MS, "flooded GROUP BYTES" for each flood,
 * "tcp SEGMENTS RETRANSMITTED" for each other sender, and "end MS".
 */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <err.h>
#include <fcntl.h>
#include <linux/tcp.h>
#include <math.h>
#include <netinet/udp.h>
#include <sched.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <time.h>
#include <unistd.h>

#define MAX_CLIENTS 2048
#define MAX_SERVERS 16
#define MAX_GROUPS 32
#define NICENESS (-15)
#define DATAGRAM 1472
#define DATAGRAMS_AT_ONCE 16
#define LEAST_WAIT_MS 0.05
#define FIRST_SOURCE 0x0afe0001 /* 10.254.0.1, which no lab uses */

struct end {
	struct client *client;
	int fd, serves;
	int64_t left;
};

struct flow {
	int server;
	int64_t bytes;
	double sleep_ms;
};

static struct client {
	int group, floods, servers, flow_count, next, busy, port, sources;
	int64_t flooded;
	char netns[128], ip[64];
	double due_ms, stop_ms, bps, began_ms;
	struct end near[MAX_SERVERS], far[MAX_SERVERS];
	struct flow *flows;
} clients[MAX_CLIENTS];

static int client_count, poller;
static int64_t (*bins)[MAX_GROUPS];
static int bin_count;
static char payload[256 << 10];
static char congestion[16] = "cubic";
static double start_ms, bin_ms;

static int must(int result, const char *what)
{
	if (result < 0)
		err(1, "%s", what);
	return result;
}

static double now_ms(void)
{
	struct timespec time;

	clock_gettime(CLOCK_MONOTONIC, &time);
	return time.tv_sec * 1e3 + time.tv_nsec / 1e6 - start_ms;
}

static void set(int fd, int level, int option, int value)
{
	must(setsockopt(fd, level, option, &value, sizeof(value)), "setsockopt");
}

static int socket_in(const char *netns, int type)
{
	int home = must(open(netns, O_RDONLY), netns), fd;

	must(setns(home, CLONE_NEWNET), netns);
	close(home);
	fd = must(socket(AF_INET, type, 0), "socket");
	if (type == SOCK_STREAM) {
		must(setsockopt(fd, IPPROTO_TCP, TCP_CONGESTION, congestion, strlen(congestion)), congestion);
		set(fd, IPPROTO_TCP, TCP_NODELAY, 1);
		set(fd, IPPROTO_TCP, TCP_NOTSENT_LOWAT, sizeof(payload));
	}
	return fd;
}

static void watch(struct end *end)
{
	struct epoll_event event = { EPOLLIN | EPOLLET | (end->serves ? EPOLLOUT : 0), { end } };

	must(epoll_ctl(poller, EPOLL_CTL_ADD, end->fd, &event), "epoll_ctl");
}

/* The end in `netns` is the one that sends. */
static void add_server(struct client *client, const char *netns)
{
	int type = client->floods ? SOCK_DGRAM : SOCK_STREAM, i = client->servers++;
	int near = socket_in(client->netns, type), far = socket_in(netns, type);
	struct sockaddr_in address = { AF_INET, htons(client->port), { inet_addr(client->ip) } };
	socklen_t size = sizeof(address);

	if (client->port)
		set(near, SOL_SOCKET, SO_REUSEADDR, 1);
	must(bind(near, (void *)&address, size), client->ip);
	must(getsockname(near, (void *)&address, &size), "getsockname");
	if (!client->floods)
		must(listen(near, 1), "listen");
	must(connect(far, (void *)&address, size), client->ip);
	if (client->floods) {
		set(far, SOL_SOCKET, SO_SNDBUFFORCE, 64 << 20);
		set(far, SOL_UDP, UDP_SEGMENT, DATAGRAM);
		set(near, SOL_SOCKET, SO_RCVBUFFORCE, 8 << 20);
		set(near, SOL_UDP, UDP_GRO, 1);
	} else {
		int listener = near;

		near = must(accept(listener, NULL, NULL), "accept");
		close(listener);
		if (client->bps)
			set(far, SOL_SOCKET, SO_MAX_PACING_RATE, client->bps / 8);
	}
	client->near[i] = (struct end){ client, near, 0, 0 };
	client->far[i] = (struct end){ client, far, 1, 0 };
	watch(&client->near[i]);
	if (!client->floods)
		watch(&client->far[i]);
}

static void serve(struct end *end)
{
	int64_t asked;
	ssize_t sent = 1;

	if (!end->left && recv(end->fd, &asked, sizeof(asked), MSG_DONTWAIT) == sizeof(asked))
		end->left = asked;
	while (end->left && sent > 0 && now_ms() < end->client->stop_ms) {
		sent = send(end->fd, payload, end->left < sizeof(payload) ? end->left : sizeof(payload), MSG_DONTWAIT);
		end->left -= sent > 0 ? sent : 0;
	}
}

static void receive(struct end *end)
{
	struct client *client = end->client;
	ssize_t got;

	while ((got = recv(end->fd, payload, sizeof(payload), MSG_DONTWAIT | MSG_TRUNC)) > 0) {
		int bin = now_ms() / bin_ms;

		if (bin < bin_count)
			bins[bin][client->group] += got;
		if (client->floods || (end->left -= got))
			continue;
		printf("flow %d %ld %.3f\n", client->group, client->flows[client->next].bytes, now_ms() - client->began_ms);
		client->due_ms = now_ms() + client->flows[client->next++].sleep_ms;
		client->busy = 0;
	}
}

/* Sends up to a millisecond's worth at once. */
static void flood(struct client *client)
{
	int count = client->bps / 8000 / DATAGRAM;
	struct iovec bytes = { payload, DATAGRAM * (count < 1 ? 1 : count > DATAGRAMS_AT_ONCE ? DATAGRAMS_AT_ONCE : count) };
	struct {
		struct cmsghdr header;
		struct in_pktinfo info;
	} source = { { CMSG_LEN(sizeof(source.info)), SOL_IP, IP_PKTINFO } };
	struct msghdr message = { .msg_iov = &bytes, .msg_iovlen = 1 };

	if (client->sources) {
		source.info.ipi_spec_dst.s_addr = htonl(FIRST_SOURCE + client->flooded / bytes.iov_len % client->sources);
		message.msg_control = &source;
		message.msg_controllen = sizeof(source);
	}
	if (sendmsg(client->far[0].fd, &message, MSG_DONTWAIT) > 0)
		client->flooded += bytes.iov_len;
	client->due_ms += bytes.iov_len * 8000 / client->bps;
}

/* Returns when the client next has something to start. */
static double start_due(struct client *client, double now)
{
	for (int burst = 0; client->floods && client->due_ms <= now && now < client->stop_ms && burst < 64; burst++)
		flood(client);
	if (!client->busy && client->next < client->flow_count && client->due_ms <= now && now < client->stop_ms) {
		struct flow *flow = &client->flows[client->next];

		client->busy = 1;
		client->began_ms = now_ms();
		client->near[flow->server].left = flow->bytes;
		must(send(client->near[flow->server].fd, &flow->bytes, sizeof(flow->bytes), 0), "send");
	}
	if (now < client->stop_ms && (client->floods || (!client->busy && client->next < client->flow_count)))
		return client->due_ms;
	return INFINITY;
}

static void print_tcp(int fd)
{
	struct tcp_info info = {};

	must(getsockopt(fd, IPPROTO_TCP, TCP_INFO, &info, &(socklen_t){ sizeof(info) }), "TCP_INFO");
	printf("tcp %u %u\n", info.tcpi_data_segs_out, info.tcpi_total_retrans);
}

static void run(double seconds, int awaited)
{
	struct epoll_event events[256];

	bin_count = 1000 * seconds / bin_ms + 1;
	bins = calloc(bin_count, sizeof(*bins));
	if (!bins)
		err(1, "calloc");
	start_ms = now_ms();
	for (int waiting = 1; waiting && now_ms() < 1000 * seconds;) {
		double now = now_ms(), due = now + 1;
		struct timespec wait = {};

		waiting = awaited < 0;
		for (struct client *client = clients; client < clients + client_count; client++) {
			double next = start_due(client, now);

			due = next < due ? next : due;
			waiting |= client->group == awaited && client->next < client->flow_count;
		}
		wait.tv_nsec = 1e6 * (due - now > LEAST_WAIT_MS ? due - now : LEAST_WAIT_MS);
		for (int i = 0, count = epoll_pwait2(poller, events, 256, &wait, NULL); i < count; i++) {
			struct end *end = events[i].data.ptr;

			(end->serves ? serve : receive)(end);
		}
	}
	printf("end %.3f\n", now_ms());
	for (int group = 0; group < MAX_GROUPS; group++)
		for (int bin = 0; bin < bin_count; bin++)
			if (bins[bin][group])
				printf("bytes %d %d %ld\n", group, bin, bins[bin][group]);
	for (struct client *client = clients; client < clients + client_count; client++)
		for (int i = 0; i < client->servers; i++)
			if (client->floods)
				printf("flooded %d %ld\n", client->group, client->flooded);
			else
				print_tcp(client->far[i].fd);
	/* A reset drops what is unsent, so the next run starts on a quiet network. */
	for (struct client *client = clients; client < clients + client_count; client++)
		for (int i = 0; i < client->servers; i++)
			setsockopt(client->far[i].fd, SOL_SOCKET, SO_LINGER, &(struct linger){ 1, 0 }, sizeof(struct linger));
}

/*
 * This process stands for a hundred VMs, and would otherwise get no more CPU than one agent. A session is scheduled as
 * a group, with a niceness of its own. Where that is refused, the figures are only noisier.
 */
static void take_priority(void)
{
	FILE *group;

	prctl(PR_SET_PDEATHSIG, SIGKILL);
	prctl(PR_SET_TIMERSLACK, 1000);
	setpriority(PRIO_PROCESS, 0, NICENESS);
	if (setsid() >= 0 && (group = fopen("/proc/self/autogroup", "w"))) {
		fprintf(group, "%d", NICENESS);
		fclose(group);
	}
}

int main(void)
{
	struct client *client = NULL;
	char line[512], word[8], netns[128];
	struct rlimit files;
	struct flow flow;
	double seconds;
	int group;

	take_priority();
	getrlimit(RLIMIT_NOFILE, &files);
	setrlimit(RLIMIT_NOFILE, &(struct rlimit){ files.rlim_max, files.rlim_max });
	must(chdir("/run/netns"), "/run/netns");
	poller = must(epoll_create1(0), "epoll_create1");
	while (fgets(line, sizeof(line), stdin)) {
		struct client *next = &clients[client_count];

		if (client && sscanf(line, "flow %d %ld %lf", &flow.server, &flow.bytes, &flow.sleep_ms) == 3 &&
		    flow.server >= 0 && flow.server < client->servers && flow.bytes > 0) {
			client->flows = realloc(client->flows, (client->flow_count + 1) * sizeof(flow));
			client->flows[client->flow_count++] = flow;
		} else if (client && client->servers < MAX_SERVERS && sscanf(line, "server %127s", netns) == 1) {
			add_server(client, netns);
		} else if (client && client->floods && sscanf(line, "sources %d", &client->sources) == 1) {
			set(client->far[0].fd, SOL_IP, IP_TRANSPARENT, 1);
		} else if (sscanf(line, "congestion %15s", congestion) == 1) {
			continue;
		} else if (sscanf(line, "run %lf %d %lf", &seconds, &group, &bin_ms) == 3 && bin_ms > 0) {
			run(seconds, group);
		} else if (client_count < MAX_CLIENTS &&
			   sscanf(line, "%7s %d %127s %63[^:]:%d %lf %lf %lf %127s", word, &next->group, next->netns,
				  next->ip, &next->port, &next->due_ms, &next->stop_ms, &next->bps, netns) >= 8 &&
			   next->group >= 0 && next->group < MAX_GROUPS) {
			client = &clients[client_count++];
			client->floods = !strcmp(word, "flood");
			if (client->floods)
				add_server(client, netns);
		} else {
			errx(2, "cannot play: %s", line);
		}
	}
	return 0;
}
