import type { Dice } from './dice.js';
import { closingRows, type Ledger, type Moment } from './ledger.js';
import { ANYTHING, type Rows } from './rows.js';

/** The options that name a moment, and the rows that they must bring back. */
export interface Aim {
  readonly moment: Moment;
  readonly target: readonly string[];
  readonly rows: Rows;
  /** Whether a refusal would be wrong. */
  readonly isOwed: boolean;
  /** Without a timeline in `target`, pgmuster may follow another branch if it warns of this one. */
  readonly mayBeAskedFor?: number;
}

/** What a person types on the worst day: no target and no timeline. */
export function endOfWal(ledger: Ledger): Aim {
  const moment = ledger.head;
  return {
    moment,
    target: [],
    rows: closingRows(moment),
    isOwed: ledger.owes(moment),
    ...(ledger.isContested && { mayBeAskedFor: moment.timeline }),
  };
}

/** The end of a generation that may not be the current one. */
export function endOfGeneration(ledger: Ledger, generation: number): Aim {
  const moment = ledger.headOf(generation);
  const target = [`--generation=${generation}`];
  return { moment, target, rows: closingRows(moment), isOwed: ledger.owes(moment) };
}

/** Of one generation, or of any. */
export function chooseMoment(dice: Dice, ledger: Ledger, generation?: number): Moment {
  const moments = ledger.moments.filter((one) => one.generation === (generation ?? one.generation));
  const owed = moments.filter((moment) => ledger.owes(moment));
  if (owed.length > 0 && dice.chance(90)) return dice.pick(owed.slice(dice.chance(60) ? 0 : -15));
  return dice.pick(moments.slice(dice.chance(50) ? 0 : -20));
}

/** Names a moment in one of the ways that there are, mostly without a timeline. */
export function aimAt(dice: Dice, ledger: Ledger, moment: Moment): Aim {
  const head = ledger.headOf(moment.generation);
  const isLiving = moment === head || ledger.liesBehindHead(moment);
  const kind = dice.pick(moment.hasTrueTime ? KINDS : KINDS.filter((one) => one !== 'time'));
  // Only a time says by itself which generation it is of.
  const needsGeneration = kind !== 'time' && moment.generation !== ledger.generation;
  const aim = {
    moment,
    rows: moment.rows,
    target: [
      `--recovery-target-${kind}=${moment[kind]}`,
      ...(needsGeneration ? [`--generation=${moment.generation}`] : []),
    ],
    isOwed: ledger.owes(moment),
  };

  if (!isLiving) {
    // Transaction ids and LSNs repeat on another branch, where they mean other rows.
    const isUnique = kind === 'time' || kind === 'name';
    if (isUnique && dice.chance(30)) {
      return { ...aim, isOwed: false, mayBeAskedFor: moment.timeline };
    }
    return along(aim, moment);
  }

  const next = ledger.successorOf(moment);
  const closes = moment.hasTrueTime && next?.hasTrueTime && next.timeline === moment.timeline;
  const chosen =
    closes && dice.chance(25)
      ? {
          ...aim,
          // No PREPARE ends a recovery, so the next one may be replayed.
          rows: { ...closingRows(moment), prepared: ANYTHING },
          target: [`--recovery-target-time=${moment.closedAt}`],
          isOwed: aim.isOwed && next.isProtected,
        }
      : aim;
  if (ledger.isContested || dice.chance(25)) {
    return along(chosen, dice.chance(50) ? head : moment);
  }
  return chosen;
}

const KINDS = ['time', 'time', 'xid', 'lsn', 'name'] as const;

export function along(aim: Aim, { timeline }: { readonly timeline: number }): Aim {
  const target = [...aim.target, `--recovery-target-timeline=${timeline}`];
  return { ...aim, target, mayBeAskedFor: undefined };
}
