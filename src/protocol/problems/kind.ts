/**
 * The promises that a problem can void, for the tenants that it touches.
 *
 *   guarantee   they are known to lack their guarantee
 *   certainty   QShare cannot tell whether they have it
 *   change      their latest change is not in force yet
 *   coverage    a direction or a kind of their traffic is outside their terms, and the rest holds
 *   nothing     their guarantee holds
 */
export const PROMISES = ['guarantee', 'certainty', 'change', 'coverage', 'nothing'] as const;

/** What is known of every problem that has one code. */
export interface ProblemKind {
  voids: (typeof PROMISES)[number];
  /** What the operator should do, as a sentence. */
  cure: string;
  /** The word for its gaps' `cause`. By default that is "failing" for a host's problem, and the code for any other. */
  cause?: string;
  /** `status --check` fails for it, even while it touches no tenant. */
  failsCheck?: true;
}
