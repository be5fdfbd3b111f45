import { scaleTime, scaleUtc } from 'd3-scale';
import { useId, useState, type KeyboardEvent, type MouseEvent, type ReactNode } from 'react';

import type { Backup, Cluster, WalEvent } from '../api/client';
import { MODE_LABELS } from '../format';
import { useZone } from '../shell/preferences';
import { formatTime, zoneName } from '../time';
import { useParameter } from '../ui/use-parameter';
import { useWidth } from '../ui/use-width';
import { EventMarks } from './event-marks';
import { namedLanes } from './generations';
import { Legend, Mark, MARK_HEIGHTS } from './marks';
import { momentOf, parentsOf, relativesOf, secondWithin, type Span } from './model';

const LANE = 124;
const BAR_TOP = 88;
const BAR = 16;
const AXIS = 26;
const MARGIN = 14;
const HOUR = 3_600_000;
const RANGES: Record<string, number> = {
  hour: HOUR,
  day: 24 * HOUR,
  week: 168 * HOUR,
  month: 744 * HOUR,
};

interface PictureProps {
  readonly cluster: Cluster;
  readonly backups: readonly Backup[];
  readonly chosen?: Backup;
  readonly onChoose: (backup: Backup) => void;
  readonly events?: readonly WalEvent[];
  readonly onEvent?: (event: WalEvent) => void;
  /** The moment of a restore, and the way to pick another. */
  readonly moment?: number;
  readonly onPick?: (time: number, timeline: number, generation?: number) => void;
}

export function Picture({
  cluster,
  backups,
  chosen,
  onChoose,
  events = [],
  onEvent,
  moment,
  onPick,
}: PictureProps): ReactNode {
  const [frame, width] = useWidth();
  const [range, setRange] = useParameter('range');
  const [hovered, setHovered] = useState<number>();
  const zone = useZone();
  const hatch = useId();
  const now = Date.now();

  const [isUnfolded, setUnfolded] = useState(false);
  const all = namedLanes(cluster, backups, now);
  const abandoned = all.filter(({ isAbandoned }) => isAbandoned);
  const showsAll = isUnfolded || abandoned.some((lane) => chosen && lane.backups.includes(chosen));
  const lanes = all.filter(({ isAbandoned }) => showsAll || !isAbandoned);
  const earliest = backups.reduce(
    (first, backup) => Math.min(first, momentOf(backup)),
    Math.min(now - 10_000, ...lanes.map(({ windows }) => windows[0]?.from ?? now)),
  );
  const start = Object.hasOwn(RANGES, range) ? now - RANGES[range]! : earliest;
  const x = (zone === 'utc' ? scaleUtc() : scaleTime())
    .domain([start, now])
    .range([MARGIN, width - MARGIN]);
  const height = lanes.length * LANE;

  const places = new Map(
    lanes.flatMap((lane, i) =>
      lane.backups.map(
        (backup) =>
          [backup, { x: x(momentOf(backup)), y: i * LANE + MARK_HEIGHTS[backup.mode] }] as const,
      ),
    ),
  );
  const visible = [...places.keys()].filter((backup) => momentOf(backup) >= start);
  const { needs, neededBy } = chosen ? relativesOf(chosen, backups) : { needs: [], neededBy: [] };
  const related = new Set([chosen, ...needs, ...neededBy]);
  const focusable = chosen && visible.includes(chosen) ? chosen : visible.at(-1);

  const onKeyDown = (event: KeyboardEvent<SVGGElement>, backup: Backup): void => {
    const step = ({ ArrowLeft: -1, ArrowRight: 1, Enter: 0, ' ': 0 } as Record<string, number>)[
      event.key
    ];
    const index = visible.indexOf(backup) + (step ?? NaN);
    if (!visible[index]) return;
    event.preventDefault();
    onChoose(visible[index]);
    (event.currentTarget.parentElement?.children[index] as SVGGElement | undefined)?.focus();
  };
  const timeOf = ({ clientX, currentTarget }: MouseEvent<SVGRectElement>, window: Span): number => {
    const time = x
      .invert(clientX - currentTarget.ownerSVGElement!.getBoundingClientRect().left)
      .getTime();
    return secondWithin(window, time);
  };
  const bar = (
    { from, to }: Span,
    lane: number,
  ): { x: number; y: number; width: number; height: number } => ({
    x: x(from),
    y: lane * LANE + BAR_TOP,
    width: Math.max(3, x(to) - x(from)),
    height: BAR,
  });
  const [from, to] =
    now - start > 48 * HOUR
      ? [5, now - start > 240 * HOUR ? 10 : 16]
      : [11, now - start > HOUR / 4 ? 16 : 19];
  const fine = x.ticks(Math.max(2, width / 130));
  const ticks = fine.filter((_, i) => i % Math.ceil((fine.length * 100) / width) === 0);
  const pointer = hovered ?? moment;

  return (
    <div className="picture" ref={frame}>
      <div className="heading">
        <Legend />
        <div className="actions" role="group" aria-label="Time range">
          {[...Object.keys(RANGES), ''].map((name) => (
            <button key={name} aria-pressed={range === name} onClick={() => setRange(name)}>
              {name || 'all'}
            </button>
          ))}
        </div>
      </div>
      {width > 0 && (
        <svg
          width={width}
          height={height + AXIS}
          role="group"
          aria-label="Backups and recoverable windows over time"
        >
          <pattern
            id={hatch}
            width="7"
            height="7"
            patternUnits="userSpaceOnUse"
            patternTransform="rotate(45)"
          >
            <rect width="3" height="7" className="hatch" />
          </pattern>
          {ticks.map((tick) => (
            <g key={tick.getTime()} transform={`translate(${x(tick)})`} className="tick">
              <line y2={height} />
              {x(tick) > 30 && x(tick) < width - 30 && (
                <text y={height + 16}>{formatTime(tick.getTime(), zone).slice(from, to)}</text>
              )}
            </g>
          ))}
          {lanes.map(({ timeline, generation, label, windows, gaps, switches }, i) => (
            <g key={`${generation} ${timeline}`}>
              <text x={MARGIN} y={i * LANE + 14} className="lane">
                {label}
              </text>
              {gaps.map((gap) => (
                <rect
                  key={gap.from}
                  {...bar(gap, i)}
                  className="gap"
                  fill={`url(#${CSS.escape(hatch)})`}
                >
                  <title>WAL is missing: nothing here can be restored</title>
                </rect>
              ))}
              {windows.map((window) => (
                <rect
                  key={window.from}
                  {...bar(window, i)}
                  rx={3}
                  className={onPick ? 'window pickable' : 'window'}
                  onClick={(event) => onPick?.(timeOf(event, window), timeline, generation)}
                  onMouseMove={(event) => setHovered(timeOf(event, window))}
                  onMouseLeave={() => setHovered(undefined)}
                />
              ))}
              {switches?.map((one) => (
                <path
                  key={one.timeline}
                  className="fork"
                  d={`M${x(one.time)} ${i * LANE + BAR_TOP - 6}v${BAR + 6}`}
                >
                  <title>Timeline {one.timeline} began</title>
                </path>
              ))}
            </g>
          ))}
          {[...parentsOf(backups)].map(([child, parent]) => {
            const end = places.get(child);
            const begin = parent && places.get(parent);
            const isLit = related.has(child) && related.has(parent);
            // Each of a thousand ARCH backups with its line would hide everything else.
            if (
              !end ||
              !begin ||
              end.x < 0 ||
              (child.mode === 'archive' && child !== chosen && visible.length > 60)
            ) {
              return null;
            }
            return (
              <path
                key={child.id}
                className={isLit ? 'link lit' : 'link'}
                d={`M${begin.x} ${begin.y}Q${begin.x} ${end.y} ${end.x} ${end.y}`}
              />
            );
          })}
          <g>
            {visible.map((backup) => (
              <g
                key={backup.id}
                transform={`translate(${places.get(backup)!.x} ${places.get(backup)!.y})`}
                role="button"
                tabIndex={backup === focusable ? 0 : -1}
                aria-pressed={backup === chosen}
                aria-label={`${MODE_LABELS[backup.mode]} of ${formatTime(Date.parse(backup.startedAt), zone)}, ${backup.status}`}
                className={chosen && !related.has(backup) ? 'backup faded' : 'backup'}
                onClick={() => onChoose(backup)}
                onKeyDown={(event) => onKeyDown(event, backup)}
              >
                <circle r={12} className="halo" />
                <Mark mode={backup.mode} status={backup.status} />
              </g>
            ))}
          </g>
          <EventMarks
            events={events.filter(({ time }) => Date.parse(time) >= start)}
            x={x}
            y={BAR_TOP + BAR + 9}
            onChoose={onEvent}
          />
          {pointer !== undefined && pointer >= start && pointer <= now && (
            <g transform={`translate(${x(pointer)})`} className="pointer">
              <line y2={height} />
              <text
                y={BAR_TOP - 5}
                dx={x(pointer) > width / 2 ? -6 : 6}
                textAnchor={x(pointer) > width / 2 ? 'end' : 'start'}
              >
                {formatTime(pointer, zone)}
              </text>
            </g>
          )}
        </svg>
      )}
      {abandoned.length > 0 && (
        <p>
          <button aria-expanded={showsAll} onClick={() => setUnfolded(!showsAll)}>
            {showsAll ? 'Fold' : 'Show'} {abandoned.length} abandoned{' '}
            {abandoned.length === 1 ? 'branch' : 'branches'}
          </button>
        </p>
      )}
      <p className="quiet small">
        Times are in {zoneName(zone)}, up to now. The arrow keys go from backup to backup.
      </p>
    </div>
  );
}
