export const uuidOf = (n) => `00000000-0000-4000-8000-${String(n).padStart(12, '0')}`;

export const ownedBy = (tenant) => `<q:vm xmlns:q="urn:qshare:domain:1" tenant="${tenant}"/>`;

export function domainXml(n, taps, metadata, devices = '') {
  const interfaces = taps.map((name) => `<interface type="bridge"><target dev="${name}"/></interface>`).join('');
  return `<domain type="kvm"><uuid>${uuidOf(n)}</uuid><metadata>${metadata}</metadata><devices><disk><target dev="vda"/></disk>${interfaces}${devices}</devices></domain>`;
}
