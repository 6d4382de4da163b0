/**
 * libvirt kills a VM whose hook fails, and takes a hook's output for the VM's new XML. So this prints nothing on
 * standard output and always succeeds. Whatever it misses, the agent finds in libvirt's status files.
 */
import { AgentClient } from '../../agent/client.js';
import { MAX_XML_BYTES, parseDomain } from '../../agent/sources/libvirt-xml.js';
import { messageOf } from '../../model/errors.js';
import { say } from '../render/output.js';

const RUNNING = ['start begin', 'reconnect begin', 'attach begin'];

async function readInput(): Promise<Buffer> {
  let bytes = Buffer.alloc(0);
  for await (const chunk of process.stdin) {
    bytes = Buffer.concat([bytes, chunk as Buffer]);
    if (bytes.length > MAX_XML_BYTES) break;
  }
  return bytes;
}

export async function hook(operation: string, phase: string, flags: { socket?: string }): Promise<void> {
  const event = `${operation} ${phase}`;
  try {
    if (RUNNING.includes(event)) await new AgentClient(flags.socket).setDomain(parseDomain(await readInput()));
    else if (event === 'release end')
      await new AgentClient(flags.socket).removeDomain(parseDomain(await readInput()).id);
  } catch (error) {
    say(`at "${event}": ${messageOf(error)}`);
  }
}
