// Debian roots in the cache, for building packages and for the long tests. Nothing in them starts by itself.
import { cached } from '../dist/lab/guest/cache.js';
import { bootstrapDebian, STABLE } from '../dist/lab/guest/debian.js';

const rootOf = (name, packages, suite) => () =>
  cached(name, (root) => {
    console.error(`building a Debian root in the cache, with ${packages}`);
    return bootstrapDebian(root, packages.split(' '), suite);
  });

export const builderRoot = rootOf(
  'debian-13-builder-1',
  'build-essential debhelper clang libbpf-dev nodejs libnode-dev python3 lintian',
  STABLE,
);

/** A hypervisor on Debian 13, before QShare. */
export const hostRoot = rootOf(
  'debian-13-host-1',
  'systemd-sysv udev dbus kmod iproute2 libbpf1 nodejs dkms gcc linux-image-cloud-amd64 linux-headers-cloud-amd64 ' +
    'libvirt-daemon-system libvirt-clients qemu-system-x86',
  STABLE,
);

export const openstackRoot = rootOf(
  'openstack-1',
  'python3-keystone python3-neutron neutron-common python3-pymysql mariadb-server',
  'bookworm',
);
