import { mkdir, readdir, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { attempt, run } from '../../system/programs.js';

/** With package lists of its own, apt needs no root and leaves the machine's lists alone. */
export async function privateApt(folder: string, foreignArchitecture?: string) {
  await mkdir(join(folder, 'lists/partial'), { recursive: true });
  const options = [
    `Dir::State::Lists=${folder}/lists`,
    `Dir::Cache=${folder}`,
    'APT::Sandbox::User=root',
    'Acquire::Languages=none',
    ...(foreignArchitecture ? ['amd64', foreignArchitecture].map((name) => `APT::Architectures::=${name}`) : []),
  ].flatMap((option) => ['-o', option]);
  // The update fails if any one source does. What matters is whether the packages are found.
  await attempt('apt-get', [...options, 'update']);
  return {
    async dependencies(name: string, pattern: RegExp): Promise<string[]> {
      const { stdout } = await attempt('apt-cache', [...options, 'show', '--no-all-versions', name]);
      return /^Depends: (.*)/m.exec(stdout)?.[1]?.match(pattern) ?? [];
    },
    /** Runs none of the packages' scripts, and then removes `folder`. */
    async unpack(names: string[], root: string): Promise<void> {
      await run('apt-get', [...options, 'download', ...names], { cwd: folder });
      for (const file of await readdir(folder))
        if (file.endsWith('.deb')) await run('dpkg', ['-x', join(folder, file), root]);
      await rm(folder, { recursive: true });
    },
  };
}
