/*
 * A whole guest for libvirt to start, small enough to run in an emulator inside an emulator.
 * QEMU loads it by Multiboot. It has one legacy virtio NIC, on which it sends FRAMES_PER_TICK
 * UDP frames of 1,400 bytes, a hundred times a second, to the MAC 02:00:00:00:00:02.
 */
#include <stdint.h>

#define FRAMES_PER_TICK 12
#define FRAME_LEN 1400
#define RING_SIZE 1024 /* as Debian 13's QEMU has it, and a legacy driver cannot choose */
#define TRANSMIT_QUEUE 1

enum { GUEST_FEATURES = 4, QUEUE_PAGE = 8, QUEUE_SELECT = 14, QUEUE_NOTIFY = 16, STATUS = 18, MAC = 20 };

__asm__(".align 4\n"
	".long 0x1badb002, 0, -0x1badb002\n"
	"segments: .quad 0, 0x00cf9a000000ffff, 0x00cf92000000ffff\n"
	"table: .word 23\n .long segments\n"
	".globl _start\n"
	"_start: lgdt table\n mov $0x90000, %esp\n call run\n"
	"on_tick: push %eax\n mov $0x20, %al\n out %al, $0x20\n pop %eax\n iret\n");
extern char on_tick[];

static void out8(uint16_t port, uint8_t value) { __asm__ volatile("outb %0, %1" : : "a"(value), "Nd"(port) : "memory"); }
static void out16(uint16_t port, uint16_t value) { __asm__ volatile("outw %0, %1" : : "a"(value), "Nd"(port) : "memory"); }
static void out32(uint16_t port, uint32_t value) { __asm__ volatile("outl %0, %1" : : "a"(value), "Nd"(port) : "memory"); }

static uint32_t in32(uint16_t port)
{
	uint32_t value;

	__asm__ volatile("inl %1, %0" : "=a"(value) : "Nd"(port));
	return value;
}

static volatile struct {
	struct { uint64_t address; uint32_t len; uint16_t flags, next; } descriptors[RING_SIZE];
	uint16_t flags, offered, offers[RING_SIZE];
	struct { uint16_t flags, count; uint64_t entries[RING_SIZE]; } used __attribute__((aligned(4096)));
} ring __attribute__((aligned(4096)));

/* virtio's header, Ethernet, IPv4 from 192.0.2.1 to 192.0.2.2, and UDP to the discard port. */
static uint8_t frame[10 + FRAME_LEN] = {
	[10] = 2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 0, 0x08, 0x00,
	0x45, 0, 0x05, 0x6a, 0, 0, 0, 0, 64, 17, 0xf1, 0x7f, 192, 0, 2, 1, 192, 0, 2, 2,
	0, 9, 0, 9, 0x05, 0x56,
};

static uint32_t read_pci(int slot, int offset)
{
	out32(0xcf8, 0x80000000 | slot << 11 | offset);
	return in32(0xcfc);
}

static uint16_t start_nic(void)
{
	uint16_t port;
	int slot = 0;

	while (read_pci(slot, 0) != 0x10001af4)
		slot++;
	port = read_pci(slot, 0x10) & ~3;
	out16(0xcfc, read_pci(slot, 4) | 4); /* it may read memory */
	frame[21] = in32(port + MAC + 2) >> 24;
	ring.flags = 1; /* no interrupts */
	for (int i = 0; i < RING_SIZE; i++) {
		ring.descriptors[i].address = (uintptr_t)frame;
		ring.descriptors[i].len = sizeof(frame);
		ring.offers[i] = i;
	}
	out8(port + STATUS, 3);
	out32(port + GUEST_FEATURES, 1 << 27); /* the header and the frame may share a buffer */
	out16(port + QUEUE_SELECT, TRANSMIT_QUEUE);
	out32(port + QUEUE_PAGE, (uintptr_t)&ring >> 12);
	out8(port + STATUS, 7);
	return port;
}

/* The BIOS has left the timer on vector 8. */
static void start_timer(void)
{
	static uint32_t gates[2 * 16];
	struct __attribute__((packed)) { uint16_t limit; uint32_t *base; } table = { sizeof(gates) - 1, gates };

	for (int i = 0; i < 16; i++) {
		gates[2 * i] = 8 << 16 | ((uintptr_t)on_tick & 0xffff);
		gates[2 * i + 1] = ((uintptr_t)on_tick & 0xffff0000) | 0x8e00;
	}
	__asm__ volatile("lidt %0" : : "m"(table) : "memory");
	out8(0x21, 0xfe);
	out8(0x43, 0x34);
	out8(0x40, 11932 & 0xff);
	out8(0x40, 11932 >> 8);
}

void run(void)
{
	uint16_t port = start_nic();

	start_timer();
	for (;;) {
		if ((uint16_t)(ring.offered - ring.used.count) <= RING_SIZE - FRAMES_PER_TICK)
			ring.offered += FRAMES_PER_TICK;
		out16(port + QUEUE_NOTIFY, TRANSMIT_QUEUE);
		__asm__ volatile("sti; hlt; cli");
	}
}
