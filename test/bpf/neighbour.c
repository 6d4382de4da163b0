/* Someone else's tc program. It adds one to a packet's last byte, and accepts the packet. */
#include <linux/bpf.h>
#include <linux/pkt_cls.h>
#include <bpf/bpf_helpers.h>

SEC("tc")
int neighbour(struct __sk_buff *skb)
{
	__u8 last;

#ifdef UNSAFE
	return *(__u8 *)(long)skb->data;
#endif
	if (!bpf_skb_load_bytes(skb, skb->len - 1, &last, 1)) {
		last++;
		bpf_skb_store_bytes(skb, skb->len - 1, &last, 1, 0);
	}
	return TC_ACT_OK;
}
