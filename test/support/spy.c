/* tc programs that show what a packet carries beside its bytes. A frame's last byte is its mark. */
#include <linux/bpf.h>
#include <linux/pkt_cls.h>
#include <bpf/bpf_helpers.h>

/* Makes the mark the packet's priority, and notes it as having come by a second queue. */
SEC("stamp")
int stamp_packet(struct __sk_buff *skb)
{
	__u8 mark;

	if (!bpf_skb_load_bytes(skb, skb->len - 1, &mark, 1))
		skb->priority = mark;
	skb->queue_mapping = 2;
	return TC_ACT_UNSPEC;
}

static __always_inline int write_before(struct __sk_buff *skb, __u32 distance)
{
	__u32 words[] = { skb->priority, skb->hash, skb->queue_mapping };

	bpf_skb_store_bytes(skb, skb->len - distance - sizeof(words), words, sizeof(words), 0);
	return TC_ACT_UNSPEC;
}

SEC("first")
int write_first(struct __sk_buff *skb)
{
	return write_before(skb, 13);
}

SEC("second")
int write_second(struct __sk_buff *skb)
{
	return write_before(skb, 1);
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
