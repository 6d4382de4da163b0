/** Whether this machine can run a datapath. The checks load nothing. */
import { existsSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { release } from 'node:os';
import { join } from 'node:path';
import { PACKAGE_ROOT } from '../../system/files.js';
import { attempt } from '../../system/programs.js';
import { fail, ok, warn, type Finding } from './finding.js';

const SECURE_BOOT = '/sys/firmware/efi/efivars/SecureBoot-8be4df61-93ca-11d2-aa0d-00e098032b8c';

export interface KernelFacts {
  release: string;
  takesModules: boolean;
  loaded: boolean;
  installed: boolean;
  needsSignature: boolean;
  hasBpf: boolean;
}

export async function readKernel(): Promise<KernelFacts> {
  const read = (path: string) => readFile(path, 'latin1').catch(() => '');
  const efi = await read(SECURE_BOOT);
  const enforced = await read('/sys/module/module/parameters/sig_enforce');
  const lockdown = await read('/sys/kernel/security/lockdown');
  return {
    release: release(),
    takesModules: existsSync('/proc/modules'),
    loaded: existsSync('/sys/module/qshare'),
    installed: (await attempt('modinfo', ['qshare']).catch(() => undefined))?.status === 0,
    needsSignature: efi.endsWith('\x01') || enforced.trim() === 'Y' || /\[(integrity|confidentiality)\]/.test(lockdown),
    hasBpf: existsSync(join(PACKAGE_ROOT, 'build/Release/qshare.bpf.o')),
  };
}

function checkModule({ takesModules, loaded, installed, hasBpf }: KernelFacts): Finding {
  if (loaded || (installed && takesModules))
    return ok('module', loaded ? 'loaded' : 'installed, and the agent will load it');
  const lack = takesModules ? 'not built for this kernel' : 'this kernel loads no modules';
  if (hasBpf && !takesModules) return ok('module', `${lack}, so the agent uses eBPF`);
  const install = 'install qshare-dkms and linux-headers-$(uname -r), or on Proxmox proxmox-default-headers';
  if (hasBpf) return warn('module', `${lack}, so the agent uses eBPF`, install);
  return fail(
    'module',
    `${lack}, and QShare was built without eBPF`,
    takesModules ? install : 'install clang and libbpf-dev, and build QShare again',
  );
}

export function checkKernel(facts: KernelFacts): Finding[] {
  const [major = 0, minor = 0] = facts.release.split('.').map((part) => parseInt(part));
  const enrol = 'mokutil --import /var/lib/dkms/mok.pub, reboot and confirm; or set datapath: bpf';
  return [
    major > 6 || (major === 6 && minor >= 1)
      ? ok('kernel', facts.release)
      : fail('kernel', facts.release, 'boot Linux 6.1 or later'),
    checkModule(facts),
    facts.needsSignature && !facts.loaded
      ? warn('secure boot', 'only modules signed with an enrolled key load', enrol)
      : ok('secure boot', facts.needsSignature ? 'on, and the module is trusted' : 'off'),
  ];
}
