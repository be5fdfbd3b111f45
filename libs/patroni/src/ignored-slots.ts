import type { DynamicConfig } from './client.js';
import { permanentSlots, sectionOf } from './settings.js';

/**
 * The command that keeps Patroni from dropping a physical slot while it is idle, or undefined if
 * Patroni leaves it alone already. A list is replaced as a whole, so the command repeats every entry.
 */
export function ignoreSlotCommand(config: DynamicConfig, slot: string): string | undefined {
  const entries: unknown[] = Array.isArray(config['ignore_slots']) ? config['ignore_slots'] : [];
  const isIgnored = entries.some((entry) => {
    // An entry matches every slot that has the attributes that it gives.
    const { name = slot, type = 'physical', database, plugin } = sectionOf(entry);
    return name === slot && type === 'physical' && !database && !plugin;
  });
  const isPermanent = Object.hasOwn(permanentSlots(config), slot);
  if (isIgnored || isPermanent) return undefined;

  const list = JSON.stringify([...entries, { name: slot, type: 'physical' }]);
  return `patronictl edit-config --force -s 'ignore_slots=${list.replaceAll("'", `'\\''`)}'`;
}
