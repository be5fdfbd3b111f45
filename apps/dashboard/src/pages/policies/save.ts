import { api, bodyOf, ofCluster, type Schemas } from '../../api/client';
import { getPolicy, type PolicyPreview } from '../../api/policies';
import { refusal } from '../../api/refusal';
import { formatLabels, parseLabels } from '../../format';
import { textOf } from '../../ui/form';
import { LIMIT_NAMES } from './terms';

type Spec = Schemas['PolicySpecDto'];

/** The revision of a policy that does not exist yet. */
const NEW = 'none';

/**
 * Saves the editor's form, and returns the policy's name. `base` is the policy as it was when the form
 * opened, and `cluster` the one on whose page that was.
 */
export async function savePolicy(
  data: FormData,
  base: PolicyPreview | undefined,
  cluster: string | undefined,
): Promise<string> {
  const settings = settingsOf(data);
  const becomesOwn = cluster !== undefined && (!base || textOf(data, 'scope') === 'own');
  const subject = becomesOwn ? { cluster } : subjectOf(data, base);
  if (subject.cluster !== undefined) assertSaysSomething(settings, base && !becomesOwn);
  if (becomesOwn) await assertStillGoverns(base, cluster);

  const name = becomesOwn ? await freeName(cluster) : (base?.policy.name ?? textOf(data, 'name')!);
  const revision = base && !becomesOwn ? base.revision : NEW;
  await bodyOf(
    api.PUT('/v1/policies/{name}', {
      params: { path: { name }, query: { revision } },
      body: { ...subject, ...settings },
    }),
  );
  return name;
}

function settingsOf(data: FormData): Spec {
  const number = (field: string): number | undefined =>
    textOf(data, field) === undefined ? undefined : Number(textOf(data, field));
  return {
    ...Object.fromEntries(
      ['timezone', 'spread', 'rpo', 'maxAge', 'drillAgent', 'backupFrom'].map((field) => [
        field,
        textOf(data, field),
      ]),
    ),
    backupsElsewhere: data.has('backupsElsewhere') || undefined,
    schedules: Object.fromEntries(TASKS.map((task) => [task, textOf(data, task)])),
    retention: Object.fromEntries(LIMIT_NAMES.map((limit) => [limit, number(limit)])),
  };
}

function subjectOf(data: FormData, base: PolicyPreview | undefined): Spec {
  if (data.has('cluster')) return { cluster: textOf(data, 'cluster') ?? '' };
  const { cluster, selector } = base?.policy ?? {};
  const typed = textOf(data, 'selector') ?? '';
  // A label's value may hold a comma, so a selector that was not touched is not read anew.
  const isUntouched = selector && typed === formatLabels(selector).join(', ');
  return !data.has('selector') || isUntouched
    ? { cluster, selector }
    : { selector: parseLabels(typed) };
}

/** A cluster's own policy replaces the shared one whole, so an empty one would leave it with nothing. */
function assertSaysSomething(settings: Spec, exists: boolean | undefined): void {
  const { timezone: _, spread: __, schedules, retention, ...rest } = settings;
  if (Object.values({ ...schedules, ...retention, ...rest }).some((one) => one !== undefined)) {
    return;
  }
  throw refusal(
    'INVALID_REQUEST',
    'an empty policy would only hide the shared ones from its cluster',
    exists
      ? 'To go back to a shared policy, close this and choose “Remove the policy”.'
      : 'Give it a schedule or a limit.',
  );
}

/** The new policy starts from the form's values, so those must still be the ones in force. */
async function assertStillGoverns(base: PolicyPreview | undefined, cluster: string): Promise<void> {
  const { policy } = await bodyOf(api.GET('/v1/clusters/{name}', ofCluster(cluster)));
  const revision = policy === null ? undefined : (await getPolicy(policy)).revision;
  if (revision === base?.revision) return;
  throw refusal(
    'CONFLICT',
    `somebody has changed the policy of ${cluster} since you read it`,
    'Nothing was saved. Read it again, and make your change to what it says now.',
  );
}

/** A new policy must not take the name of another that happens to have the cluster's. */
async function freeName(cluster: string): Promise<string> {
  for (let number = 1; ; number++) {
    const name = number === 1 ? cluster : `${cluster.slice(0, 58)}-${number}`;
    if (!(await api.GET('/v1/policies/{name}', { params: { path: { name } } })).response.ok) {
      return name;
    }
  }
}
