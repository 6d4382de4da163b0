// Modules with faults in them, for the debug kernel. Each function edits the sources before they are built.
import assert from 'node:assert/strict';

function edit(sources, name, before, after) {
  assert(sources.get(name).includes(before), `${name} no longer has ${before}`);
  sources.set(name, sources.get(name).replace(before, after));
}

/** One bug for each of the kernel's checkers to find. */
export function planted(sources) {
  const replace = (name, before, after) => edit(sources, name, before, after);
  replace('netlink.c', 'static struct genl_family family;', '$&\nstatic DEFINE_MUTEX(planted);');
  replace('netlink.c', '\trtnl_lock();\n\terr = qs_command_run(', '\tmutex_lock(&planted);\n$&');
  replace('netlink.c', '\trtnl_unlock();\n\treturn err;', '\tmutex_unlock(&planted);\n$&');
  replace('netlink.c', '\trtnl_unlock();\n\treturn page', '\tmutex_lock(&planted);\n\tmutex_unlock(&planted);\n$&');
  replace('vm.c', '\tcall_rcu(&vm->rcu, free_vm);\n}', '\tfree_vm(&vm->rcu);\n\thost->next_vm_slot += vm->slot;\n}');
  replace('rate_map.c', '\tif (!len || len > MAX_MAP_LEN) {', '\tmaps->arrived_len |= 1 << len;\n$&');
  replace('command.c', '\tkvfree(entries);\n', '');
}

/** Each call that needs memory, by what it returns when there is none. */
const FAILURES = {
  NULL: 'kzalloc kvzalloc kvmalloc kvcalloc vzalloc alloc_percpu kmem_cache_zalloc KMEM_CACHE alloc_skb genlmsg_new qdisc_create_dflt',
  '-ENOMEM':
    'skb_ensure_writable nf_register_net_hooks register_pernet_subsys register_netdevice_notifier register_qdisc genl_register_family',
  'ERR_PTR(-ENOMEM)': 'skb_gso_segment',
};
const FAILURE_OF = new Map(
  Object.entries(FAILURES).flatMap(([value, calls]) => calls.split(' ').map((call) => [call, value])),
);

const switchesFor = (sites) => `
static int countdown = -1, always = -1, failed[${sites.length}];
static char *sites = "${sites.join(' ')}";
module_param(countdown, int, 0644);
module_param(always, int, 0644);
module_param_array(failed, int, NULL, 0444);
module_param(sites, charp, 0444);

bool qs_fails(int site)
{
	if (site != always && (countdown < 0 || countdown--))
		return false;
	failed[site]++;
	return true;
}
`;

/**
 * Any allocation can be made to fail. The parameter `sites` names the places that allocate, and `failed` counts their
 * failures. The one at index `always` always fails, and so does whichever comes after `countdown` others.
 */
export function failing(sources) {
  const sites = [];
  for (const [name, text] of sources) {
    if (!/^[a-z_]+\.c$/.test(name) || name === 'ringnic.c') continue;
    const wrapped = text.replace(/\b(\w+)\((?!\))/g, (whole, call) => {
      assert(FAILURE_OF.has(call) || !/^(?!qs_).*(alloc|memdup|clone)/.test(call), `add ${call} to FAILURES`);
      return FAILURE_OF.has(call)
        ? `qs_fails(${sites.push(`${name}:${call}`) - 1}) ? ${FAILURE_OF.get(call)} : ${whole}`
        : whole;
    });
    sources.set(name, `#include <linux/types.h>\nbool qs_fails(int site);\n${wrapped}`);
  }
  sources.set('main.c', sources.get('main.c') + switchesFor(sites));
}
