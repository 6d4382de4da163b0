// A stand-in for Proxmox VE: the formats of its cluster's files, the devices that it makes for a guest, and its tc commands.
// A guest is a namespace, so its "tap" is a veth.
import { mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { attempt } from '../../dist/system/programs.js';
import { addNamespace } from './cluster.js';
import { ip, tc } from './sandbox.js';

export const macOf = (guest, nic) => `BC:24:11:00:${guest.toString(16).padStart(2, '0').toUpperCase()}:0${nic}`;
export const ipOf = (guest, nic = 0) => `10.9.${nic}.${guest}`;

export class Proxmox {
  /** By number: { node, type, nics: [{ firewall, rate, tag }], tags }. */
  guests = new Map();
  pools = {};
  #version = 1;

  constructor(t, folder, nodes) {
    Object.assign(this, { t, folder, nodes });
    this.save();
  }

  #configOf(id, { type, nics, tags }, pendingNic) {
    const line = (nic, n) => {
      const address =
        type === 'qemu' ? `virtio=${macOf(id, n)},bridge=vmbr0` : `name=eth${n},bridge=vmbr0,hwaddr=${macOf(id, n)}`;
      return `net${n}: ${address}${nic.firewall ? ',firewall=1' : ''}${nic.rate ? `,rate=${nic.rate}` : ''}${nic.tag ? `,tag=${nic.tag}` : ''}\n`;
    };
    const lines = nics.map(line);
    const pending = pendingNic === undefined ? '' : `\n[PENDING]\n${lines.splice(pendingNic, 1)}`;
    const snapshot = '\n[before-upgrade]\nnet0: virtio=BC:24:11:FF:FF:FF,bridge=vmbr0\n';
    return `#a note\nmemory: 2048\n${lines.join('')}tags: ${tags ?? 'none'}\n${pending}${snapshot}`;
  }

  /** `pending` is [guest, NIC] for one that is being hot-plugged. */
  save(pending = []) {
    const { folder } = this;
    const version = this.#version++;
    rmSync(`${folder}/nodes`, { recursive: true, force: true });
    for (const node of this.nodes)
      for (const kind of ['qemu-server', 'lxc']) mkdirSync(`${folder}/nodes/${node}/${kind}`, { recursive: true });
    for (const [id, guest] of this.guests) {
      const path = `${folder}/nodes/${guest.node}/${guest.type === 'qemu' ? 'qemu-server' : 'lxc'}/${id}.conf`;
      writeFileSync(path, this.#configOf(id, guest, pending[0] === id ? pending[1] : undefined));
    }
    const pools = Object.entries(this.pools).map(([name, ids]) => `pool:${name}:a%3A comment:${ids.join()}:local:\n`);
    writeFileSync(
      `${folder}/user.cfg`,
      `user:root@pam:1:0::::::\n\n${pools.join('')}\nacl:1:/pool/shop:ann@pve:PVEVMAdmin:\n`,
    );
    const ids = Object.fromEntries([...this.guests].map(([id, { node, type }]) => [id, { node, type, version }]));
    writeFileSync(`${folder}/.vmlist`, JSON.stringify({ version, ...(this.guests.size && { ids }) }));
    const nodes = this.nodes.map(
      (name, i) => `  node {\n    name: ${name}\n    nodeid: ${i + 1}\n    ring0_addr: 192.0.2.${i + 1}\n  }\n`,
    );
    writeFileSync(`${folder}/corosync.conf`, `nodelist {\n${nodes.join('')}}\n\ntotem {\n  cluster_name: lab\n}\n`);
    writeFileSync(
      `${folder}/.version`,
      JSON.stringify({ starttime: 1, vmlist: version, 'user.cfg': version, kvstore: {} }),
    );
  }

  tapOf = (id, nic = 0) => `${this.guests.get(id).type === 'qemu' ? 'tap' : 'veth'}${id}i${nic}`;
  netnsOf = (id, node = this.guests.get(id).node) => `guest${id}-${node}`;

  /** It does this at every plug, with or without a rate, and fails if it cannot add its qdiscs. A rate is in MiB/s. */
  async setRate(id, n, rate, node = this.guests.get(id).node) {
    const tap = this.tapOf(id, n);
    this.guests.get(id).nics[n].rate = rate;
    for (const parent of ['ingress', 'root']) await tc(node, `qdisc del dev ${tap} ${parent}`).catch(() => {});
    if (!rate) return;
    const terms = `rate ${rate << 20}bps burst ${1 << 20}b`;
    await tc(
      node,
      `qdisc add dev ${tap} root handle 1: htb default 1`,
      `class add dev ${tap} parent 1: classid 1:1 htb ${terms}`,
      `qdisc add dev ${tap} handle ffff: ingress`,
    );
    // Only the guest's kernel has the policer. Any filter that accepts a packet does the same to it.
    const filter = process.env.QSHARE_GUEST ? `basic police ${terms} mtu 64kb drop` : 'u32 match u32 0 0 classid :1';
    await tc(node, `filter add dev ${tap} parent ffff: prio 50 ${filter}`);
  }

  /** A VLAN tag on a plain bridge makes a bridge of its own, over a VLAN device on the NIC. */
  async #bridgeFor(tag, node) {
    if (!tag) return 'vmbr0';
    const bridge = `vmbr0v${tag}`;
    await ip(node, `link show dev ${bridge}`).catch(() =>
      ip(
        node,
        `link add ${bridge} up type bridge`,
        `link add eno1.${tag} link eno1 up master ${bridge} type vlan id ${tag}`,
      ),
    );
    return bridge;
  }

  async #plug(id, n, node) {
    const { firewall, rate, tag } = this.guests.get(id).nics[n];
    const bridge = await this.#bridgeFor(tag, node);
    const tap = this.tapOf(id, n);
    const netns = this.netnsOf(id, node);
    const behindFirewall = [
      `link add fwbr${id}i${n} up type bridge`,
      `link add fwln${id}i${n} up master fwbr${id}i${n} type veth peer name fwpr${id}p${n}`,
      `link set fwpr${id}p${n} up master ${bridge}`,
    ];
    await ip(
      node,
      `link add ${tap} up type veth peer name eth${n} netns ${netns} address ${macOf(id, n)}`,
      ...(firewall ? behindFirewall : []),
      `link set ${tap} master ${firewall ? `fwbr${id}i${n}` : bridge}`,
    );
    await this.setRate(id, n, rate, node);
  }

  #resume(id, n) {
    return ip(this.netnsOf(id), `address add ${ipOf(id, n)}/24 dev eth${n}`, `link set eth${n} up`);
  }

  async #unplug(id, n, node) {
    const firewall = this.guests.get(id).nics[n].firewall ? [`link del fwln${id}i${n}`, `link del fwbr${id}i${n}`] : [];
    await ip(node, `link del ${this.tapOf(id, n)}`, ...firewall);
  }

  async start(id, node, { pool, type = 'qemu', tags, ...nic } = {}) {
    this.guests.set(id, { node, type, tags, nics: [nic] });
    if (pool) (this.pools[pool] ??= []).push(id);
    this.save();
    await addNamespace(this.t, this.netnsOf(id));
    await this.#plug(id, 0, node);
    await this.#resume(id, 0);
  }

  async stop(id, node = this.guests.get(id).node) {
    for (const n of this.guests.get(id).nics.keys()) await this.#unplug(id, n, node);
    await attempt('ip', ['netns', 'del', this.netnsOf(id, node)]);
  }

  async hotPlug(id) {
    const n = this.guests.get(id).nics.push({}) - 1;
    this.save([id, n]);
    await this.#plug(id, n, this.guests.get(id).node);
    this.save();
    await this.#resume(id, n);
  }

  moveToPool(id, pool) {
    for (const name in this.pools) this.pools[name] = this.pools[name].filter((other) => other !== id);
    if (pool) (this.pools[pool] ??= []).push(id);
    this.save();
  }

  /** Both nodes have the guest's devices, and the files still name the old one. Resolves with a function that ends that. */
  async beginMigration(id, node) {
    const guest = this.guests.get(id);
    await addNamespace(this.t, this.netnsOf(id, node));
    for (const n of guest.nics.keys()) await this.#plug(id, n, node);
    return async () => {
      const from = guest.node;
      guest.node = node;
      this.save();
      for (const n of guest.nics.keys()) await this.#resume(id, n);
      await this.stop(id, from);
    };
  }
}
