// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * The four hooks. A VM's only notes where a packet came from. Metering and tagging
 * wait for the uplink, which leaves out traffic that stays on the host and puts the
 * tag on a tunnel's outer header.
 */

#include <linux/netdevice.h>
#include <linux/slab.h>

#include "classify.h"
#include "hooks.h"
#include "skb.h"
#include "vm.h"

/* No queue holds a packet for so many jiffies, unless its rate is under about 1 Mbit/s. */
#define LONGEST_WAIT (2 * HZ)

static_assert(QS_MAX_VMS == QS_SLOT_MASK + 1);

static unsigned int from_vm(void *priv, struct sk_buff *skb,
			    const struct nf_hook_state *state)
{
	const struct qs_vm *vm = priv;
	struct qs_address from_mac = qs_mac_at(skb_mac_header(skb) + QS_MAC_LEN);
	u32 scope = READ_ONCE(vm->steering.scope);
	bool is_small = likely(!READ_ONCE(vm->host->observes)) && qs_skb_note_flow(skb, vm->small_flows, qs_jiffies_ns());

	if (scope && qs_steer_is_forged(&vm->host->addresses, scope, &from_mac))
		skb->tc_index = QS_INDEX_FROM_FORGER | vm->slot;
	else
		skb->tc_index = QS_INDEX_FROM_VM | (is_small ? QS_INDEX_SMALL : 0) | vm->slot;
	return NF_ACCEPT;
}

/* On ingress the Ethernet header has been pulled. This puts it back, and gives its length. */
static u32 push_mac_header(struct sk_buff *skb)
{
	u32 len = -skb_mac_offset(skb);

	__skb_push(skb, len);
	return len;
}

static unsigned int from_uplink(void *priv, struct sk_buff *skb,
				const struct nf_hook_state *state)
{
	const struct qs_hooks *hooks = priv;
	u32 pushed = push_mac_header(skb);

	skb->tc_index = QS_INDEX_FROM_UPLINK;
	qs_classify_for_host(hooks->host, skb, READ_ONCE(hooks->position), READ_ONCE(hooks->framing));
	__skb_pull(skb, pushed);
	return NF_ACCEPT;
}

static unsigned int to_vm(void *priv, struct sk_buff *skb,
			  const struct nf_hook_state *state)
{
	u32 pushed;

	if (skb->tc_index != QS_INDEX_FROM_UPLINK)
		return NF_ACCEPT;
	pushed = push_mac_header(skb);
	qs_classify_for_vm(priv, skb);
	__skb_pull(skb, pushed);
	return NF_ACCEPT;
}

/*
 * The kernel picks a transmit queue by the CPU where the driver has set XPS, and otherwise
 * by the queue that the packet came in by, or by its hash. The first two can change in the
 * middle of a flow. A socket waits for its queue to drain before it moves, but a tap has no
 * way to. So a flow stays with the queue of one CPU until none of it can still be waiting.
 */
static void keep_flow_in_order(struct qs_sender *sender, struct sk_buff *skb)
{
#ifdef CONFIG_XPS
	struct qs_home *home = qs_sender_home(sender, skb->hash);
	u32 here = raw_smp_processor_id() + 1, sender_cpu = READ_ONCE(home->sender_cpu);

	if (sender_cpu != here &&
	    (!sender_cpu || (u32)jiffies - READ_ONCE(home->waited_at) > LONGEST_WAIT)) {
		sender_cpu = here;
		WRITE_ONCE(home->sender_cpu, here);
	}
	skb->sender_cpu = sender_cpu;
#endif
	skb_set_queue_mapping(skb, 0);
}

static unsigned int to_uplink(void *priv, struct sk_buff *skb,
			      const struct nf_hook_state *state)
{
	struct qs_host *host = ((const struct qs_hooks *)priv)->host;
	struct qs_sender *sender;

	if (unlikely(READ_ONCE(host->observes))) {
		qs_classify_observed(host, skb);
		return NF_ACCEPT;
	}
	sender = qs_classify_leaving(host, skb);
	if (!sender)
		return NF_DROP;
	if (skb->dev->real_num_tx_queues > 1 && sender != &host->system)
		keep_flow_in_order(sender, skb);
	return NF_ACCEPT;
}

/* A VM's hooks are given the VM, and an uplink's are given themselves. */
static struct qs_hooks *register_hooks(struct net_device *dev, nf_hookfn *ingress,
				       nf_hookfn *egress, struct qs_host *host, struct qs_vm *vm)
{
	struct qs_hooks *hooks = kzalloc(sizeof(*hooks), GFP_KERNEL);
	void *priv = vm ?: (void *)hooks;
	int err;

	if (!hooks)
		return ERR_PTR(-ENOMEM);
	hooks->host = host;

	/* First in, before a flowtable can forward the packet. Last out, after
	 * any rule that sets a DSCP.
	 */
	hooks->ops[0] = (struct nf_hook_ops){
		.hook = ingress, .dev = dev, .priv = priv, .pf = NFPROTO_NETDEV,
		.hooknum = NF_NETDEV_INGRESS, .priority = INT_MIN,
	};
	hooks->ops[1] = (struct nf_hook_ops){
		.hook = egress, .dev = dev, .priv = priv, .pf = NFPROTO_NETDEV,
		.hooknum = NF_NETDEV_EGRESS, .priority = INT_MAX,
	};
	err = nf_register_net_hooks(dev_net(dev), hooks->ops, ARRAY_SIZE(hooks->ops));
	if (err) {
		kfree_rcu(hooks, rcu);
		return ERR_PTR(err);
	}
	return hooks;
}

struct qs_hooks *qs_hooks_add_vm(struct net_device *dev, struct qs_vm *vm)
{
	/* What a guest writes to a tap arrives by it, and what it writes to a macvtap leaves by it. */
	if (netif_is_macvlan(dev))
		return register_hooks(dev, to_vm, from_vm, NULL, vm);
	return register_hooks(dev, from_vm, to_vm, NULL, vm);
}

struct qs_hooks *qs_hooks_add_uplink(struct net_device *dev, struct qs_host *host)
{
	return register_hooks(dev, from_uplink, to_uplink, host, NULL);
}

/* An uplink's hooks, and NetFilter's hook dump, read it under RCU. */
void qs_hooks_remove(struct qs_hooks *hooks)
{
	nf_unregister_net_hooks(dev_net(qs_hooks_dev(hooks)), hooks->ops,
				ARRAY_SIZE(hooks->ops));
	kfree_rcu(hooks, rcu);
}
