import { Presets, SingleBar } from 'cli-progress';

import type { Progress } from '#common/log';
import { SECOND, formatSize } from '#common/units';

const PLAIN_INTERVAL = 5 * SECOND;

/** A bar on a terminal, and elsewhere a line now and then. Both go to standard error. */
export class ProgressDisplay {
  private bar: SingleBar | undefined;
  private startedAt = 0;
  private printedAt = 0;

  readonly show = (progress: Progress): void => {
    const { phase, doneBytes, totalBytes } = progress;
    if (totalBytes === 0) return;
    if (doneBytes === 0) {
      this.end();
      this.startedAt = this.printedAt = Date.now();
    }

    const figures = this.figuresOf(progress);
    if (process.stderr.isTTY) {
      this.bar ??= startBar(totalBytes, { phase, figures });
      this.bar.update(doneBytes, { figures });
    } else if (doneBytes >= totalBytes || Date.now() - this.printedAt >= PLAIN_INTERVAL) {
      this.printedAt = Date.now();
      process.stderr.write(`${phase}: ${figures}\n`);
    }
  };

  /** Leaves the bar as it is and ends its line, so that something else can be printed. */
  end(): void {
    this.bar?.stop();
    this.bar = undefined;
  }

  private figuresOf({ doneBytes, totalBytes }: Progress): string {
    const done = Math.min(doneBytes, totalBytes);
    const rate = (done * SECOND) / Math.max(1, Date.now() - this.startedAt);
    const left = done === 0 ? '?' : formatDuration((totalBytes - done) / rate);
    const amount = `${Math.floor((100 * done) / totalBytes)}% ${formatSize(done)} of ${formatSize(totalBytes)}`;
    return `${amount}, ${formatSize(Math.round(rate))}/s, ${left} left`;
  }
}

function startBar(total: number, payload: object): SingleBar {
  // With linewrap off it would change the terminal's mode, which a kill would leave changed.
  const options = {
    format: '{phase} [{bar}] {figures}',
    barsize: 20,
    stream: process.stderr,
    linewrap: true,
  };
  const bar = new SingleBar(options, Presets.legacy);
  bar.start(total, 0, payload);
  return bar;
}

function formatDuration(seconds: number): string {
  const whole = Math.ceil(seconds);
  const pad = (value: number): string => String(value).padStart(2, '0');
  return `${Math.floor(whole / 3600)}:${pad(Math.floor(whole / 60) % 60)}:${pad(whole % 60)}`;
}
