/** What is known of every problem that has one code. */
export interface ProblemKind {
  /**
   * The promise that it voids, for the tenants that it touches.
   *
   *   guarantee   they are known to lack their guarantee
   *   certainty   QShare cannot tell whether they have it
   *   nothing     their guarantee holds
   */
  voids: 'guarantee' | 'certainty' | 'nothing';
  /** What the operator should do, as a sentence. */
  cure: string;
  /** The word for its gaps' `cause`. By default that is "failing" for a host's problem, and the code for any other. */
  cause?: string;
}
