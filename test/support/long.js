// Slow cases that stand beside a quicker test of the same promise. A suite with `isLong` in scripts/test.js runs them.
import test from 'ava';

export const IS_LONG = Boolean(process.env.QSHARE_LONG);

export const longTest = IS_LONG ? test : () => {};

/** For a case that is quick on eBPF, and slow in the module's emulated guest. */
export const longOnModuleTest = process.env.QSHARE_SANDBOX === 'kmod' ? longTest : test;
