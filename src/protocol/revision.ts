/**
 * The revision that QShare's own parts speak: the allocator, the agents, the module, the switch agents and the command
 * line. With any change to what they say to each other, raise it in kmod/uapi/qshare.h and run scripts/generate.js.
 */
import { Refusal } from '../model/errors.js';
import { QS_GENL_VERSION } from '../model/kernel/constants.js';

export const REVISION = QS_GENL_VERSION;

/** A part that meets another revision acts on nothing that it says, and leaves what is enforced as it is. */
export class OtherRevision extends Refusal {
  constructor(
    part: string,
    readonly revision: number,
  ) {
    const outdated = revision < REVISION ? part : `the part that speaks ${REVISION}`;
    super(`${part} speaks revision ${revision} of QShare's protocol, and not ${REVISION}; upgrade ${outdated}`);
  }
}

/** `part` names whatever has said that it speaks `revision`. */
export function checkRevision(part: string, revision: number): void {
  if (revision !== REVISION) throw new OtherRevision(part, revision);
}
