import { runServer } from '#api/main';
import { shutdownSignal } from '#common/shutdown';

export function run(): Promise<void> {
  return runServer(process.env, shutdownSignal());
}
