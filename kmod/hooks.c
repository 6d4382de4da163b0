// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * The four hooks. The two on ingress only note where a packet came from. The
 * two on egress meter and tag, which leaves out traffic that stays on the host
 * and puts the tag on a tunnel's outer header.
 */

#include <linux/netdevice.h>
#include <linux/slab.h>

#include "hooks.h"
#include "skb.h"
#include "tenant.h"
#include "vm.h"

static_assert(QS_MAX_VMS == QS_SLOT_MASK + 1);

/* The hooks start a moment before the VM has its tenant. */
static bool is_limited(const struct qs_vm *vm)
{
	const struct qs_tenant *tenant = rcu_dereference(vm->tenant);

	return tenant && READ_ONCE(tenant->class.limited);
}

static unsigned int from_vm(void *priv, struct sk_buff *skb,
			    const struct nf_hook_state *state)
{
	const struct qs_vm *vm = priv;

	skb->tc_index = QS_INDEX_FROM_VM | vm->slot;
	if (is_limited(vm)) {
		bool marked;

		__skb_set_sw_hash(skb, qs_skb_flow(skb, skb_mac_offset(skb), &marked), true);
	}
	return NF_ACCEPT;
}

static unsigned int from_uplink(void *priv, struct sk_buff *skb,
				const struct nf_hook_state *state)
{
	skb->tc_index = QS_INDEX_FROM_UPLINK;
	return NF_ACCEPT;
}

static unsigned int to_vm(void *priv, struct sk_buff *skb,
			  const struct nf_hook_state *state)
{
	struct qs_vm *vm = priv;

	if (skb->tc_index == QS_INDEX_FROM_UPLINK) {
		struct qs_wire_size size = qs_skb_wire_size(skb);
		bool marked;
		u32 pair = is_limited(vm) ? qs_skb_flow(skb, 0, &marked) & QS_PAIR_MASK : 0;

		if (pair)
			qs_pairs_count(vm->pairs->receiving, pair, size, marked,
				       ktime_get_coarse_ns());
		this_cpu_add(vm->sender.meter->rx_bytes, size.bytes);
		this_cpu_add(vm->sender.meter->rx_packets, size.frames);
	}
	return NF_ACCEPT;
}

static int tag_vm_packet(const struct qs_vm *vm, struct sk_buff *skb)
{
	struct qs_frame frame = qs_skb_parse(skb);
	u8 dscp = 0;

	skb->priority = QS_PRIORITY_OWNER | vm->slot;
	if (frame.taggable) {
		dscp = READ_ONCE(rcu_dereference(vm->tenant)->dscp);
		skb->priority |= QS_PRIORITY_TAGGED |
				 FIELD_PREP(QS_PRIORITY_DSCP_MASK, dscp);
	}
	return qs_skb_set_dscp(skb, &frame, dscp);
}

static int tag_host_packet(struct qs_host *host, struct sk_buff *skb)
{
	struct qs_frame frame = qs_skb_parse(skb);

	if (qs_skb_has_vm_priority(skb))
		skb->priority = 0;
	/* A malformed header could hide a DSCP that a switch would find. */
	if (frame.kind == QS_FRAME_MALFORMED)
		return -EINVAL;
	if (!(READ_ONCE(host->dscp_pool) & BIT_ULL(frame.dscp)))
		return 0;
	this_cpu_inc(host->system.meter->remarked_packets);
	return qs_skb_set_dscp(skb, &frame, 0);
}

static unsigned int to_uplink(void *priv, struct sk_buff *skb,
			      const struct nf_hook_state *state)
{
	struct qs_wire_size size = qs_skb_wire_size(skb);
	struct qs_meter __percpu *meter;
	struct qs_host *host = priv;
	struct qs_vm *vm = NULL;

	if ((skb->tc_index & ~QS_SLOT_MASK) == QS_INDEX_FROM_VM)
		vm = rcu_dereference(host->vms[skb->tc_index & QS_SLOT_MASK]);
	meter = vm ? vm->sender.meter : host->system.meter;

	if (qs_is_oversized(size) ||
	    (vm ? tag_vm_packet(vm, skb) : tag_host_packet(host, skb))) {
		this_cpu_inc(meter->malformed_drops);
		return NF_DROP;
	}
	/* Unless the driver or XPS knows better, it then comes straight to its shard. */
	if (READ_ONCE(host->shard_count) > 1) {
		const struct qs_shard *shard = READ_ONCE((vm ? &vm->sender : &host->system)->shard);

		skb_record_rx_queue(skb, shard ? shard->queue : 0);
	}
	this_cpu_add(meter->offered_bytes, size.bytes);
	this_cpu_add(meter->offered_packets, size.frames);
	return NF_ACCEPT;
}

static struct qs_hooks *add(struct net_device *dev, nf_hookfn *ingress,
			    nf_hookfn *egress, void *priv)
{
	struct qs_hooks *hooks = kzalloc(sizeof(*hooks), GFP_KERNEL);
	int err;

	if (!hooks)
		return ERR_PTR(-ENOMEM);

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
	return add(dev, from_vm, to_vm, vm);
}

struct qs_hooks *qs_hooks_add_uplink(struct net_device *dev, struct qs_host *host)
{
	return add(dev, from_uplink, to_uplink, host);
}

/* NetFilter's hook dump reads the ops under RCU. */
void qs_hooks_remove(struct qs_hooks *hooks)
{
	nf_unregister_net_hooks(dev_net(qs_hooks_dev(hooks)), hooks->ops,
				ARRAY_SIZE(hooks->ops));
	kfree_rcu(hooks, rcu);
}
