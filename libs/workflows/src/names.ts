/** The names of agents and clusters, which appear in queue names and URLs. */
export const NAME_PATTERN = /^[A-Za-z0-9][A-Za-z0-9_.-]{0,62}$/;
export const NAME_RULE =
  'up to 63 letters, digits, dots, dashes and underscores, beginning with a letter or digit';

/** An agent has a queue for each lane, so that urgent work never waits behind a long copy. */
export const LANES = ['routine', 'urgent'] as const;
export type Lane = (typeof LANES)[number];

export function agentQueue(agent: string, lane: Lane): string {
  return `${agent}@${lane}`;
}

/** The one queue that runs from the agents to the API. */
export const REPORT_QUEUE = 'reports';

/** The API's own queue, whose job schedulers fire the policies. */
export const SCHEDULE_QUEUE = 'schedules';
