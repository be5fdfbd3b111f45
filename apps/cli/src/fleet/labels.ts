import type { ClusterLabelsDto, LabelDto, RelabelledDto } from '#api/labels/label.dto';
import { parseSelector } from '#common/selector';

import { columns } from '../columns.js';
import { operand, type FleetCall } from './call.js';

/** Shows a cluster's labels, after changing them if that is asked for. */
export async function label(call: FleetCall): Promise<void> {
  const { api, operands, options, terminal } = call;
  const { unset, reset, check: dryRun } = options;
  const path = `clusters/${operand(call, 'CLUSTER')}/labels`;
  const set = operands[1] === undefined ? undefined : parseSelector(operands[1]);
  if (!set && !unset && !reset) {
    const labels = await api.call<ClusterLabelsDto>('GET', path);
    return terminal.result(labels, () => labelsTable(labels));
  }

  const changed = await api.call<RelabelledDto>('PATCH', path, { set, unset, reset, dryRun });
  terminal.result(changed, () => labelsTable(changed));

  const { policy, policyBefore } = changed;
  if (policy !== policyBefore) {
    terminal.log(
      policy === null ? 'warning' : 'notice',
      `its policy ${dryRun ? 'would change' : 'has changed'} from ${policyBefore ?? 'none'} to ${policy ?? 'none'}`,
    );
  }
  const gains = dryRun ? 'would reach' : 'now reaches';
  const loses = dryRun ? 'would lose' : 'has lost';
  for (const line of [
    ...changed.tokensGaining.map((name) => `the token ${name} ${gains} it`),
    ...changed.groupsGaining.map((name) => `the group ${name} ${gains} it`),
    ...changed.tokensLosing.map((name) => `the token ${name} ${loses} it`),
    ...changed.groupsLosing.map((name) => `the group ${name} ${loses} it`),
  ]) {
    terminal.log('notice', line);
  }
}

function labelsTable({ origins }: ClusterLabelsDto): string {
  const sourceOf = ({ source, given }: LabelDto): string =>
    source === 'server' && given !== null ? `server, in place of ${given}` : source;
  return columns(
    ['LABEL', 'VALUE', 'FROM'],
    origins.map((origin) => [origin.name, origin.value ?? '(unset)', sourceOf(origin)]),
  );
}
