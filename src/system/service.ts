/** Tells systemd that a daemon is ready, and still alive. Node cannot send to its socket, so systemd-notify does. */
import { attempt } from './programs.js';

async function notify(message: string): Promise<void> {
  if (process.env.NOTIFY_SOCKET)
    await attempt('systemd-notify', [message], { timeoutMs: 30_000 }).catch(() => undefined);
}

/** The watchdog is fed from the event loop, so a daemon that hangs is restarted. */
export async function announceReady(): Promise<void> {
  await notify('READY=1');
  const periodMs = Number(process.env.WATCHDOG_USEC) / 1000;
  if (periodMs > 0) setInterval(() => void notify('WATCHDOG=1'), periodMs / 3).unref();
}

export interface Daemon {
  /** If a reload throws, the daemon carries on as it was. */
  reload(): Promise<void>;
  stop(): Promise<void>;
}
